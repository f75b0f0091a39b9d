"""What the batteries are to do beside the generation, so that both stay under a limit. Pure."""

import math
from collections.abc import Collection
from typing import NamedTuple

from tiepoint.devices.control.share_out import fill
from tiepoint.devices.control.unit.battery import BatteryModel
from tiepoint.devices.control.unit.inverter import InverterModel
from tiepoint.devices.process_image import InverterState, States
from tiepoint_proto.station import Station

_TAPER_S = 20.0
"""Power is cut back so that what is left of the charge, or of the room, would last this long."""
_FIRST_STEP, _LARGEST_STEP = 0.02, 0.32
"""Shares of the generation's rating."""


class Reach(NamedTuple):
    """How much a battery can take and give now, in kW."""

    charge: float
    discharge: float


class Storage:
    """The batteries that Tiepoint controls, as one."""

    def __init__(self, station: Station) -> None:
        self._settings, self._rated_kw = station.storage, station.storage_kw
        self._capacities_kwh = {each.id: each.capacity_kwh or 0 for each in station.devices if each.is_battery}
        self._possible_kw, self._step = 0.0, _FIRST_STEP

    def split(self, inverters: States) -> tuple[States, States]:
        """The generators, and the batteries."""
        if not self._capacities_kwh:
            return inverters, {}
        batteries = {name: state for name, state in inverters.items() if name in self._capacities_kwh}
        return {name: state for name, state in inverters.items() if name not in batteries}, batteries

    def reach(self, name: str, state: InverterState) -> Reach:
        if not (state.controllable and state.running) or state.charge_percent is None:
            return Reach(0, 0)
        kw_per_percent = self._capacities_kwh[name] / 100 * 3600 / _TAPER_S
        left = self._settings.max_percent - state.charge_percent, state.charge_percent - self._settings.min_percent
        return Reach(*(max(0.0, min(percent * kw_per_percent, state.rated_kw)) for percent in left))

    def whole(self, batteries: States) -> tuple[Reach, float, float]:
        """The reach, the state of charge in percent and the kWh of those that tell their charge."""
        reaches = [self.reach(name, state) for name, state in batteries.items()]
        known = [
            (self._capacities_kwh[n], s.charge_percent) for n, s in batteries.items() if s.charge_percent is not None
        ]
        kwh = sum(capacity for capacity, _ in known)
        reach = Reach(sum(each.charge for each in reaches), sum(each.discharge for each in reaches))
        return reach, sum(capacity * percent for capacity, percent in known) / (kwh or 1), kwh

    def possible_kw(self, generators: Collection[InverterModel], budget_kw: float | None) -> float:
        """What the generators could make, with a little room. While caps hold them back, it is felt for in steps."""
        made_kw = sum(unit.state.p_kw or 0 for unit in generators)
        rated_kw = sum(unit.state.rated_kw for unit in generators)
        capped = [unit for unit in generators if unit.state.cap_kw is not None and unit.state.p_kw is not None]
        if not any(unit.wants_more for unit in capped):
            unexplained_kw = sum(unit.allowed_kw - (unit.state.p_kw or 0) for unit in capped if unit.may_rest_short)
            self._possible_kw = made_kw + unexplained_kw
            self._step = self._step if unexplained_kw else _FIRST_STEP
        elif made_kw > self._possible_kw - _FIRST_STEP / 2 * rated_kw:
            self._possible_kw = min(made_kw + self._step * rated_kw, rated_kw)
            self._step = min(3 * self._step, _LARGEST_STEP)
        last_seen_kw = sum(
            unit.weather_kw if unit.weather_kw < math.inf else unit.state.p_kw or 0 for unit in generators
        )
        self._possible_kw = max(self._possible_kw, last_seen_kw)
        possible_kw = self._possible_kw + _FIRST_STEP / 2 * rated_kw
        # Beyond the budget they run under caps. To absorb what no cap can give would only take from the export.
        if budget_kw is not None and any(unit.curve.gain < 1 for unit in generators):
            running = [unit for unit in generators if unit.state.running]
            under_caps_kw = sum(min(unit.curve.highest_capped_kw, unit.state.rated_kw) for unit in running)
            possible_kw = min(possible_kw, max(under_caps_kw, budget_kw))
        return possible_kw

    @staticmethod
    def measured_kw(generators: Collection[InverterModel], available_kw: float) -> float:
        """The same by the measured weather, which needs no feeling for. The room lets them prove it too low."""
        made_kw = sum(unit.state.p_kw or 0 for unit in generators)
        return max(available_kw, made_kw) + _FIRST_STEP / 2 * sum(unit.state.rated_kw for unit in generators)

    def wanted_kw(
        self,
        asked_kw: float,
        budget_kw: float | None,
        import_percent: float,
        possible_kw: float,
        batteries: States,
        *,
        absorbs: bool,
    ) -> float:
        """Under a limit the generation goes first, as its energy is lost otherwise."""
        if budget_kw is not None:
            spare_kw = budget_kw - possible_kw
            asked_kw = min(asked_kw, spare_kw if absorbs else max(spare_kw, 0))
        reach = self.whole(batteries)[0]
        return max(-min(reach.charge, import_percent * self._rated_kw / 100), min(asked_kw, reach.discharge))

    def shares(self, total_kw: float, batteries: States) -> dict[str, float]:
        most = [self.reach(name, state)[total_kw > 0] for name, state in batteries.items()]
        parts = fill(abs(total_kw), [state.rated_kw for state in batteries.values()], [0] * len(most), most)
        return {name: part if total_kw > 0 else -part + 0.0 for name, part in zip(batteries, parts, strict=True)}


def exposure_kw(battery: BatteryModel, wanted_kw: float) -> float:
    """The most that a battery may put out. Its charging counts only once it is seen."""
    state = battery.state
    if not state.controllable:
        return state.rated_kw if state.running else 0
    return max(wanted_kw, state.p_kw or 0, battery.highest_told_kw)
