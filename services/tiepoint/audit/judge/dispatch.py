"""Holds active power against a set-point that the plant must rise to, and against FCR's range.

Theory of operation
-------------------
A limit is a ceiling, and `active` judges it. A set-point is a floor as well, and FCR moves both with the frequency. How
high a floor lies depends on what the plant could give, which is not always known. So each reading has two bands:

| Band     | Rests on                                                          | A reading outside it is |
| -------- | ----------------------------------------------------------------- | ----------------------- |
| certain  | ratings, the state of charge, and for a ceiling measured weather  | a deviation             |
| probable | those, estimates of the weather, and where the plant last rested  | a doubt                 |

The plant may lag behind a change of the frequency or the weather for as long as a full response may take, and behind a
command or a rise of the site's load for a deadline. A ramp moves the floor and the ceiling along straight lines.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.judge.corridor import ANYTHING, Band, Corridor, Outside, Runs
from tiepoint.audit.judge.frequency import FULL_RESPONSE_S
from tiepoint.audit.judge.in_force import InForce, Values
from tiepoint_proto.vocabulary import OPERATOR, OUTSIDE, Control, Signal

# Shares of the plant's maximum
_ABOVE_BY, _BELOW_BY = 0.015, 0.03
"""Beyond the tolerance. The regulator keeps a margin under a limit, and steps down a little to test its meter."""
_NO_RESPONSE = 0.01

_RESTS_AFTER_S = 10.0
_WHY = "the plant seemed not to follow its set-point or the frequency, but what it could give is not known for certain"


class _Orders(NamedTuple):
    """What stands, in kW and kW/min."""

    set_point: float | None = None
    ramp_up: float = 0
    ramp_down: float = 0
    firm_limit: float = math.inf
    outside_limit: float = math.inf
    has_fcr: bool = False


class _Bands(NamedTuple):
    """Where a reading must lie, and where it should."""

    certain: Band
    probable: Band


class DispatchWatch:
    """At the meter."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        self._in_force, self._tolerance = in_force, tolerance_percent / 100
        self.is_owed = False
        self._orders = _Orders()
        self._ramp_from = (0.0, ANYTHING)
        """When the ramps began, and the floor and the ceiling then."""
        self._certain, self._probable, self._gaps = Corridor(), Corridor(), Corridor()
        self._last = _Bands(ANYTHING, ANYTHING)
        self._deviations, self._doubts = Runs(), Runs()
        self._response_kw = 0.0
        self._before_fcr_kw = 0.0
        self._rest_kw: float | None = None
        self._quiet_since = math.inf

    @property
    def deviations(self) -> list[Span[Outside]]:
        return self._deviations.lasting

    def doubts(self) -> list[Span[str]]:
        return [*(Span(run.start, run.end, _WHY) for run in self._doubts.lasting), *self._deviations.undecided()]

    def follow(self, now: Instant, counted_from: float, p_kw: float) -> None:
        before, orders = self._orders, self._orders_now()
        if orders == before:
            return
        base_kw = p_kw - self._response_kw
        goes_on = before.set_point is not None and (before.ramp_up, before.ramp_down) == (
            orders.ramp_up,
            orders.ramp_down,
        )
        self._ramp_from = now.t, self._on_the_ramp(now.t) if goes_on else Band(base_kw, base_kw)
        if orders.has_fcr and not before.has_fcr:
            self._before_fcr_kw = base_kw
        if not self.is_owed:
            self._last = _Bands(ANYTHING, ANYTHING)
        due = counted_from + self._in_force.station.deadline_s
        self._certain.allow(self._last.certain, now.t, due)
        self._probable.allow(self._last.probable, now.t, due)
        self._orders, self._rest_kw, self._quiet_since = orders, None, math.inf
        self.is_owed = orders.set_point is not None or orders.has_fcr
        if not self.is_owed:
            self._response_kw = 0
            self._deviations.inside()

    def read(self, now: Instant, values: Values, response_kw: float | None, *, is_disconnected: bool) -> None:
        """`response_kw` is what the droops call for, or None without a frequency."""
        if (p_kw := values.get(Signal.ACTIVE_POWER)) is None:
            return
        station, gap_kw = self._in_force.station, _gap_kw(values)
        self._response_kw = response_kw or 0
        self._gaps.allow(Band(gap_kw, gap_kw), now.t, now.t + station.deadline_s)
        self._last = _Bands(ANYTHING, ANYTHING) if is_disconnected else self._bands(self._on_the_ramp(now.t), values)
        self._note_the_rest(now.t, p_kw)
        until = now.t + min(FULL_RESPONSE_S, station.deadline_s)
        is_about_fcr = self._orders.set_point is None or abs(self._response_kw) > self._share_kw(_BELOW_BY)
        clause = station.profile.clauses["frequency" if is_about_fcr else "limit"]
        for corridor, band, runs in zip(
            (self._certain, self._probable), self._last, (self._deviations, self._doubts), strict=True
        ):
            corridor.allow(band, now.t, until)
            if band.miss(p_kw) and (allowed := self._allowed(corridor, now.t, gap_kw)).miss(p_kw):
                about = Outside("frequency_response" if is_about_fcr else "set_point", OPERATOR, clause)
                runs.outside(now, allowed, p_kw, about, station.plant.poll_every)
                return
            runs.inside()

    def is_at_the_set_point(self, values: Values) -> bool | None:
        """Whether it has come up to it, or to all that it can give. None where the reading does not tell."""
        p_kw, set_point_kw = values.get(Signal.ACTIVE_POWER), self._orders.set_point
        if p_kw is None or set_point_kw is None:
            return None
        certain, probable = self._bands(Band(set_point_kw, set_point_kw), values)
        if p_kw < certain.low:
            return False
        return True if p_kw >= probable.low else None

    def keeps_the_range_free(self, t: float, values: Values) -> bool | None:
        """Without a set-point or measured weather, only a fall by the range shows it."""
        if (p_kw := values.get(Signal.ACTIVE_POWER)) is None or not self._orders.has_fcr:
            return None
        if p_kw > self._bands(self._on_the_ramp(t), values).certain.high:
            return False
        highest_kw = values.get(Signal.HIGHEST_POWER)
        could_give_kw = self._before_fcr_kw if highest_kw is None else highest_kw
        room_kw = max(0.0, could_give_kw - self._reserve_kw) + self._response_kw + self._share_kw(_ABOVE_BY) - p_kw
        return True if room_kw >= 0 or self._orders.set_point is not None else None

    def _orders_now(self) -> _Orders:
        in_force = self._in_force
        if not in_force.station.profile.follows_set_point:
            return _Orders()
        outside_kw = [claim.kw for claim in in_force.limits.values() if claim.party == OUTSIDE]
        return _Orders(
            in_force.set_point_kw,
            in_force.setting(Control.RAMP_UP) or 0,
            in_force.setting(Control.RAMP_DOWN) or 0,
            in_force.firm_limit_kw,
            min(outside_kw, default=math.inf),
            bool(in_force.setting(Control.FSM_ON)),
        )

    def _on_the_ramp(self, t: float) -> Band:
        orders, (since_t, start) = self._orders, self._ramp_from
        if orders.set_point is None:
            return ANYTHING
        minutes = max(0.0, t - since_t) / 60
        low_kw = max(0.0, start.low) + orders.ramp_up * minutes if orders.ramp_up else math.inf
        high_kw = start.high - orders.ramp_down * minutes if orders.ramp_down else -math.inf
        return Band(min(low_kw, orders.set_point), max(high_kw, orders.set_point))

    def _bands(self, ramp: Band, values: Values) -> _Bands:
        station, orders = self._in_force.station, self._orders
        highest_kw = None if values.get(Signal.DEVICE_UNREACHABLE) else values.get(Signal.HIGHEST_POWER)
        is_firm = highest_kw is not None and not station.depends_on_the_weather and not self._in_force.services
        if highest_kw is None:
            highest_kw = station.plant.max_power_kw
        high_kw = self._ceiling_kw(ramp.high, highest_kw, values)
        if orders.set_point is None:
            certain, probable = Band(-math.inf, high_kw), self._around_the_rest(high_kw, highest_kw, values)
        else:
            low_kw = self._floor_kw(ramp.low, min(highest_kw, orders.outside_limit) - _gap_kw(values))
            certain, probable = Band(low_kw if is_firm else -math.inf, high_kw), Band(low_kw, high_kw)
        steps_kw = max(
            (_widest_step_kw(each.steps_percent, each.rated_kw or highest_kw) for each in station.devices), default=0
        )
        below_kw, above_kw = self._share_kw(_BELOW_BY) + steps_kw, self._share_kw(_ABOVE_BY)
        return _Bands(*(Band(band.low - below_kw, band.high + above_kw) for band in (certain, probable)))

    def _ceiling_kw(self, ramp_kw: float, highest_kw: float, values: Values) -> float:
        """With FCR, the range below all that the plant could give, and the response."""
        station, orders = self._in_force.station, self._orders
        if not orders.has_fcr:
            return math.inf
        if station.depends_on_the_weather and Signal.AVAILABLE_POWER not in values:
            highest_kw = station.plant.max_power_kw
        if orders.set_point is None:
            base_kw = min(highest_kw, orders.firm_limit) - self._reserve_kw
        else:
            base_kw = min(highest_kw - self._reserve_kw, orders.firm_limit, ramp_kw)
        return max(0.0, max(0.0, base_kw) + self._response_kw)

    def _floor_kw(self, ramp_kw: float, most_kw: float) -> float:
        """Without FCR, a high frequency cuts from the output of its moment, which `frequency` judges."""
        orders = self._orders
        if self._response_kw < 0 and not orders.has_fcr:
            return -math.inf
        base_kw = min(ramp_kw, orders.firm_limit, most_kw - self._reserve_kw)
        return min(base_kw + self._response_kw, orders.firm_limit, most_kw)

    def _around_the_rest(self, high_kw: float, highest_kw: float, values: Values) -> Band:
        """FCR alone: the response is from what the weather allows, or else from where the plant last rested."""
        orders, response_kw = self._orders, self._response_kw
        limit_kw = min(orders.firm_limit, orders.outside_limit)
        base_kw = self._rest_kw
        if (available_kw := values.get(Signal.AVAILABLE_POWER)) is not None and not self._in_force.services:
            base_kw = min(available_kw, min(highest_kw, limit_kw) - self._reserve_kw)
        if base_kw is None or abs(response_kw) <= self._share_kw(_NO_RESPONSE):
            return Band(-math.inf, high_kw)
        if response_kw < 0:
            return Band(-math.inf, min(high_kw, max(base_kw + response_kw, -self._can_charge_kw(values))))
        low_kw = min(base_kw + min(response_kw, self._reserve_kw), limit_kw)
        return Band(low_kw - (0 if available_kw is None else _gap_kw(values)), high_kw)

    def _can_charge_kw(self, values: Values) -> float:
        station, percent = self._in_force.station, values.get(Signal.STATE_OF_CHARGE)
        return station.storage_kw if percent is not None and percent < station.storage.max_percent - 1 else 0

    def _note_the_rest(self, t: float, p_kw: float) -> None:
        is_quiet = abs(self._response_kw) <= self._share_kw(_NO_RESPONSE)
        self._quiet_since = min(self._quiet_since, t) if is_quiet else math.inf
        if t - self._quiet_since >= _RESTS_AFTER_S:
            self._rest_kw = p_kw - self._response_kw

    def _allowed(self, corridor: Corridor, t: float, gap_kw: float) -> Band:
        """Site load that has come within the last deadline need not have been made up for yet."""
        band, new_load_kw = corridor.hull(t), gap_kw - self._gaps.hull(t).low
        return Band(band.low - new_load_kw, band.high)

    @property
    def _reserve_kw(self) -> float:
        station = self._in_force.station
        return station.frequency.reserve_percent * station.plant.max_power_kw / 100 if self._orders.has_fcr else 0

    def _share_kw(self, share: float) -> float:
        return (share + self._tolerance) * self._in_force.station.plant.max_power_kw


def _gap_kw(values: Values) -> float:
    """What losses and site load take between the units and the meter."""
    units_kw = (values.get(Signal.GROSS_POWER) or 0) + (values.get(f"{Signal.ACTIVE_POWER}:storage") or 0)
    return max(0.0, units_kw - (values.get(Signal.ACTIVE_POWER) or 0))


def _widest_step_kw(steps_percent: tuple[float, ...], rated_kw: float) -> float:
    """A unit with fixed steps takes the next lower one."""
    steps = sorted({0, *steps_percent})
    return max((high - low for low, high in pairwise(steps)), default=0) * rated_kw / 100
