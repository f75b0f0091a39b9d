"""Holds each reading of active power against the frequency response that is switched on.

Above its threshold, the plant must come down along its droop from what it was making (Commission Regulation (EU)
2016/631, 13(2) and 15(2)). Below, it must rise only where it holds a reserve. That is known only from an estimate of
what the weather allows, so a shortfall there, or a reserve that is not kept free, is a doubt, and no proof.
Where FCR acts around set-points, `dispatch` judges it.
"""

import math
from typing import NamedTuple

import numpy as np

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.evidence.runs import Run
from tiepoint.audit.judge.corridor import ANYTHING, Band, BandWatch, Corridor, Outside, Runs, hull_of
from tiepoint.audit.judge.in_force import InForce, Values
from tiepoint.audit.judge.reactive import along
from tiepoint.audit.judge.screening import Picked, needs_no_response
from tiepoint_proto.vocabulary import FREQUENCY_RESPONSE, OPERATOR, Control, Pairs, Signal

FULL_RESPONSE_S = 30.0
"""The longest that article 15(2)(d) allows."""

# Shares of the plant's maximum
_BEYOND_THE_TOLERANCE = 0.015
"""The output that the droop starts from is not known more exactly."""
_ESTIMATE_OFF_BY = 0.03


class _Modes(NamedTuple):
    """What is switched on, with the grid operator's parameters."""

    on: frozenset[Control]
    fsm_deadband_hz: float
    fsm_droop_percent: float
    p_of_f: Pairs


class FrequencyWatch(BandWatch):
    """At the meter."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        super().__init__(in_force, "a frequency response was owed, and there is no reading that could show it")
        self._tolerance_percent = tolerance_percent
        self._modes: _Modes | None = None
        self._replaced: list[tuple[float, _Modes]] = []
        """Earlier modes, each with the deadline of the change."""
        self._outputs, self._with_reserve = Corridor(), Corridor()
        self._too_low, self._without_reserve = Runs(), Runs()
        self._base_kw = 0.0
        self._limit_kw: float | None = None
        self._responds_since = math.inf

    @property
    def deadline_s(self) -> float:
        return self._in_force.station.deadline_s

    def doubts(self, end: Instant) -> list[Span[str]]:
        why = "at a low frequency the plant gave less than its reserve, by the estimate of what it could make"
        short = [Span(run.start, run.end, why) for run in self._too_low.lasting]
        why = "the plant did not keep its reserve free, by the estimate of what it could make"
        short += [Span(run.start, run.end, why) for run in self._without_reserve.lasting]
        return [*super().doubts(end), *short]

    def follow(self, now: Instant, counted_from: float) -> None:
        station, before, limit_before_kw = self._in_force.station, self._modes, self._limit_kw
        self._modes = modes = self._in_force_now()
        self._limit_kw = self._in_force.limits_by_part.get(None)
        due = counted_from + station.deadline_s
        self._owe(now, due, is_owed=modes is not None)
        if modes is None:
            self._without_reserve.inside()
            return
        if (modes, self._limit_kw) != (before, limit_before_kw):
            self._with_reserve.allow(ANYTHING, now.t, due)
        if before is None:
            self._responds_since = math.inf
        elif modes != before:
            self._replaced = [*(each for each in self._replaced if each[0] >= now.t), (due, before)]

    def read(self, now: Instant, values: Values) -> None:
        assert self._modes
        station, p_kw, hz = self._in_force.station, values.get(Signal.ACTIVE_POWER), values.get(Signal.FREQUENCY)
        if p_kw is None or hz is None:
            return
        until = now.t + min(FULL_RESPONSE_S, station.deadline_s)
        self._silences.read(now, station.plant.stale_after_s)
        self._note_the_base(now.t, until, p_kw, responds=self._change_kw(self._modes, hz) < 0)
        self._corridor.allow(band := self._band(self._modes, hz, values), now.t, until)
        if band.miss(p_kw):
            bands = [self._band(modes, hz, values) for due, modes in self._replaced if due >= now.t]
            bands.append(self._corridor.hull(now.t))
            band = hull_of(bands)
        for runs, is_outside in (self._runs, p_kw > band.high), (self._too_low, p_kw < band.low):
            if is_outside:
                about = Outside("frequency_response", OPERATOR, station.profile.clauses["frequency"])
                runs.outside(now, band, p_kw, about, station.plant.poll_every)
            else:
                runs.inside()
        self._look_at_the_reserve(now, p_kw, self._band_with_reserve(self._modes, hz, values))

    def are_in_order(self, run: Run) -> Picked:
        modes = self._modes
        if modes is None or self._reserve_kw(modes):
            return np.zeros(len(run), bool)
        return needs_no_response(run, self._in_force.station, modes.on, modes.fsm_deadband_hz, modes.p_of_f)

    def response_kw(self, values: Values) -> float | None:
        """What the droops call for at this reading, upwards. None if it has no frequency."""
        hz = values.get(Signal.FREQUENCY)
        if self._modes is None:
            return 0
        return None if hz is None else self._change_kw(self._modes, hz)

    def _in_force_now(self) -> _Modes | None:
        in_force, settings = self._in_force, self._in_force.station.frequency
        deadband_hz = in_force.setting(Control.FSM_DEADBAND)
        modes = _Modes(
            frozenset(filter(in_force.setting, FREQUENCY_RESPONSE)),
            settings.fsm_deadband_hz if deadband_hz is None else deadband_hz,
            in_force.setting(Control.FSM_DROOP) or settings.fsm_droop_percent,
            in_force.curve(Control.P_OF_F_CURVE) or settings.p_of_f,
        )
        return modes if modes.on else None

    def _note_the_base(self, t: float, until: float, p_kw: float, *, responds: bool) -> None:
        """The most that it made around the start of a response. One soon after the last starts from the same."""
        self._responds_since = min(self._responds_since, t) if responds else math.inf
        is_frozen = t - self._responds_since > until - t
        self._outputs.allow(Band(p_kw, self._base_kw if responds else p_kw), t, until)
        if responds and not is_frozen:
            self._base_kw = max(p_kw, self._outputs.hull(t).high)
        elif not responds:
            self._base_kw = p_kw

    def _look_at_the_reserve(self, now: Instant, p_kw: float, band: Band) -> None:
        station = self._in_force.station
        self._with_reserve.allow(band, now.t, now.t + station.deadline_s)
        about = Outside("frequency_response", OPERATOR, station.profile.clauses.get("frequency", ""))
        self._without_reserve.hold(now, p_kw, band, self._with_reserve, about, station.plant.poll_every)

    def _band_with_reserve(self, modes: _Modes, hz: float, values: Values) -> Band:
        """Anything where no reserve is owed, or where nobody knows what the plant could make."""
        station, reserve_kw = self._in_force.station, self._reserve_kw(modes)
        is_known = self._limit_kw is not None or Signal.AVAILABLE_POWER in values or not station.depends_on_the_weather
        if not (reserve_kw and is_known) or station.profile.follows_set_point:
            return ANYTHING
        high_kw = max(0.0, self._known_kw(values) - reserve_kw + max(0.0, self._change_kw(modes, hz)))
        allowance = self._tolerance_percent / 100 + _ESTIMATE_OFF_BY
        return Band(-math.inf, high_kw + allowance * station.plant.max_power_kw)

    def _known_kw(self, values: Values) -> float:
        """The most that the plant could make and may export, as far as the record tells."""
        bounds_kw = self._limit_kw, values.get(Signal.AVAILABLE_POWER), self._in_force.station.plant.max_power_kw
        return min(kw for kw in bounds_kw if kw is not None)

    def _reserve_kw(self, modes: _Modes) -> float:
        station = self._in_force.station
        settings = station.frequency
        keeps_it = Control.FSM_ON in modes.on or (Control.LFSM_U_ON in modes.on and settings.reserve_for != "fsm")
        return settings.reserve_percent * station.plant.max_power_kw / 100 if keeps_it else 0

    def _band(self, modes: _Modes, hz: float, values: Values) -> Band:
        station, change_kw = self._in_force.station, self._change_kw(modes, hz)
        if station.profile.follows_set_point and Control.FSM_ON in modes.on:
            return ANYTHING
        max_kw, available_kw = station.plant.max_power_kw, values.get(Signal.AVAILABLE_POWER)
        known_kw, reserve_kw = self._known_kw(values), self._reserve_kw(modes)
        low_kw, high_kw = -math.inf, math.inf
        if change_kw < 0:
            base_kw = max(self._base_kw, known_kw - reserve_kw) if reserve_kw else self._base_kw
            high_kw = max(0.0, base_kw + change_kw)
        elif change_kw and reserve_kw and available_kw is not None:
            low_kw = min(known_kw - reserve_kw + change_kw, known_kw) - _ESTIMATE_OFF_BY * max_kw
            low_kw -= _taken_on_site_kw(values)
        if Control.P_OF_F_ON in modes.on and (percent := along(modes.p_of_f, hz)) < 100:
            high_kw = min(high_kw, percent * max_kw / 100)
        return Band(low_kw, high_kw).widened((self._tolerance_percent / 100 + _BEYOND_THE_TOLERANCE) * max_kw)

    def _change_kw(self, modes: _Modes, hz: float) -> float:
        """By the droops, and negative at a high frequency."""
        plant, settings = self._in_force.station.plant, self._in_force.station.frequency
        off_hz, nominal_hz = hz - plant.nominal_frequency_hz, plant.nominal_frequency_hz
        reference_kw = plant.max_power_kw if settings.droop_of == "maximum" else self._base_kw
        kw_per_hz, change_kw = reference_kw / (nominal_hz * settings.droop_percent / 100), 0.0
        if Control.LFSM_O_ON in modes.on:
            change_kw -= kw_per_hz * max(0.0, off_hz - settings.over_by_hz)
        if Control.LFSM_U_ON in modes.on:
            change_kw += kw_per_hz * max(0.0, -off_hz - settings.under_by_hz)
        if Control.FSM_ON in modes.on:
            share = max(0.0, abs(off_hz) - modes.fsm_deadband_hz) / (nominal_hz * modes.fsm_droop_percent / 100)
            change_kw -= math.copysign(min(share, settings.fsm_range_percent / 100) * plant.max_power_kw, off_hz)
        return change_kw


def _taken_on_site_kw(values: Values) -> float:
    """Load and losses, which the available power does not allow for."""
    made_kw, p_kw = values.get(Signal.GROSS_POWER), values.get(Signal.ACTIVE_POWER)
    return 0 if made_kw is None or p_kw is None else max(0.0, made_kw - p_kw)
