"""Says what is wrong with each device, in the log and on the bus, once for each change."""

from collections.abc import Mapping
from typing import get_args

from tiepoint.devices.control.meter_check import MeterFault
from tiepoint.devices.control.regulator import Regulator
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.poller import Poller
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto import events
from tiepoint_proto.events import DeviceChanged

_METER_FAULTS = {
    MeterFault.FROZEN: "its reading is frozen while the inverters' output changes",
    MeterFault.ZERO: "it reads zero while the inverters produce; check that its current transformers are not shorted",
    MeterFault.SIGN: "it has the wrong sign, and falls as the inverters rise; check `positive` and its wiring",
    MeterFault.RATIO: "it does not change by as much as the inverters do; check its transformer ratio and its scale",
}
_STORED_AS: dict[str, events.MeterFault] = {name: name for name in get_args(events.MeterFault)}


class Problems:
    """Reports what is wrong with one station's devices, whenever that changes."""

    def __init__(self, log: StationLog, devices: Mapping[str, Poller], regulator: Regulator) -> None:
        self._log, self._devices, self._regulator = log, devices, regulator
        self.by_device: dict[str, str | None] = {}

    async def recall(self) -> None:
        """A restart does not mend a meter."""
        last = await self._log.latest(DeviceChanged)
        if last and last.event.meter_fault and any(each.device.is_the_meter for each in self._devices.values()):
            self._regulator.feedback.check.recall(MeterFault(last.event.meter_fault))

    def report(self) -> None:
        before = self.by_device
        self.by_device = now = {name: self._problem_of(each) for name, each in self._devices.items() if each.tried}
        changed = [name for name, problem in now.items() if before.get(name, "") != problem]
        fault = self._regulator.feedback.fault
        for name in changed:
            if now[name] or before.get(name):
                self._log.logger.warning("device %s: %s", name, now[name] or "in order again")
            problems = {each: problem for each, problem in now.items() if problem} if name == changed[-1] else None
            self._log.post(DeviceChanged(name, now[name], problems, _STORED_AS[fault] if fault else None))

    def _problem_of(self, poller: Poller) -> str | None:
        if poller.problem:
            return poller.problem
        if poller.device.is_the_meter and (fault := self._regulator.feedback.fault):
            return f"it is not trusted: {_METER_FAULTS[fault]}"
        if not isinstance(poller, Inverter):
            return None
        unit = self._regulator.model.generators.get(poller.device.id)
        stays_above = unit is not None and not unit.curve.follows
        return poller.machine.write_problem or ("it accepts its limit and stays above it" if stays_above else None)
