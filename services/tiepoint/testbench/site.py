"""A simulated plant that fits a station file, behind real Modbus at the file's addresses."""

import asyncio
import contextlib
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator

from tiepoint.testbench.devices import IoModule, SimulatedDevice, SunSpecInverter, SunSpecMeter
from tiepoint.testbench.modbus_server import ModbusEndpoint
from tiepoint.testbench.physics import SimulatedInverter, SimulatedPlant
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.values import Endpoint

_STEP_S = 0.05
_HISTORY_S = 600


class SimulatedSite:
    def __init__(self, station: Station) -> None:
        if other := next((each for each in station.devices if each.role != "io" and each.model != "sunspec"), None):
            raise BadInputError(f"device {other.id}: only SunSpec inverters and meters, and I/O, can be simulated")
        wanted = [device for device in station.devices if device.role == "inverter"]
        equal_kw = station.plant.max_power_kw / (len(wanted) or 1)
        self.inverters = {each.id: SunSpecInverter(SimulatedInverter(each.rated_kw or equal_kw)) for each in wanted}
        self.plant = SimulatedPlant(
            [each.inverter for each in self.inverters.values()],
            station.plant.nominal_voltage_kv,
            station.plant.nominal_frequency_hz,
        )
        self.devices: dict[str, SimulatedDevice] = dict(self.inverters)
        units: dict[Endpoint, dict[int, SimulatedDevice]] = defaultdict(dict)
        for device in station.devices:
            if device.role == "meter":
                self.devices[device.id] = SunSpecMeter(self.plant, device.positive)
            elif device.role == "io":
                self.devices[device.id] = IoModule(self.plant, device.signals)
            units[device.address][device.unit] = self.devices[device.id]
        self.endpoints = [ModbusEndpoint(address, each) for address, each in units.items()]
        self.history: deque[tuple[float, float]] = deque(maxlen=int(_HISTORY_S / _STEP_S))
        """Monotonic time and true P at the connection point."""

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["SimulatedSite"]:
        self.plant.settle()
        async with contextlib.AsyncExitStack() as stack:
            for endpoint in self.endpoints:
                await endpoint.start()
                stack.push_async_callback(endpoint.stop)
            stack.callback(asyncio.create_task(self._pass_time()).cancel)
            yield self

    async def _pass_time(self) -> None:
        before = time.monotonic()
        while True:
            await asyncio.sleep(_STEP_S)
            now = time.monotonic()
            self.plant.step(now - before)
            for device in self.devices.values():
                device.tick()
            self.history.append((now, self.plant.p_kw))
            before = now
