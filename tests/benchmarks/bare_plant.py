"""A simulated site without pymodbus's server, which for a large fleet would take the cores that are being measured."""

import asyncio
import struct

from tiepoint.simulator.site import SimulatedSite


def bare_site(station):
    site = SimulatedSite(station, step_s=0.5)
    site.endpoints = [BareEndpoint(each.endpoint.host_port, each.units) for each in site.endpoints]
    return site


class BareEndpoint:
    def __init__(self, place, units):
        self._place, self._units, self._transports = place, units, []

    async def start(self):
        loop, place = asyncio.get_running_loop(), self._place
        self._server = await loop.create_server(
            lambda: _Responder(self._units, self._transports), place.host, place.port
        )

    async def stop(self):
        self._server.close()
        self.hang_up()

    def hang_up(self):
        while self._transports:
            self._transports.pop().close()


class _Responder(asyncio.Protocol):
    def __init__(self, units, transports):
        self._units, self._transports, self._input = units, transports, b""

    def connection_made(self, transport):
        self._transport = transport
        self._transports.append(transport)

    def data_received(self, data):
        data = self._input + data
        while len(data) > 5 and len(data) >= (end := 6 + data[5]):
            answer = _answer(self._units[data[6]], data[7:end])
            self._transport.write(data[:4] + struct.pack(">HB", len(answer) + 1, data[6]) + answer)
            data = data[end:]
        self._input = data


def _answer(unit, request):
    function, address, count = struct.unpack_from(">BHH", request)
    if function == 5:
        unit.write("coil", address, [int(bool(count))])
    elif function in (6, 16):
        unit.write("holding", address, [count] if function == 6 else struct.unpack_from(f">{count}H", request, 6))
    else:
        unit.refresh()
        memory = unit.memory[{1: "coil", 2: "discrete", 3: "holding"}[function]]
        values = [memory[each] for each in range(address, address + count)]
        if function == 3:
            return struct.pack(f">BB{count}H", function, 2 * count, *values)
        size = (count + 7) // 8
        return bytes([function, size]) + sum(bit << n for n, bit in enumerate(values)).to_bytes(size, "little")
    return request[:5]
