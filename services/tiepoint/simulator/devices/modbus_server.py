"""Serves simulated devices on one endpoint, through pymodbus's own server."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tiepoint.simulator.devices.registers import TABLES, RefusalError, SimulatedDevice
from tiepoint_proto.device_model import Table
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import Endpoint

_NEVER_S = 3600


@dataclass
class EndpointQuirks:
    """Faults of a gateway or logger, which all of its units share."""

    seconds_per_request: float = 0
    one_connection: bool = False
    deaf_after_connect_s: float = 0
    hangs_up_if_idle_s: float | None = None
    """It closes a new connection that stays quiet for this long."""


class ModbusEndpoint:
    """A Modbus server at one address or on one serial port, with the devices that are its units."""

    def __init__(self, endpoint: Endpoint, units: Mapping[int, SimulatedDevice]) -> None:
        self.endpoint, self.units = endpoint, units
        self.quirks = EndpointQuirks()
        self.connections = self.requests = 0
        """How many there have been."""
        self._connected_at = 0.0
        self._turn = asyncio.Lock()
        self._server: ModbusTcpServer | ModbusSerialServer | None = None

    async def start(self) -> None:
        devices = [self._device(number, unit) for number, unit in self.units.items()]
        if self.endpoint.scheme == "rtu":
            port, rate, bits, parity, stops = self.endpoint.serial
            self._server = ModbusSerialServer(
                devices, port=port, baudrate=rate, bytesize=bits, parity=parity, stopbits=stops
            )
        else:
            place = self.endpoint.host_port
            framer = FramerType.SOCKET if self.endpoint.scheme == "tcp" else FramerType.RTU
            self._server = ModbusTcpServer(
                devices, framer=framer, address=(place.host, place.port), trace_connect=self._connected
            )
        try:
            await self._server.serve_forever(background=True)
        except RuntimeError:
            raise BadInputError(
                f"cannot simulate devices on {self.endpoint}: it is in use, or not on this host"
            ) from None

    async def stop(self) -> None:
        if self._server:
            await self._server.shutdown()  # type: ignore[no-untyped-call]

    def _connected(self, connected: bool) -> None:
        if not connected or not self._server:
            return
        self.connections += 1
        self._connected_at = time.monotonic()
        *older, newest = self._server.active_connections.values()
        if older and self.quirks.one_connection:
            asyncio.get_running_loop().call_soon(newest.close)
        if (idle_s := self.quirks.hangs_up_if_idle_s) is not None:
            before = self.requests
            asyncio.get_running_loop().call_later(idle_s, lambda: newest.close() if self.requests == before else None)

    def _device(self, number: int, unit: SimulatedDevice) -> SimDevice:
        def bits(table: Table) -> list[SimData]:
            return [SimData(0, values=[False] * (max(unit.memory.get(table) or [0]) + 1), datatype=DataType.BITS)]

        def words(table: Table) -> list[SimData]:
            addresses = unit.memory.get(table) or [0]
            return [SimData(min(addresses), count=max(addresses) - min(addresses) + 1, datatype=DataType.REGISTERS)]

        blocks = bits("coil"), bits("discrete"), words("holding"), words("input")
        return SimDevice(number, simdata=blocks, action=partial(self._serve, unit))

    async def _serve(
        self, unit: SimulatedDevice, function: int, first: int, address: int, count: int, block: list[int], written: Any
    ) -> ExcCodes | None:
        table = TABLES.get(function, "holding")
        if written is None and function in (5, 6):
            return None  # pymodbus reads a single write back for its answer.
        self.requests += 1
        if unit.quirks.silent or time.monotonic() - self._connected_at < self.quirks.deaf_after_connect_s:
            await asyncio.sleep(_NEVER_S)
        if self.quirks.seconds_per_request:
            async with self._turn:
                await asyncio.sleep(self.quirks.seconds_per_request)
        in_bits = table in ("coil", "discrete")
        length = count
        if written:
            length = len(written)
        elif in_bits and written is None:
            length = 1
        span = range(address, address + length)
        try:
            answer = unit.serve(function, span, written and [int(value) for value in written])
        except RefusalError as refusal:
            return refusal.code
        bits = dict(unit.memory[table]) if in_bits else {}
        if in_bits and unit.quirks.all_ones:
            bits = dict.fromkeys(bits, 1)
        if unit.quirks.answers_after_s:
            await asyncio.sleep(unit.quirks.answers_after_s)
        if in_bits:
            for index in range(len(block)):
                block[index] = sum(bool(bits.get(16 * (first + index) + bit)) << bit for bit in range(16))
        else:
            block[address - first : address - first + count] = answer
        return None
