"""One Modbus connection, shared by all of its units. pymodbus frames the requests; this decides whose turn it is.

pymodbus's own client takes requests first come, first served, and holds all of them behind one that gets no answer.
Here a command goes before any poll, and over TCP a silent unit is left to time out by itself.
"""

import asyncio
import contextlib
import itertools
import socket
import struct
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


@dataclass(eq=False)
class _Job:
    priority: Priority
    number: int
    request: ModbusPDU
    manners: Manners
    wanted: asyncio.Future[ModbusPDU]
    asked_at: float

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
        self._arrived = asyncio.Event()
        self._in_flight: dict[int, tuple[_Job, float, asyncio.Future[None], asyncio.TimerHandle]] = {}
        self._transport: asyncio.Transport | None = None
        self._input = b""
        self._took_s: dict[int, float] = {}
        self._asked_at: dict[int, float] = {}
        self._written_at: dict[int, float] = {}
        self._deaf_until: dict[int, float] = {}
        self._connected_at = self._retry_at = 0.0
        self._failures = self._silences = 0
        self._trouble = ""
        self._worker = asyncio.create_task(self._work())

    async def ask(self, request: ModbusPDU, priority: Priority, manners: Manners) -> ModbusPDU:
        """A request that is cancelled before its turn is never sent."""
        job = _Job(priority, next(self._numbers), request, manners, self._loop.create_future(), self._loop.time())
        self._waiting.append(job)
        self._arrived.set()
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
        for key in list(self._in_flight):
            self._finish(key).fail(DeviceError(reason))

    def close(self) -> None:
        self._worker.cancel()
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
        if (flight := self._in_flight.get(reply.transaction_id)) is None:
            return
        request = flight[0].request
        if (reply.dev_id, reply.function_code & 0x7F) != (request.dev_id, request.function_code):
            return
        self._took_s[request.dev_id] = self._loop.time() - flight[1]
        self._failures = self._silences = 0
        job, code = self._finish(reply.transaction_id), reply.exception_code
        if not reply.isError():
            if not job.wanted.done():
                job.wanted.set_result(reply)
        elif code in _EXCEPTIONS:
            job.fail(RefusedError(f"{_EXCEPTIONS[code]} at {request.address}"))
        else:
            job.fail(DeviceError(f"{_TROUBLES.get(code, 'it refuses')} (Modbus exception {code})"))

    async def _work(self) -> None:
        while True:
            self._waiting = [job for job in self._waiting if not job.wanted.done()]
            if self._waiting and not self._transport and not await self._connect(self._waiting[0].manners.timeout_s):
                for job in self._waiting:
                    job.fail(DeviceError(self._trouble))
                continue
            now = self._loop.time()
            if due := [job for job in self._waiting if self._due_at(job) <= now and not job.wanted.done()]:
                self._waiting.remove(job := min(due, key=lambda job: job.rank(now)))
                await self._send(job, now)
                continue
            self._arrived.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(min(map(self._due_at, self._waiting), default=None)):
                    await self._arrived.wait()

    def _due_at(self, job: _Job) -> float:
        unit, manners = job.request.dev_id, job.manners
        return max(
            self._connected_at + manners.pause_after_connect_s,
            self._asked_at.get(unit, 0) + manners.request_spacing_s,
            self._written_at.get(unit, 0) + manners.write_spacing_s if job.writes else 0,
            self._deaf_until.get(unit, 0),
            self._loop.time() + _PATIENCE_S if job.writes and not self._may_write() else 0,
        )

    async def _send(self, job: _Job, now: float) -> None:
        assert self._transport
        request, unit = job.request, job.request.dev_id
        key = request.transaction_id = job.number % 65000 + 1 if self._numbered else 0
        over: asyncio.Future[None] = self._loop.create_future()
        self._in_flight[key] = job, now, over, self._loop.call_later(job.manners.timeout_s, self._expire, key)
        self._asked_at[unit] = now
        if job.writes:
            self._written_at[unit] = now
        if not self._numbered:
            self._input = b""
        self._transport.write(self._framer.buildFrame(request))
        await asyncio.wait([over], timeout=self._patience_s(unit))
        if self.endpoint.scheme == "rtu":
            await asyncio.sleep(max(0.002, 39 / self.endpoint.serial[1]))  # 3.5 characters end a frame.

    def _patience_s(self, unit: int) -> float | None:
        """How long the others wait for this unit's answer. Without transaction numbers, to the end."""
        others = [took_s for other, took_s in self._took_s.items() if other != unit]
        if not self._numbered:
            return None
        usual_s = max(_PATIENCE_S, 3 * median_low([took for took in others if took < float("inf")] or [0]))
        return 0 if self._took_s.get(unit, 0) > usual_s and others else usual_s

    def _expire(self, key: int) -> None:
        job = self._finish(key)
        unit, timeout_s = job.request.dev_id, job.manners.timeout_s
        job.fail(DeviceError(f"no answer within {timeout_s:g} s"))
        self._took_s[unit] = float("inf")
        if not self._numbered:
            # Only the unit's number tells whose a reply is, so it is asked nothing while a late one may come.
            self._deaf_until[unit] = self._loop.time() + 2 * timeout_s
        self._silences += 1
        if not self._expects_silence and self._silences >= max(_SILENCES_BEFORE_RECONNECTING, len(self._took_s)):
            self.drop("nothing answers on the connection")

    def _finish(self, key: int) -> _Job:
        job, _, over, timer = self._in_flight.pop(key)
        timer.cancel()
        over.set_result(None)
        return job

    async def _connect(self, timeout_s: float) -> bool:
        if self._loop.time() < self._retry_at:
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
        self._transport, self._connected_at, self._silences = transport, self._loop.time(), 0
        return True

    def _back_off(self, trouble: str) -> None:
        """The first retry is at once: many devices close a connection that was merely idle."""
        self._retry_at = self._loop.time() + (0, *_BACK_OFF_S)[min(self._failures, len(_BACK_OFF_S))]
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
