"""A site built from its devices' data sheets, and from none of Tiepoint's models, drivers or Modbus code.

    python -m tests.real_site [FIRST_PORT]

It is a PV plant of 470 kW at 20 kV. Each device is on 127.0.0.1, at these ports from the first, which is 5020:

| Port | Unit | Device                                                                                       |
| ---- | ---- | -------------------------------------------------------------------------------------------- |
| +0   | 2    | Janitza UMG 96RM, behind transformers of 20,000/100 V and 25/5 A. It reads secondary values  |
| +1   | 1, 2 | Huawei SUN2000, rated 100 kW, at most 110 kW                                                 |
| +2   | 1, 2 | Sungrow SG, 125 kW. They were left at a fixed power factor of 1                              |
| +3   | 1    | Moxa E1210. `INPUTS` has the terminal plan                                                   |
| +4   | 1    | Moxa E1211. DO0 trips the breaker, and DO1 cuts the router's power                           |

To act as the engineer, type `local`, `remote`, `close`, `frequency 50.4`, `voltage 105` (in percent) or `show`.
"""

import asyncio
import contextlib
import math
import struct
import sys
import time

from tiepoint.simulator.physics import SimulatedInverter, SimulatedPlant

VOLTAGE_RATIO, CURRENT_RATIO = 20000 / 100, 25 / 5
INPUTS = (
    *("breaker closed", "breaker open", "earthing switch closed", "earthing switch open", "local", "breaker in local"),
    *("relay healthy", "overcurrent", "earth fault", "overvoltage", "undervoltage", "overfrequency", "underfrequency"),
    *("zero-sequence voltage", "rate of change of frequency", "spare"),
)
"""From DI0."""
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _NO_SUCH_UNIT = 1, 2, 11
_TABLES = {1: "coil", 5: "coil", 2: "discrete", 3: "holding", 6: "holding", 16: "holding", 4: "input"}


def at(address, code, *values, low_first=False):
    """Values of one `struct` type, one after the other from that address."""
    words = []
    for value in values:
        packed = struct.pack(f">{code}", value if code in "fd" else round(value))
        own = struct.unpack(f">{len(packed) // 2}H", packed)
        words += own[::-1] if low_first else own
    return dict(enumerate(words, address))


def zeros(first, last):
    return dict.fromkeys(range(first, last + 1), 0)


def text(address, letters, length):
    return dict(enumerate(struct.unpack(f">{length}H", letters.encode().ljust(2 * length, b"\0")), address))


def signed(word):
    return word - 0x10000 * (word >= 0x8000)


class Device:
    """Fixed registers. It refuses any others, and a read that starts at one of `inner_words`."""

    def __init__(self, inner_words=(), write_functions=(5, 6, 16), **tables):
        self.fixed, self.inner_words, self.write_functions, self.writes = tables, inner_words, write_functions, []

    def tables(self):
        return self.fixed

    def written(self):
        pass

    def answer(self, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if function not in _TABLES:
            return bytes([function | 0x80, _ILLEGAL_FUNCTION])
        refusal, name = bytes([function | 0x80, _ILLEGAL_ADDRESS]), _TABLES[function]
        if function > 4:
            values = struct.unpack_from(f">{count}H", request, 6) if function == 16 else [count]
            changes = dict(enumerate([int(bool(count))] if function == 5 else values, address))
            if function not in self.write_functions or changes.keys() - self.fixed.get(name, {}).keys():
                return refusal
            self.fixed[name] |= changes
            self.writes.append((address, *changes.values()))
            self.written()
            return request[:5]
        table = self.tables().get(name, {})
        values = [table.get(each) for each in range(address, address + count)]
        if None in values or address in self.inner_words:
            return refusal
        if function > 2:
            return struct.pack(f">BB{count}H", function, 2 * count, *values)
        size = (count + 7) // 8
        return bytes([function, size]) + sum(bit << n for n, bit in enumerate(values)).to_bytes(size, "little")


@contextlib.asynccontextmanager
async def serving(units, port=0):
    """Modbus TCP on loopback. Gives the port."""
    connections = []

    async def talk(reader, writer):
        connections.append(writer)
        with contextlib.suppress(asyncio.IncompleteReadError, OSError), contextlib.closing(writer):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                answer = units[unit].answer(request) if unit in units else bytes([request[0] | 0x80, _NO_SUCH_UNIT])
                writer.write(struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit) + answer)

    async with await asyncio.start_server(talk, "127.0.0.1", port) as server:
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            for writer in connections:
                writer.close()
            await asyncio.sleep(0.01)


class Janitza(Device):
    """float32, high word first, positive on import."""

    def __init__(self, plant):
        super().__init__()
        self.plant, self.import_wh, self.export_wh = plant, 1200.0, 345_600.0

    def tables(self):
        plant, ratio = self.plant, VOLTAGE_RATIO * CURRENT_RATIO
        watts, var = (-1000 * each / ratio for each in plant.measured())
        volts = 1000 * plant.u_kv / VOLTAGE_RATIO
        amperes = math.hypot(watts, var) / (math.sqrt(3) * volts)
        holding = zeros(19000, 19121) | at(19000, "f", *[volts / math.sqrt(3)] * 3, *[volts] * 3, *[amperes] * 3)
        holding |= at(19026, "f", watts) | at(19042, "f", var, *[abs(watts) / (math.hypot(watts, var) or 1)] * 3)
        holding |= at(19050, "f", plant.frequency_hz) | at(19068, "f", self.import_wh) | at(19076, "f", self.export_wh)
        return {"holding": holding}


class Huawei(Device):
    """High word first. Its percentage refers to its maximum, and at 0 % it stops."""

    def __init__(self):
        super().__init__(holding={40122: 1000, 40123: 0, 40125: 1000} | at(40126, "I", 110_000))
        self.unit = SimulatedInverter(110, rated_kvar=66)

    def tables(self):
        unit = self.unit
        state = {None: 0x200, 0: 0x304}.get(unit.limit_percent, 0x201) if unit.is_running else 0
        holding = at(30073, "I", 100_000, 110_000) | at(30079, "i", 66_000, -66_000)
        holding |= at(32080, "i", 1000 * unit.p_kw, 1000 * unit.q_kvar) | {32084: 1000, 32085: 5000, 32089: state}
        return {"holding": holding | at(32106, "I", 123_456) | self.fixed["holding"]}

    def written(self):
        percent, q_over_s = (signed(self.fixed["holding"][each]) for each in (40125, 40123))
        self.unit.limit_percent = percent / 10 if percent < 1000 else None
        self.unit.q_set_kvar = 110 * q_over_s / 1000


class Sungrow(Device):
    """Low word first. Readings are inputs, and settings are holding registers."""

    def __init__(self):
        super().__init__(
            holding={5005: 0xCF, 5006: 0x55, 5007: 1000, 5018: 1000, 5035: 0xA1, 5036: 0, 5038: 0, 5039: 0}
        )
        self.unit = SimulatedInverter(125, rated_kvar=75)

    def tables(self):
        unit = self.unit
        state = (0 if unit.limit_percent is None else 0x8200) if unit.is_running else 0x1400
        inputs = {5000: 1250, 5048: 750, 5034: 1000, 5035: 500, 5037: state} | at(5003, "I", 4321, low_first=True)
        inputs |= at(5030, "I", 1000 * unit.p_kw, low_first=True) | at(5032, "i", 1000 * unit.q_kvar, low_first=True)
        return self.fixed | {"input": inputs}

    def written(self):
        holding = self.fixed["holding"]
        self.unit.limit_percent = holding[5007] / 10 if holding[5006] == 0xAA else None
        self.unit.q_set_kvar = 75 * signed(holding[5036]) / 1000 if holding[5035] == 0xA2 else None


class MoxaE1210(Device):
    def __init__(self, plant):
        super().__init__(input=text(5000, "E1210", 10))
        self.plant, self.is_local = plant, False

    def tables(self):
        on = {"relay healthy", "earthing switch open", "breaker closed" if self.plant.connected else "breaker open"}
        on |= {"local"} if self.is_local else set()
        return self.fixed | {"discrete": {number: int(name in on) for number, name in enumerate(INPUTS)}}


class MoxaE1211(Device):
    """Its outputs are coils, and also the bits of one word."""

    def __init__(self, plant):
        super().__init__(input=text(5000, "E1211", 10), coil=zeros(0, 15), holding={32: 0})
        self.plant = plant

    def written(self):
        coils, holding = self.fixed["coil"], self.fixed["holding"]
        if self.writes[-1][0] == 32:
            coils |= {number: holding[32] >> number & 1 for number in coils}
        holding[32] = sum(on << number for number, on in coils.items())
        if coils[0]:
            self.plant.connected = False


class RealSite:
    def __init__(self):
        self.huaweis, self.sungrows = [Huawei(), Huawei()], [Sungrow(), Sungrow()]
        self.plant = SimulatedPlant([each.unit for each in self.huaweis + self.sungrows])
        self.meter, self.inputs, self.outputs = Janitza(self.plant), MoxaE1210(self.plant), MoxaE1211(self.plant)
        self.ports = []

    @contextlib.asynccontextmanager
    async def running(self, first_port=0):
        """With no port given, each endpoint takes a free one."""
        endpoints = [{2: self.meter}, dict(enumerate(self.huaweis, 1)), dict(enumerate(self.sungrows, 1))]
        self.plant.settle()
        async with contextlib.AsyncExitStack() as stack:
            for number, units in enumerate([*endpoints, {1: self.inputs}, {1: self.outputs}]):
                self.ports.append(await stack.enter_async_context(serving(units, first_port and first_port + number)))
            stack.callback(asyncio.create_task(self._pass_time()).cancel)
            yield self

    def by_hand(self, line):
        match line.split():
            case ["local" | "remote" as mode]:
                self.inputs.is_local = mode == "local"
            case ["close"]:
                self.plant.connected = True
            case ["frequency", hz] if hz.replace(".", "", 1).isdecimal():
                self.plant.frequency_hz = float(hz)
            case ["voltage", percent] if percent.replace(".", "", 1).isdecimal():
                self.plant.voltage_kv = 20 * float(percent) / 100
            case ["show"]:
                pass
            case _:
                return "Type local, remote, close, frequency HZ, voltage PERCENT or show."
        plant, mode = self.plant, "local" if self.inputs.is_local else "remote"
        breaker = "closed" if plant.connected else "open"
        grid = f"{plant.p_kw:.1f} kW, {plant.q_kvar:.1f} kvar, {plant.u_kv:g} kV, {plant.frequency_hz:g} Hz"
        return f"{grid}, {mode}, breaker {breaker}, router resets {self.outputs.writes.count((1, 1))}"

    async def _pass_time(self):
        before = time.monotonic()
        while True:
            await asyncio.sleep(0.05)
            seconds = time.monotonic() - before
            before += seconds
            self.plant.step(seconds)
            self.meter.export_wh += 1000 * self.plant.p_kw / (VOLTAGE_RATIO * CURRENT_RATIO) * seconds / 3600


async def main(first_port):
    async with RealSite().running(first_port) as site:
        print(f"Serving on 127.0.0.1, ports {', '.join(map(str, site.ports))}. Ctrl-D ends it.", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            print(site.by_hand(line), flush=True)


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 5020))
