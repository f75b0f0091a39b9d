"""A simulated plant that fits a station file, behind real Modbus at the file's addresses."""

import asyncio
import contextlib
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Mapping

from tiepoint.runtime import clock
from tiepoint.simulator.devices.iec104_server import Iec104Endpoint
from tiepoint.simulator.devices.mapped import MappedDevice, MappedInverter
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint.simulator.devices.shared_unit import SharedUnit
from tiepoint.simulator.devices.sunspec import (
    SunSpecBattery,
    SunSpecDevice,
    SunSpecInverter,
    SunSpecMeter,
    SunSpecStorage,
)
from tiepoint.simulator.physics import SimulatedBattery, SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import SUNSPEC, Device, Station
from tiepoint_proto.values import Endpoint

_HISTORY_S = 600


class SimulatedSite:
    """All that is on the far side of a station's field connections: the plant, its devices and their servers."""

    def __init__(self, station: Station, step_s: float = 0.05, ratings_kw: Mapping[str, float] | None = None) -> None:
        """A unit with no rating here or in the station file gets an equal share of the plant's maximum."""
        ratings_kw = ratings_kw or {}
        self._step_s = step_s
        producers = [device for device in station.devices if device.produces]
        unrated = [device for device in producers if not device.rated_kw]
        rest_kw = station.plant.max_power_kw - sum(device.rated_kw or 0 for device in producers)
        equal_kw = (
            rest_kw / len(unrated) if unrated and rest_kw > 0 else station.plant.max_power_kw / (len(producers) or 1)
        )
        self.units: dict[str, SimulatedInverter] = {}
        for device in producers:
            rated_kw = ratings_kw.get(device.id) or device.rated_kw or equal_kw
            self.units[device.id] = SimulatedInverter(rated_kw, rated_kvar=device.rated_kvar or 0)
        for device in station.devices:
            if device.is_battery:
                self.units[device.id] = SimulatedBattery(
                    device.rated_kw or 0, rated_kvar=device.rated_kvar or 0, capacity_kwh=device.capacity_kwh or 0
                )
        plant = station.plant
        self.plant = SimulatedPlant(list(self.units.values()), plant.nominal_voltage_kv, plant.nominal_frequency_hz)
        sharing: dict[tuple[Endpoint, int], list[Device]] = defaultdict(list)
        for device in station.devices:
            sharing[device.address, device.unit].append(device)
        simulated: dict[str, SimulatedDevice] = {}
        units: dict[Endpoint, dict[int, SimulatedDevice]] = defaultdict(dict)
        for (address, unit), devices in sharing.items():
            simulated |= (members := self._at_one_unit(devices, station))
            first, *others = members.values()
            units[address][unit] = SharedUnit([first, *others]) if others else first
        self.devices = {device.id: simulated[device.id] for device in station.devices}
        self.inverters = {
            name: each for name, each in self.devices.items() if isinstance(each, SunSpecInverter | MappedInverter)
        }
        self.endpoints = [
            (Iec104Endpoint if address.scheme == "iec104" else ModbusEndpoint)(address, each)
            for address, each in units.items()
        ]
        self.history: deque[tuple[float, float]] = deque(maxlen=int(_HISTORY_S / step_s))
        """Monotonic time and true P at the connection point."""

    def _at_one_unit(self, devices: list[Device], station: Station) -> dict[str, SimulatedDevice]:
        """Its SunSpec devices make one chain, with the meters at its end."""
        members: dict[str, SimulatedDevice] = {}
        last: SunSpecDevice | None = None
        for device in sorted(devices, key=lambda each: (each.role == "meter", each.sunspec_meter)):
            if (device.signals and device.model == SUNSPEC) or (members and device.address.scheme == "iec104"):
                raise BadInputError(f"device {device.id}: it cannot be simulated with another's registers in its unit")
            if model := station.model_of(device):
                members[device.id] = self._mapped(device, model)
                continue
            base = 40000 if device.sunspec_base is None else device.sunspec_base
            members[device.id] = added = self._sunspec(device, last.end - 2 if last else base)
            if last:
                last.chain_to(added)
            last = added
        return members

    def _mapped(self, device: Device, model: DeviceModel) -> MappedDevice:
        if inverter := self.units.get(device.id):
            return MappedInverter(self.plant, device, model, inverter)
        return MappedDevice(self.plant, device, model)

    def _sunspec(self, device: Device, base: int) -> SunSpecDevice:
        inverter = self.units.get(device.id)
        if isinstance(inverter, SimulatedBattery):
            return SunSpecStorage(inverter, base)
        if inverter:
            return SunSpecInverter(inverter, base, with_fallback=device.fallback_percent is not None)
        if device.role == "meter":
            return SunSpecMeter(self.plant, device.positive, base, device.current_ratio, device.voltage_ratio)
        return SunSpecBattery(base)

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
        before = clock.monotonic()
        while True:
            await asyncio.sleep(self._step_s)
            now = clock.monotonic()
            self.step(now - before)
            self.history.append((now, self.plant.p_kw))
            before = now

    def step(self, seconds: float) -> None:
        self.plant.step(seconds)
        for device in self.devices.values():
            device.tick()
