"""One Modbus connection, shared by all of its units: the sockets and timers around a `Schedule`.

pymodbus frames the requests. Its own client is not used, as that takes them first come, first served, and holds all of
them behind one that gets no answer.
"""

import asyncio
import contextlib
import math
import socket
import struct
from collections import defaultdict
from collections.abc import Callable
from typing import cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.transport.serialtransport import create_serial_connection

from tiepoint.devices.drivers.errors import DeviceError, IllegalFunctionError, IllegalValueError, RefusedError
from tiepoint.devices.drivers.schedule import Priority, Schedule, Timing
from tiepoint.runtime import clock
from tiepoint.runtime.sockets import why
from tiepoint_proto.values import Endpoint

_TIMER_STEP_S = 0.001
_LONGEST_INPUT = 4096
_REFUSALS = {
    1: (IllegalFunctionError, "illegal function"),
    2: (RefusedError, "illegal address"),
    3: (IllegalValueError, "illegal value"),
}
_TROUBLES = {4: "it reports a failure", 6: "it is busy", 10: "its gateway has no path to it", 11: "it is silent"}


class Line:
    """One Modbus connection, shared by the units at its address. It connects when there is something to ask."""

    def __init__(
        self, endpoint: Endpoint, may_write: Callable[[], bool] = lambda: True, *, expects_silence: bool = False
    ) -> None:
        self.endpoint = endpoint
        self.changing_a_bit: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By unit. It is held from reading a word to writing it back, or one output could undo another."""
        self._numbered = endpoint.scheme == "tcp"
        # On a serial line, 3.5 characters of silence end a frame.
        gap_s = max(0.002, 39 / endpoint.serial[1]) if endpoint.scheme == "rtu" else 0
        self._schedule = Schedule(may_write, numbered=self._numbered, gap_s=gap_s, expects_silence=expects_silence)
        self._framer = (FramerSocket if self._numbered else FramerRTU)(DecodePDU(is_server=False))
        self._loop = asyncio.get_running_loop()
        self.transport: asyncio.Transport | None = None
        self._input = b""
        self._connecting: asyncio.Task[None] | None = None
        self._step_is_due, self._timer_at = False, math.inf

    async def ask(self, request: ModbusPDU, priority: Priority, timing: Timing) -> ModbusPDU:
        """A request that is cancelled before its turn is never sent."""
        answer: asyncio.Future[ModbusPDU] = self._loop.create_future()
        self._schedule.add(request, priority, timing, answer, clock.monotonic())
        self._step_soon()
        reply = await answer
        if not reply.isError():
            return reply
        if refusal := _REFUSALS.get(code := reply.exception_code):
            raise refusal[0](f"{refusal[1]} at {request.address}")
        raise DeviceError(f"{_TROUBLES.get(code, 'it refuses')} (Modbus exception {code})")

    def drop(self, reason: str) -> None:
        if self.transport:
            self._reset()
            self._schedule.lost(reason, clock.monotonic())
            self._step_soon()

    def close(self) -> None:
        if self._connecting:
            self._connecting.cancel()
        self._reset()
        self._schedule.close(clock.monotonic())

    def data_received(self, data: bytes) -> None:
        self._input = (self._input + data)[-_LONGEST_INPUT:]
        while self._input:
            try:
                used, reply = self._framer.handleFrame(self._input, 0, 0)
            except (ModbusException, ValueError, IndexError, struct.error):
                self.drop("it sent something that is not Modbus")
                return
            self._input = self._input[used:]
            if reply is None:
                return
            self._schedule.replied(reply, clock.monotonic())
            self._step_soon()

    def _step_soon(self) -> None:
        """Not at once: whoever has just been answered gets to ask again first."""
        if not self._step_is_due:
            self._step_is_due = True
            self._loop.call_soon(self._step)

    def _step(self) -> None:
        self._step_is_due, now = False, clock.monotonic()
        actions = self._schedule.step(now)
        if actions.hang_up:
            self._reset()
        if actions.connect_within_s is not None:
            self._connecting = asyncio.create_task(self._connect(actions.connect_within_s))
        for request in actions.send:
            assert self.transport
            if not self._numbered:
                self._input = b""
            self.transport.write(self._framer.buildFrame(request))
        # A timer that is too early does no harm, and saves setting one for each request.
        if actions.wake_at < self._timer_at:
            self._timer_at = actions.wake_at
            self._loop.call_later(actions.wake_at - now + _TIMER_STEP_S, self._timer_ran_out, actions.wake_at)

    def _timer_ran_out(self, at: float) -> None:
        if at == self._timer_at:
            self._timer_at = math.inf
            self._step_soon()

    async def _connect(self, timeout_s: float) -> None:
        try:
            if self.endpoint.scheme == "rtu":
                transport, _ = await create_serial_connection(self._loop, self._receiver, *self.endpoint.serial, 0)
                await asyncio.sleep(0)
            else:
                place = self.endpoint.host_port
                async with asyncio.timeout(timeout_s):
                    transport, _ = await self._loop.create_connection(self._receiver, place.host, place.port)
        except (OSError, ValueError) as error:
            trouble = why(error) if isinstance(error, OSError) else error
            self._schedule.lost(f"cannot connect: {trouble}", clock.monotonic())
        else:
            self.transport = transport
            self._schedule.connected(clock.monotonic())
        self._step_soon()

    def _reset(self) -> None:
        """Resets the connection, so that nothing still in its buffers can arrive later."""
        transport, self.transport, self._input = self.transport, None, b""
        if transport:
            with contextlib.suppress(OSError, AttributeError):
                linger = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            transport.abort()

    def _receiver(self) -> asyncio.Protocol:
        return _Receiver(self)


class _Receiver(asyncio.Protocol):
    """One per connection, so that the end of an old one is not taken for the end of the present one."""

    def __init__(self, line: Line) -> None:
        self._line = line

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._line.transport is self._transport:
            self._line.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._line.transport is self._transport:
            self._line.drop("it closed the connection")
