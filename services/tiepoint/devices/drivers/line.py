"""One Modbus connection, shared by all of its units. pymodbus frames the requests; this decides whose turn it is.

pymodbus's own client takes requests first come, first served, and holds all of them behind one that gets no answer.
Here a command goes before any poll, and over TCP a silent unit is left to time out by itself.
"""

import asyncio
import contextlib
import itertools
import math
import socket
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from statistics import median_low
from typing import cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.transport.serialtransport import create_serial_connection

from tiepoint.runtime.sockets import why
from tiepoint_proto.values import Endpoint

_PATIENCE_S = 0.25
_TIMER_STEP_S = 0.001
_METER_WAITS_S, _POLL_WAITS_S = 1.5, 15.0
_BACK_OFF_S = (0.5, 1, 2, 5)
_SILENCES_BEFORE_RECONNECTING = 4
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value"}
_TROUBLES = {4: "it reports a failure", 6: "it is busy", 10: "its gateway has no path to it", 11: "it is silent"}


class DeviceError(Exception):
    """Says plainly what went wrong."""


class RefusedError(DeviceError):
    """The device is there, and will not do this."""


class Priority(IntEnum):
    RELAY = 0
    CUT = 1
    METER = 2
    WRITE = 3
    POLL = 4


@dataclass(frozen=True)
class Manners:
    """What one unit needs from the line."""

    timeout_s: float = 2
    pause_after_connect_s: float = 0
    request_spacing_s: float = 0
    write_spacing_s: float = 0


@dataclass(eq=False, slots=True)
class _Job:
    priority: Priority
    number: int
    request: ModbusPDU
    manners: Manners
    wanted: asyncio.Future[ModbusPDU]
    asked_at: float
    sent_at: float = math.inf
    expires_at: float = math.inf

    def rank(self, now: float) -> tuple[Priority, int]:
        """A run of cuts must not blind the meter, whose readings are the proof. No poll waits for ever."""
        if self.priority is Priority.METER and now - self.asked_at > _METER_WAITS_S:
            return Priority.CUT, -1
        return min(self.priority, Priority.WRITE) if now - self.asked_at > _POLL_WAITS_S else self.priority, self.number

    @property
    def writes(self) -> bool:
        return self.request.function_code > 4

    def fail(self, error: DeviceError) -> None:
        if not self.wanted.done():
            self.wanted.set_exception(error)


class Line:
    def __init__(
        self, endpoint: Endpoint, may_write: Callable[[], bool] = lambda: True, *, expects_silence: bool = False
    ) -> None:
        """Unless it `expects_silence`, as a scan does, a connection on which nothing answers is made anew."""
        self.endpoint, self._may_write, self._expects_silence = endpoint, may_write, expects_silence
        self._numbered = endpoint.scheme == "tcp"
        self._framer = (FramerSocket if self._numbered else FramerRTU)(DecodePDU(is_server=False))
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count()
        self._waiting: list[_Job] = []
        self._in_flight: dict[int, _Job] = {}
        self._last_sent: _Job | None = None
        self._stirred, self._alarm_at = False, math.inf
        # On a serial line, 3.5 characters of silence end a frame.
        self._gap_s = max(0.002, 39 / endpoint.serial[1]) if endpoint.scheme == "rtu" else 0
        self._transport: asyncio.Transport | None = None
        self._input = b""
        self._took_s: dict[int, float] = {}
        self._asked_at: dict[int, float] = {}
        self._written_at: dict[int, float] = {}
        self._deaf_until: dict[int, float] = {}
        self._connected_at = self._retry_at = self._free_at = 0.0
        self._failures = self._silences = 0
        self._trouble = ""
        self._connecting: asyncio.Task[None] | None = None

    async def ask(self, request: ModbusPDU, priority: Priority, manners: Manners) -> ModbusPDU:
        """A request that is cancelled before its turn is never sent."""
        job = _Job(priority, next(self._numbers), request, manners, self._loop.create_future(), time.monotonic())
        self._waiting.append(job)
        self._stir()
        return await job.wanted

    def drop(self, reason: str) -> None:
        """Resets the connection, so that nothing still in its buffers can arrive later."""
        transport, self._transport, self._input = self._transport, None, b""
        if transport:
            with contextlib.suppress(OSError, AttributeError):
                linger = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            transport.abort()
            self._back_off(reason)
            self._stir()
        for key in list(self._in_flight):
            self._finish(key).fail(DeviceError(reason))

    def close(self) -> None:
        self._waiting.clear()
        if self._connecting:
            self._connecting.cancel()
        self.drop("the connection is closed")

    def data_received(self, data: bytes) -> None:
        self._input = (self._input + data)[-4096:]
        while self._input:
            try:
                used, reply = self._framer.handleFrame(self._input, 0, 0)
            except (ModbusException, ValueError, IndexError, struct.error):
                self.drop("it sent something that is not Modbus")
                return
            self._input = self._input[used:]
            if reply is None:
                return
            self._match(reply)

    def _match(self, reply: ModbusPDU) -> None:
        """A reply that nobody waits for any more is dropped."""
        if (job := self._in_flight.get(reply.transaction_id)) is None:
            return
        request = job.request
        if (reply.dev_id, reply.function_code & 0x7F) != (request.dev_id, request.function_code):
            return
        self._took_s[request.dev_id] = time.monotonic() - job.sent_at
        self._failures = self._silences = 0
        code = reply.exception_code
        if not reply.isError():
            if not job.wanted.done():
                job.wanted.set_result(reply)
        elif code in _EXCEPTIONS:
            job.fail(RefusedError(f"{_EXCEPTIONS[code]} at {request.address}"))
        else:
            job.fail(DeviceError(f"{_TROUBLES.get(code, 'it refuses')} (Modbus exception {code})"))
        self._finish(reply.transaction_id)

    def _stir(self) -> None:
        """Not at once: whoever has just been answered gets to ask again first."""
        if not self._stirred:
            self._stirred = True
            self._loop.call_soon(self._go_on)

    def _go_on(self) -> None:
        now = time.monotonic()
        for key in [key for key, job in self._in_flight.items() if now >= job.expires_at]:
            self._expire(key, now)
        self._stirred = False
        self._waiting = waiting = [job for job in self._waiting if not job.wanted.done()]
        if waiting and not self._transport:
            self._connecting = self._connecting or asyncio.create_task(self._connect_for(waiting[0].manners))
            return
        while now >= self._free_at and (due := [job for job in waiting if self._due_at(job, now) <= now]):
            waiting.remove(job := min(due, key=lambda job: job.rank(now)))
            self._send(job, now)
        times = [job.expires_at for job in self._in_flight.values()]
        if waiting:
            times.append(self._free_at if now < self._free_at else min(self._due_at(job, now) for job in waiting))
        # An alarm that is too early does no harm, and saves setting one for each request.
        if times and (at := min(times)) < self._alarm_at:
            self._alarm_at = at
            self._loop.call_later(at - now + _TIMER_STEP_S, self._alarm, at)

    def _alarm(self, at: float) -> None:
        if at == self._alarm_at:
            self._alarm_at = math.inf
            self._stir()

    def _due_at(self, job: _Job, now: float) -> float:
        unit, manners = job.request.dev_id, job.manners
        at = max(
            self._connected_at + manners.pause_after_connect_s,
            self._asked_at.get(unit, 0) + manners.request_spacing_s,
            self._deaf_until.get(unit, 0),
        )
        if not job.writes:
            return at
        spaced_at = self._written_at.get(unit, 0) + manners.write_spacing_s
        return max(at, spaced_at, 0 if self._may_write() else now + _PATIENCE_S)

    def _send(self, job: _Job, now: float) -> None:
        assert self._transport
        request, unit = job.request, job.request.dev_id
        key = request.transaction_id = job.number % 65000 + 1 if self._numbered else 0
        self._in_flight[key] = self._last_sent = job
        self._asked_at[unit] = job.sent_at = now
        self._free_at, job.expires_at = now + self._patience_s(unit), now + job.manners.timeout_s
        if job.writes:
            self._written_at[unit] = now
        if not self._numbered:
            self._input = b""
        self._transport.write(self._framer.buildFrame(request))

    def _patience_s(self, unit: int) -> float:
        """How long the others wait for this unit's answer. Without transaction numbers, to the end."""
        if not self._numbered:
            return math.inf
        if max(self._took_s.values(), default=0) < _PATIENCE_S / 3:
            return _PATIENCE_S
        others = [took_s for other, took_s in self._took_s.items() if other != unit]
        usual_s = max(_PATIENCE_S, 3 * median_low([took for took in others if took < math.inf] or [0]))
        return 0 if self._took_s.get(unit, 0) > usual_s and others else usual_s

    def _expire(self, key: int, now: float) -> None:
        if key not in self._in_flight:
            return  # An earlier one's silence has ended the connection.
        job = self._finish(key)
        unit, timeout_s = job.request.dev_id, job.manners.timeout_s
        job.fail(DeviceError(f"no answer within {timeout_s:g} s"))
        self._took_s[unit] = math.inf
        if not self._numbered:
            # Only the unit's number tells whose a reply is, so it is asked nothing while a late one may come.
            self._deaf_until[unit] = now + 2 * timeout_s
        self._silences += 1
        if not self._expects_silence and self._silences >= max(_SILENCES_BEFORE_RECONNECTING, len(self._took_s)):
            self.drop("nothing answers on the connection")

    def _finish(self, key: int) -> _Job:
        if (job := self._in_flight.pop(key)) is self._last_sent:
            self._free_at = time.monotonic() + self._gap_s
        self._stir()
        return job

    async def _connect_for(self, manners: Manners) -> None:
        try:
            if not await self._connect(manners.timeout_s):
                for job in self._waiting:
                    job.fail(DeviceError(self._trouble))
        finally:
            self._connecting = None
            self._stir()

    async def _connect(self, timeout_s: float) -> bool:
        if time.monotonic() < self._retry_at:
            return False
        try:
            if self.endpoint.scheme == "rtu":
                transport, _ = await create_serial_connection(self._loop, self._protocol, *self.endpoint.serial, 0)
                await asyncio.sleep(0)
            else:
                place = self.endpoint.host_port
                async with asyncio.timeout(timeout_s):
                    transport, _ = await self._loop.create_connection(self._protocol, place.host, place.port)
        except OSError as error:
            self._back_off(f"cannot connect: {why(error)}")
            return False
        self._transport, self._connected_at, self._silences = transport, time.monotonic(), 0
        return True

    def _back_off(self, trouble: str) -> None:
        """The first retry is at once: many devices close a connection that was merely idle."""
        self._retry_at = time.monotonic() + (0, *_BACK_OFF_S)[min(self._failures, len(_BACK_OFF_S))]
        self._failures, self._trouble = self._failures + 1, trouble

    def _protocol(self) -> asyncio.Protocol:
        return _Ear(self)


class _Ear(asyncio.Protocol):
    """One per connection, so that the end of an old one is not taken for the end of the present one."""

    def __init__(self, line: Line) -> None:
        self._line = line

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._line._transport is self._transport:
            self._line.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._line._transport is self._transport:
            self._line.drop("it closed the connection")
