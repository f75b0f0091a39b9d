"""A park or battery controller that is an IEC 60870-5-104 server, as a device. hat-drivers is the master."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from typing import Any

from hat.drivers import iec104, net

from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.registers import Block, is_within_its_range
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Readings, Unit
from tiepoint.runtime.sockets import why
from tiepoint_proto.device_model import Register, Step
from tiepoint_proto.station import Device
from tiepoint_proto.values import Endpoint

_FULL_SCALE = 32768
_STATION = 20
_ACTIVATION = iec104.CommandReqCause.ACTIVATION


def _whole(count: float) -> int:
    return max(-_FULL_SCALE, min(math.trunc(round(count, 6)), _FULL_SCALE - 1))


_COMMANDS: dict[str, Callable[[float], Any]] = {
    "C_SC_NA_1": lambda on: iec104.SingleCommand(iec104.SingleValue(int(bool(on))), False, 0),
    "C_DC_NA_1": lambda on: iec104.DoubleCommand(iec104.DoubleValue(2 if on else 1), False, 0),
    "C_SE_NA_1": lambda count: iec104.NormalizedCommand(iec104.NormalizedValue(_whole(count) / _FULL_SCALE), False),
    "C_SE_NB_1": lambda count: iec104.ScaledCommand(iec104.ScaledValue(_whole(count)), False),
    "C_SE_NC_1": lambda count: iec104.FloatingCommand(iec104.FloatingValue(count), False),
}


class Iec104Line:
    """One connection, shared by all of its common addresses, with one request under way at a time."""

    def __init__(self, endpoint: Endpoint, may_write: Callable[[], bool]) -> None:
        self._place, self._may_write = endpoint.host_port, may_write
        self._connection: Any = None
        self._turn = asyncio.Lock()

    async def ask(self, request: Any, ends: Callable[[Any], bool], timeout_s: float) -> list[Any]:
        """All that arrives up to the message that `ends` it. Once it is sent, it is seen through."""
        await self._turn.acquire()
        exchange = asyncio.create_task(self._exchange(request, ends, timeout_s))
        exchange.add_done_callback(self._done)
        return await asyncio.shield(exchange)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _done(self, exchange: asyncio.Task[list[Any]]) -> None:
        self._turn.release()
        with contextlib.suppress(asyncio.CancelledError):
            exchange.exception()  # Its caller may have gone.

    async def _exchange(self, request: Any, ends: Callable[[Any], bool], timeout_s: float) -> list[Any]:
        heard: list[Any] = []
        try:
            async with asyncio.timeout(timeout_s):
                if not (self._connection and self._connection.is_open):
                    self._connection = await iec104.connect(net.TcpAddress(self._place.host, self._place.port))
                connection = self._connection
                if isinstance(request, iec104.CommandMsg) and not self._may_write():
                    raise DeviceError("this replica is not sure that it still holds the station")
                await connection.send([request])
                while True:
                    heard += (messages := await connection.receive())
                    if any(map(ends, messages)):
                        return heard
        except DeviceError:
            raise
        except Exception as error:  # hat-drivers raises plain Exception for a frame that it cannot decode.
            # Nothing numbers a request, so only a new connection keeps a late answer from passing for the next one's.
            self.close()
            if isinstance(error, TimeoutError):
                raise DeviceError(f"no answer within {timeout_s:g} s") from None
            raise DeviceError(f"no connection: {why(error) if isinstance(error, OSError) else error}") from None


class Iec104Unit(Unit):
    """One common address on an `Iec104Line`."""

    def __init__(self, line: Iec104Line, device: Device, complain: Complain) -> None:
        super().__init__(device, complain)
        self._line = line

    def hang_up(self, reason: str) -> None:
        self._line.close()

    async def read(self, blocks: list[Block], priority: Priority = Priority.POLL) -> Readings:
        """By interrogation: a value that was only sent on a change says nothing of whether it still holds."""
        wanted = {name: register for block in blocks for name, register in block.registers.items()}
        if not wanted:
            return {}
        address = self.device.unit

        def ends(message: Any) -> bool:
            ours = isinstance(message, iec104.InterrogationMsg) and message.asdu_address == address
            return ours and (_is_refusal(message) or message.cause is iec104.CommandResCause.ACTIVATION_TERMINATION)

        await asyncio.sleep(self.model.request_spacing)
        request = iec104.InterrogationMsg(False, 0, address, _STATION, False, _ACTIVATION)
        heard = await self._line.ask(request, ends, self.device.timeout)
        if any(ends(message) and _is_refusal(message) for message in heard):
            raise RefusedError("it refuses an interrogation; unit must be its common address")
        points = {m.io_address: m.data for m in heard if isinstance(m, iec104.DataMsg) and m.asdu_address == address}
        readings: Readings = {}
        for name, register in wanted.items():
            ioa = register.echo if isinstance(register, Step) else register.ioa
            if ioa and ioa not in points:
                self._complain(f"{name} cannot be read: it has no point {ioa}")
            readings[name] = _value(register, points[ioa]) if ioa in points else None
        return readings

    async def write(self, register: Register, value: float, priority: Priority) -> None:
        assert isinstance(register, Step)
        assert register.command
        address, command = self.device.unit, _COMMANDS[register.command]((value - register.offset) / register.scale)

        def ends(message: Any) -> bool:
            ours = isinstance(message, iec104.CommandMsg) and (message.asdu_address, message.io_address) == place
            return ours and message.cause is not iec104.CommandResCause.ACTIVATION_TERMINATION

        place = address, register.ioa
        await asyncio.sleep(self.model.write_spacing)
        request = iec104.CommandMsg(False, 0, address, register.ioa, command, False, None, _ACTIVATION)
        if _is_refusal(next(filter(ends, await self._line.ask(request, ends, self.device.timeout)))):
            raise RefusedError(f"a negative confirmation for point {register.ioa}")


def _is_refusal(message: Any) -> bool:
    return bool(message.is_negative_confirm or getattr(message.cause, "name", "UNKNOWN").startswith("UNKNOWN"))


def _value(register: Register, data: Any) -> float | None:
    quality, count = data.quality, data.value.value
    if quality and any(getattr(quality, flag, False) for flag in ("invalid", "not_topical", "blocked", "overflow")):
        return None
    if isinstance(data, iec104.DoubleData):
        count = {1: 0, 2: 1}.get(count)
    elif isinstance(data, iec104.NormalizedData):
        count = round(count * _FULL_SCALE)
    if not isinstance(count, int | float) or not math.isfinite(count) or count in (register.invalid or ()):
        return None
    if not is_within_its_range(register, count):
        return None
    return float(not count) if register.invert else float(f"{count * register.scale + register.offset:.7g}")
