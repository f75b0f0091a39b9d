"""What the batteries are to do beside the generation, so that both stay under a limit. Pure."""

from collections.abc import Mapping
from typing import NamedTuple

from tiepoint.devices.control.share_out import fill
from tiepoint.devices.process_image import InverterState
from tiepoint_proto.station import Station

States = Mapping[str, InverterState]

_TAPER_S = 20.0
"""Power is cut back so that what is left of the charge, or of the room, would last this long."""
_PINNED_WITHIN, _PROBE = 0.005, 0.02
"""Shares of the generation's rating."""


class Reach(NamedTuple):
    """How much a battery can take and give now, in kW."""

    charge: float
    discharge: float


class Storage:
    def __init__(self, station: Station) -> None:
        self._settings, self._rated_kw = station.storage, station.storage_kw
        self._capacities_kwh = {each.id: each.capacity_kwh or 0 for each in station.devices if each.is_battery}
        self._possible_kw = 0.0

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

    def wanted_kw(
        self,
        asked_kw: float,
        limit_kw: float | None,
        import_percent: float,
        generators: States,
        batteries: States,
        *,
        absorbs: bool,
    ) -> float:
        """Under a limit the generation goes first, as its energy is lost otherwise."""
        made_kw = sum(state.p_kw or 0 for state in generators.values())
        rated_kw = sum(state.rated_kw for state in generators.values())
        pinned = any(
            each.cap_kw is not None
            and each.p_kw is not None
            and each.p_kw >= each.cap_kw - _PINNED_WITHIN * each.rated_kw
            for each in generators.values()
        )
        self._possible_kw = min(max(self._possible_kw, made_kw + _PROBE * rated_kw), rated_kw) if pinned else made_kw
        if limit_kw is not None:
            spare_kw = limit_kw - self._possible_kw - _PROBE / 2 * rated_kw
            asked_kw = min(asked_kw, spare_kw if absorbs else max(spare_kw, 0))
        reach = self.whole(batteries)[0]
        return max(-min(reach.charge, import_percent * self._rated_kw / 100), min(asked_kw, reach.discharge))

    def shares(self, total_kw: float, batteries: States) -> dict[str, float]:
        most = [self.reach(name, state)[total_kw > 0] for name, state in batteries.items()]
        parts = fill(abs(total_kw), [state.rated_kw for state in batteries.values()], [0] * len(most), most)
        return {name: part if total_kw > 0 else -part + 0.0 for name, part in zip(batteries, parts, strict=True)}


def exposure_kw(state: InverterState, wanted_kw: float) -> float:
    """The most that a battery may put out. Its charging counts only once it is seen."""
    if not state.controllable:
        return state.rated_kw
    return max(wanted_kw, state.p_kw or 0, state.told_kw or 0 if state.p_kw is None else wanted_kw)
