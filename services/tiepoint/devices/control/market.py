"""What an aggregator's duties call for at this instant. Pure: time is an argument.

These are only wishes. The regulator carries them out within whatever limit is in force.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from tiepoint.devices.control.curves import interpolate
from tiepoint.devices.control.storage import Reach
from tiepoint_proto.market import Asset, Duties, Service
from tiepoint_proto.station import Services

_FFR_RESTS_S = 60.0
_RECHARGES_WITHIN_S = 600.0
_LONGEST_STEP_S = 60.0


class Seen(NamedTuple):
    """The readings that the market services depend on."""

    hz: float | None
    made_kw: float = 0
    available_kw: float | None = None
    limit_kw: float | None = None
    reach: Reach = Reach(0, 0)
    charge_percent: float = 0
    capacity_kwh: float = 0


class Wish(NamedTuple):
    """What the market services ask of the generation, the storage and the loads."""

    cap_kw: float | None = None
    """On the generation."""
    storage_kw: float | None = None
    peak_kw: float | None = None
    """At the meter. The storage takes the excess."""
    shed_kw: float = 0


class Market:
    """Turns a station's duties and the frequency into a `Wish`."""

    def __init__(self, settings: Services, nominal_hz: float, *, storage_has_ffr: bool = False) -> None:
        self._settings, self._nominal_hz, self._gives_ffr = settings, nominal_hz, not storage_has_ffr
        self._curve = list(zip(settings.fcr_curve_hz, (1, 0, 0, -1), strict=True))
        self.reference_hz = nominal_hz
        self.due_kw: dict[Asset, float] = {}
        """Of the assets that hold a balancing reserve."""
        self._at: float | None = None
        self._triggered_at, self._armed = -math.inf, True
        self._smoothed_kw: float | None = None

    def wish(self, duties: Mapping[Asset, Duties], seen: Seen, now: float) -> Wish:
        seconds = 0 if self._at is None else min(now - self._at, _LONGEST_STEP_S)
        self._at, self.due_kw = now, {}
        generation, storage, loads = (duties.get(asset) for asset in Asset)
        if self._settings.fcr_reference and (hz := (storage and storage.simulated_hz) or seen.hz):
            self.reference_hz += (hz - self.reference_hz) * (1 - math.exp(-seconds / self._settings.fcr_reference))
        if storage and seen.limit_kw is not None:
            seen = seen._replace(limit_kw=seen.limit_kw - min(0.0, storage.kw(Service.ENERGY)))
        cap_kw = self._generation(generation, seen) if generation else None
        if storage and storage.kw(Service.FCR_DOWN, Service.AFRR_DOWN):
            # Else the generation would fill the room that the storage's response makes under the limit.
            cap_kw = min((kw for kw in (cap_kw, seen.limit_kw) if kw is not None), default=None)
        storage_kw = self._storage(storage, seen, now) if storage else None
        if storage and storage.ramp_rate:
            storage_kw, most_kw = self._smooth(storage, seen, seconds)
            cap_kw = most_kw if cap_kw is None else min(cap_kw, most_kw)
        else:
            self._smoothed_kw = None
        peak_kw = self._settings.peak_kw if storage and storage.peak_shaving else None
        return Wish(cap_kw, storage_kw, peak_kw, loads.kw(Service.ENERGY) + max(0.0, loads.activation) if loads else 0)

    def _generation(self, duties: Duties, seen: Seen) -> float | None:
        """A reserve is counted from the available power, so there is none where that is unknown."""
        if seen.available_kw is None:
            return duties.energy
        most_kw = min(kw for kw in (seen.available_kw, duties.energy, seen.limit_kw) if kw is not None)
        change_kw = self._balancing_kw(duties, seen, self._nominal_hz) - duties.fcr_up - duties.afrr_up
        due_kw = max(0.0, most_kw + change_kw)
        if duties.kw(Service.FCR_UP, Service.FCR_DOWN, Service.AFRR_UP, Service.AFRR_DOWN):
            self.due_kw[Asset.GENERATION] = due_kw
        return due_kw if change_kw < 0 else duties.energy

    def _storage(self, duties: Duties, seen: Seen, now: float) -> float:
        due_kw = duties.kw(Service.ENERGY) + self._balancing_kw(duties, seen, self.reference_hz)
        hz, since_s = duties.simulated_hz or seen.hz, now - self._triggered_at
        low = hz is not None and hz < self._nominal_hz - self._settings.ffr_under_by_hz
        if low and self._armed and duties.ffr:
            self._triggered_at, self._armed, since_s = now, False, 0
        self._armed |= not low and since_s > _FFR_RESTS_S
        due_kw += duties.ffr if self._gives_ffr and since_s < self._settings.ffr_for else 0
        if not duties.ramp_rate and not duties.peak_shaving:
            self.due_kw[Asset.STORAGE] = due_kw
        return due_kw

    def _balancing_kw(self, duties: Duties, seen: Seen, reference_hz: float) -> float:
        hz = duties.simulated_hz or seen.hz
        share = 0 if hz is None else _share(self._curve, hz - reference_hz)
        activation_kw = max(-duties.afrr_down, min(duties.activation, duties.afrr_up))
        return share * (duties.fcr_up if share > 0 else duties.fcr_down) + activation_kw

    def _smooth(self, duties: Duties, seen: Seen, seconds: float) -> tuple[float, float]:
        """The storage's power, and the most that the generation may make before the storage could not absorb it."""
        settings, base_kw = self._settings, duties.kw(Service.ENERGY)
        spare_kwh = (seen.charge_percent - settings.target_percent) * seen.capacity_kwh / 100
        wanted_kw = seen.made_kw + (base_kw or spare_kwh * 3600 / _RECHARGES_WITHIN_S)
        before_kw = seen.made_kw if self._smoothed_kw is None else self._smoothed_kw
        step_kw = settings.ramp_kw_s * seconds
        total_kw = max(before_kw - step_kw, min(wanted_kw, before_kw + step_kw))
        takes_kw = min(seen.reach.charge, duties.ramp_rate - min(base_kw, 0))
        gives_kw = min(seen.reach.discharge, duties.ramp_rate + max(base_kw, 0))
        storage_kw = max(-takes_kw, min(total_kw - seen.made_kw, gives_kw))
        self._smoothed_kw = min(total_kw, seen.made_kw + storage_kw)
        return storage_kw, max(0.0, self._smoothed_kw + settings.ramp_kw_s * max(seconds, 1) + takes_kw)


def _share(curve: list[tuple[float, int]], off_hz: float) -> float:
    """Each half on its own, as the deadband may have no width."""
    return interpolate(curve[:2] if off_hz < 0 else curve[2:], off_hz)
