"""Modbus TCP without sockets. The real drivers frame their requests, and the simulated devices answer the bytes."""

import asyncio
import struct
from collections.abc import Callable

from pymodbus.constants import ExcCodes

from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.devices.registers import RefusalError, SimulatedDevice

_REQUEST = struct.Struct(">HHHBBHH")
"""Transaction, protocol, length, unit, function, address, and a count or a value."""
_ANSWER = struct.Struct(">HHHB")
_ONE_WAY_S = 0.002

Witness = Callable[[SimulatedDevice, range, bool], None]
"""Is told of each request that was served: the device, the addresses, and whether it was a write."""


class Network:
    """All endpoints of a site, by port."""

    def __init__(self, endpoints: list[ModbusEndpoint], witness: Witness) -> None:
        self._endpoints = {each.endpoint.host_port.port: each for each in endpoints}
        self._witness = witness
        self._connections: list[_Connection] = []
        self.is_cut = False

    async def connect(
        self, protocol_factory: Callable[[], asyncio.Protocol], port: int
    ) -> tuple[asyncio.Transport, asyncio.Protocol]:
        await asyncio.sleep(2 * _ONE_WAY_S)
        if self.is_cut:
            raise ConnectionRefusedError
        protocol = protocol_factory()
        connection = _Connection(self._endpoints[port], protocol, self._witness)
        self._connections.append(connection)
        protocol.connection_made(connection)
        return connection, protocol

    def cut(self) -> None:
        """The client has died. What it has sent still arrives."""
        self.is_cut = True
        while self._connections:
            self._connections.pop().abort()


class _Connection(asyncio.Transport):
    """The client's end. An endpoint serves one request at a time."""

    def __init__(self, endpoint: ModbusEndpoint, protocol: asyncio.Protocol, witness: Witness) -> None:
        super().__init__()
        self._endpoint, self._client, self._witness = endpoint, protocol, witness
        self._loop = asyncio.get_running_loop()
        self._is_open = True
        self._free_at = 0.0

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._is_open:
            arrives_at = self._loop.time() + 2 * _ONE_WAY_S
            self._free_at = max(self._free_at, arrives_at) + self._endpoint.quirks.seconds_per_request
            self._loop.call_at(self._free_at, self._serve, bytes(data))

    def abort(self) -> None:
        self._is_open = False

    def _serve(self, frame: bytes) -> None:
        transaction, _, _, unit, function, address, count = _REQUEST.unpack_from(frame)
        device = self._endpoint.units[unit]
        if device.quirks.silent:
            return
        try:
            answer = self._answer(device, function, address, count, frame)
        except RefusalError as refusal:
            answer = bytes([function | 0x80, refusal.code])
        reply = _ANSWER.pack(transaction, 0, len(answer) + 1, unit) + answer
        if device.quirks.answers_after_s:
            self._loop.call_later(device.quirks.answers_after_s, self._deliver, reply)
        else:
            self._deliver(reply)

    def _answer(self, device: SimulatedDevice, function: int, address: int, count: int, frame: bytes) -> bytes:
        if function in (1, 2):
            span = range(address, address + count)
            bits = sum(bit << place for place, bit in enumerate(device.serve(function, span)))
            answer = bytes([function, size := (count + 7) // 8]) + bits.to_bytes(size, "little")
        elif function == 5:
            span, answer = range(address, address + 1), frame[7 : _REQUEST.size]
            device.serve(function, span, [int(bool(count))])
        elif function in (3, 4):
            span = range(address, address + count)
            answer = struct.pack(f">BB{count}H", function, 2 * count, *device.serve(function, span))
        elif function in (6, 16):
            words = [count] if function == 6 else struct.unpack_from(f">{count}H", frame, _REQUEST.size + 1)
            span, answer = range(address, address + len(words)), frame[7 : _REQUEST.size]
            device.serve(function, span, words)
        else:
            raise RefusalError(ExcCodes.ILLEGAL_FUNCTION)
        self._witness(device, span, function > 4)
        return answer

    def _deliver(self, reply: bytes) -> None:
        if self._is_open:
            self._client.data_received(reply)
