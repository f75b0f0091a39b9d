"""The models of all of a station's units, and what they add up to."""

from tiepoint.devices.control.filters import RefreshTimer
from tiepoint.devices.control.steady_state import Production
from tiepoint.devices.control.step_test import Testable
from tiepoint.devices.control.unit.battery import BatteryModel
from tiepoint.devices.control.unit.inverter import UNMEASURED_DELAY_S, InverterModel
from tiepoint.devices.process_image import InverterState, States
from tiepoint_proto.station import Station


class PlantModel:
    """An `InverterModel` for each generator, and a `BatteryModel` for each battery."""

    def __init__(self, station: Station) -> None:
        self._stated = {each.id: (each.refreshes_every, each.delay) for each in station.devices}
        self._makes = {each.id: (each.role, each.model) for each in station.devices}
        self.generators: dict[str, InverterModel] = {}
        self.batteries = {each.id: BatteryModel(*self._stated[each.id]) for each in station.devices if each.is_battery}
        self._observed: States | None = None

    @property
    def delay_s(self) -> float:
        """The longest that a generator in service may take to begin to follow."""
        return max((unit.delay_s for unit in self.generators.values() if _is_in_service(unit.state)), default=1.0)

    @property
    def measured_delay_s(self) -> float:
        return max((unit.measured_delay_s or 0 for unit in self.generators.values()), default=0.0)

    def observe(self, inverters: States, now: float) -> None:
        if inverters is self._observed:
            return
        self._observed = inverters
        for name, state in inverters.items():
            if name in self.batteries:
                self.batteries[name].observe(state, now)
                continue
            if name not in self.generators:
                self.generators[name] = InverterModel(state, *self._stated.get(name, ()))
            self.generators[name].observe(state, now)
        self._lend_delays()

    def _lend_delays(self) -> None:
        """A unit in the shade never shows its delay. It is taken to need the longest of those like it."""
        longest_s: dict[object, float] = {}
        for name, unit in self.generators.items():
            if unit.measured_delay_s is not None:
                kind = self._makes.get(name), unit.state.rated_kw
                longest_s[kind] = max(longest_s.get(kind, 0), unit.delay_s)
        for name, unit in self.generators.items():
            unit.assumed_delay_s = longest_s.get((self._makes.get(name), unit.state.rated_kw), UNMEASURED_DELAY_S)

    def production(self, now: float) -> Production:
        reported_kw = unseen_kw = exposure_kw = allotted_kw = age_s = 0.0
        for unit in self.generators.values():
            state, most_kw = unit.state, unit.exposure_kw
            exposure_kw += most_kw
            allotted_kw += unit.allotted_kw
            if state.p_kw is None:
                unseen_kw += most_kw
            else:
                reported_kw += state.p_kw
                age_s = max(age_s, _age_s(state, unit.output.refresh, now, is_idle=not state.running))
        for battery in self.batteries.values():
            state, told_kw = battery.state, battery.state.told_kw or 0
            allotted_kw += told_kw
            if state.p_kw is None:
                # It may be anywhere between charging and discharging in full.
                reported_kw -= state.rated_kw
                unseen_kw += 2 * state.rated_kw
                exposure_kw += state.rated_kw
            else:
                reported_kw += state.p_kw
                exposure_kw += max(state.p_kw, battery.highest_told_kw)
                age_s = max(age_s, _age_s(state, battery.refresh, now, is_idle=not (state.p_kw or told_kw)))
        return Production(reported_kw, unseen_kw, exposure_kw, allotted_kw, age_s)

    def testable(self, *, with_batteries: bool) -> dict[str, Testable]:
        """Those that a step test may move. A battery that holds a reserve is left to it."""
        units = {}
        for name, unit in self.generators.items():
            state = unit.state
            may_be_at_its_cap = unit.wants_more or unit.may_be_at_its_cap or unit.may_rest_short
            is_held_back = may_be_at_its_cap and unit.allotted_kw < state.rated_kw
            is_held_back |= unit.allotted_kw == 0
            obeys = state.controllable and unit.curve.follows and not unit.curve.may_ignore_its_cap
            can_move = obeys and unit.can_spare_writes and not state.levels_kw
            p_kw = state.p_kw if can_move else None
            is_busy = unit.is_being_identified or unit.probe.cap_kw is not None or (unit.is_over and unit.curve.follows)
            is_busy |= unit.is_responding and not unit.is_at_its_cap and unit.weather_kw > unit.allowed_kw
            units[name] = Testable(
                p_kw,
                unit.curve.floor_kw,
                unit.curve.step_kw,
                unit.allotted_kw,
                is_held_back,
                unit.is_at_its_cap,
                is_busy,
            )
        for name, battery in self.batteries.items() if with_batteries else ():
            state = battery.state
            p_kw = state.p_kw if state.controllable else None
            units[name] = Testable(p_kw, 0, 0, state.p_kw or 0, is_held_back=(state.told_kw or 0) > 0)
        return units


def _age_s(state: InverterState, refresh: RefreshTimer, now: float, *, is_idle: bool) -> float:
    """The reading of one that has been idle for a while cannot be behind."""
    if is_idle and now - refresh.changed_at > refresh.period_s:
        return 0
    return now - state.read_at + refresh.period_s


def _is_in_service(state: InverterState) -> bool:
    return state.controllable and state.running
