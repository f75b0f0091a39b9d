"""One party's Modbus TCP server.

pymodbus's server does not tell a handler who is asking, which the allow-list needs, so the four functions are
answered here. A write is answered only once its limit is stored.
"""

import asyncio
import contextlib
import struct
import time
from collections.abc import Callable

from tiepoint.console.traders.bluelog_map import BlueLogMap
from tiepoint.console.traders.own_map import OwnMap
from tiepoint.console.traders.register_map import IllegalAddressError, IllegalValueError, RegisterMap, View
from tiepoint.runtime.log.command_intake import CommandIntake, InDoubtError
from tiepoint.runtime.log.station_log import StationLog
from tiepoint.runtime.sockets import listening_socket
from tiepoint_proto.events import Sampled, TargetDecided
from tiepoint_proto.station import Station, TraderPort
from tiepoint_proto.values import is_within
from tiepoint_proto.vocabulary import Command, Control, Signal

_HEADER = struct.Struct(">HHHB")
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _DEVICE_FAILURE = 1, 2, 3, 4
_READ_HOLDING, _READ_INPUT, _WRITE_SINGLE, _WRITE_MULTIPLE = 3, 4, 6, 16
_MOST_CONNECTIONS = 4
_MAPS: dict[str, Callable[[Station, str, TraderPort], RegisterMap]] = {"tiepoint": OwnMap, "bluelog": BlueLogMap}


class TraderServer:
    """The Modbus server through which one party sets its limit at one station, and reads the plant's values."""

    def __init__(self, station: Station, party: str, port: TraderPort, intake: CommandIntake, log: StationLog) -> None:
        self._station, self._party, self._port, self._intake, self._log = station, party, port, intake, log
        self._stale_after_s = station.plant.stale_after_s
        self._signals: dict[Signal, tuple[float, float]] = {}
        self._decision: TargetDecided | None = None
        self._own: Command | None = None
        self._undecided: Command | None = None
        """A limit that was handed in, and that no decision shows yet."""
        self._map = _MAPS[port.map](station, party, port)
        self._written = asyncio.Event()
        self._setting_limit = asyncio.Lock()
        self._connections: list[asyncio.StreamWriter] = []

    def hear(self, event: Sampled | TargetDecided, age_s: float) -> None:
        if isinstance(event, Sampled):
            self._signals |= {signal: (value, time.monotonic() - age_s) for signal, value in event.signals.items()}
            return
        self._decision = event
        lifted = Command(self._party, Control.LIMIT_KW, None)
        self._own = next((each for each in event.standing.in_force if each.key == lifted.key), lifted)
        if self._undecided == self._own:
            self._undecided = None

    async def run(self) -> None:
        listener = listening_socket(
            self._port.listen, f"station {self._station.id}: party {self._party}: modbus.listen"
        )
        server = await asyncio.start_server(self._serve_connection, sock=listener)
        try:
            await self._supervise_keep_alive()
        finally:
            server.close()
            for writer in self._connections:
                writer.close()

    async def _supervise_keep_alive(self) -> None:
        """A trader that falls silent gets its fallback, once."""
        percent = self._port.fallback_percent
        fallback = Command(self._party, Control.LIMIT_KW if percent is None else Control.LIMIT_PERCENT, percent)
        while True:
            self._written.clear()
            try:
                await asyncio.wait_for(self._written.wait(), self._map.keep_alive_s)
            except TimeoutError:
                self._log.logger.warning("party %s has written nothing for %g s", self._party, self._map.keep_alive_s)
                with contextlib.suppress(InDoubtError):
                    if await self._set_limit(fallback):
                        await self._written.wait()

    async def _set_limit(self, command: Command) -> bool:
        """Traders write the same limit again and again. Only a change is a command."""
        async with self._setting_limit:
            if command == self._own and not self._undecided and self._log.bus.connected:
                return True
            before, self._undecided = self._undecided, command
            if not (stored := await self._intake.submit(command, by=f"{self._party} over Modbus")):
                self._undecided = before
            return stored

    async def _serve_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = (writer.get_extra_info("peername") or ("",))[0]
        if not is_within(peer, self._port.allow):
            self._log.logger.warning("turned away %s, which is not in party %s's modbus.allow", peer, self._party)
            writer.close()
            return
        self._connections.append(writer)
        if len(self._connections) > _MOST_CONNECTIONS:
            self._connections[0].close()
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, OSError, InDoubtError):
                while True:
                    number, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                    if protocol or not 2 <= length <= 254:
                        return
                    answer = await self._answer(await reader.readexactly(length - 1))
                    writer.write(_HEADER.pack(number, 0, len(answer) + 1, unit) + answer)
                    self._connections.sort(key=lambda other: other is writer)  # The idlest is replaced first.
                    await writer.drain()
        finally:
            self._connections.remove(writer)
            writer.close()

    async def _answer(self, request: bytes) -> bytes:
        function, refusal = request[0], _ILLEGAL_FUNCTION
        try:
            if function in (_READ_HOLDING, _READ_INPUT):
                return request[:1] + self._read(*struct.unpack(">HH", request[1:]))
            if function in (_WRITE_SINGLE, _WRITE_MULTIPLE):
                address, second = struct.unpack_from(">HH", request, 1)
                words = (second,) if function == _WRITE_SINGLE else struct.unpack(f">{second}H", request[6:])
                if await self._write(address, words):
                    return request[:5]
                refusal = _DEVICE_FAILURE
        except IllegalAddressError:
            refusal = _ILLEGAL_ADDRESS
        except (IllegalValueError, struct.error):
            refusal = _ILLEGAL_VALUE
        return bytes((function | 0x80, refusal))

    def _read(self, address: int, count: int) -> bytes:
        if not 1 <= count <= 125:
            raise IllegalValueError
        fresh = {
            name: value for name, (value, at) in self._signals.items() if time.monotonic() - at < self._stale_after_s
        }
        own, target = self._undecided or self._own, self._decision.target if self._decision else None
        image = self._map.registers(View(self._station, self._party, own, target, fresh))
        if any(each not in image for each in range(address, address + count)):
            raise IllegalAddressError
        return struct.pack(f">B{count}H", 2 * count, *(image[address + index] for index in range(count)))

    async def _write(self, address: int, words: tuple[int, ...]) -> bool:
        if not words:
            raise IllegalValueError
        try:
            command = self._map.write(address, words)
        except IllegalValueError as error:
            await self._intake.refuse(self._party, str(error))
            raise
        self._written.set()
        return command is None or await self._set_limit(command)
