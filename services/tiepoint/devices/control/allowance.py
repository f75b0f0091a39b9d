"""How much more than the limit the units may make, because losses and site load take it before the meter.

This is a disturbance observer: it estimates the *gap*, the units' output less the meter's reading. The estimate is
lopsided on purpose, as too small a gap costs energy and too large a one breaks the limit.

- It falls as soon as the readings prove that it must have, also in the middle of a transient.
- It rises only as far as a move has shown the meter to be right, since a failing meter looks just like more load.
- It is given up when the meter shows more, and the plant does not come to rest for that to be tested.
- When nothing has confirmed it for a while, it falls to what the readings still prove.
"""

import math

from tiepoint.devices.control.filters import History
from tiepoint.devices.control.steady_state import Move, OperatingPoint, Production, SteadyState

# Shares of the plant's maximum
_FALLS_BY, _RISES_BY = 0.0008, 0.001
"""Smaller changes are not worth a write."""
_TAKEN_ON_TRUST = 0.002
"""No more than the margin under the limit."""

_MOST_LOSSES, _MOST_FURTHER_LOSSES = 0.05, 0.1
"""Of the output, and of a rise in it."""
_CONFIRMED_FOR_S = 15.0
_UNEXPLAINED_FOR_S = 30.0
_LONGEST_WAIT_FOR_REST_S = 20.0
_COMMAND_SETTLES_WITHIN_S = 45.0


class Allowance:
    """The gap that the regulator counts on. It is negative where something else feeds in behind the meter."""

    def __init__(self, max_kw: float, steady: SteadyState) -> None:
        self._max_kw, self._steady = max_kw, steady
        self.gap_kw = 0.0
        self.untested_kw = 0.0
        """How much more gap the meter showed at the last operating point."""
        self._at_output_kw = 0.0
        self._tested_kw = 0.0
        """The largest gap that may be counted on without a new test."""
        self._tested_infeed_kw = 0.0
        self._vouched_at_kw = 0.0
        """The gap that the meter showed when it last followed a move."""
        self._unexplained_since = math.inf
        """When the meter first showed more gap than this, with no operating point since."""
        self._rose_at = self._fell_at = self._first_fell_at = -math.inf
        self._units, self._meter, self._exposure = History(), History(), History()
        self._at_most, self._at_least = History(), History()

    def under_kw(self, limit_kw: float) -> float:
        return _left_of(self.gap_kw, self._at_output_kw, max(0.0, limit_kw + self.gap_kw))

    def vouch(self, move: Move) -> None:
        """The meter has followed this move. That speaks for the gap as it was before, not for one that has grown."""
        further_losses_kw = _MOST_FURTHER_LOSSES * max(0.0, move.units_kw)
        before_kw = _left_of(move.start.gap_kw, move.start.units_kw, move.end.units_kw)
        before_kw += further_losses_kw + 2 * self._steady.noise_kw
        before_kw -= max(0.0, move.end.gap_kw - before_kw)  # A fault that came with the move may have bent its slope.
        self._tested_kw = max(0.0, min(move.end.gap_kw, max(before_kw, self._tested_kw)))
        self._vouched_at_kw = move.end.gap_kw
        self._tested_infeed_kw = max(0.0, -(max(move.start.gap_kw, move.end.gap_kw) + move.end.unseen_kw))

    def withdraw(self) -> None:
        """The meter may be wrong."""
        self.gap_kw, self._tested_kw = min(self.gap_kw, 0.0), 0.0

    def open_loop(self) -> None:
        """The meter is wrong. Only what it showed of other generation while it was right is still counted."""
        self.gap_kw, self._tested_kw, self.untested_kw = -self._tested_infeed_kw, 0.0, 0.0

    def lose_the_meter(self) -> None:
        self.gap_kw, self.untested_kw = min(self.gap_kw, 0.0), 0.0

    def observe(self, production: Production, now: float) -> None:
        steady = self._steady
        self._units.add(now, production.reported_kw)
        self._exposure.add(now, production.exposure_kw)
        self._meter.add(now, steady.meter_kw)
        if steady.point:
            self._unexplained_since = math.inf
            self._at_least.add(now, steady.point.gap_kw)
            self._at_most.add(now, steady.point.gap_kw + steady.point.unseen_kw)
            before_kw = self.gap_kw
            self._at_rest(steady.point)
            if self.gap_kw > before_kw + steady.band_kw:
                self._rose_at = now
        else:
            self._in_a_transient(production, now)

    def _at_rest(self, point: OperatingPoint) -> None:
        noise_kw = self._steady.noise_kw
        gap_kw = point.gap_kw if point.gap_kw > 0 else min(0.0, point.gap_kw + point.unseen_kw)
        self._tested_kw = max(0.0, min(self._tested_kw, gap_kw + point.blur_kw + 2 * noise_kw))
        # Of what the blur leaves open, the nearest to the present estimate.
        gap_kw = max(gap_kw - point.blur_kw, min(self.gap_kw, gap_kw + point.blur_kw / 2))
        self.untested_kw = 0.0
        may_be_noise_kw = 2 * max(noise_kw, self._steady.noise_at_most_kw or 0)
        if gap_kw > self._tested_kw + _TAKEN_ON_TRUST * self._max_kw + may_be_noise_kw:
            rise_kw = self._tested_kw - self.gap_kw
            if rise_kw > _RISES_BY * self._max_kw or self.gap_kw < 0:
                self.gap_kw, self._at_output_kw = self._tested_kw, point.units_kw
            if rise_kw < self._steady.least_move_kw:  # A larger rise is itself a move, and may prove the rest.
                self.untested_kw = gap_kw - max(self._tested_kw, self.gap_kw)
            return
        change_kw = gap_kw - self.gap_kw
        if not -_FALLS_BY * self._max_kw - noise_kw < change_kw < _RISES_BY * self._max_kw + may_be_noise_kw:
            self.gap_kw = gap_kw
        self._at_output_kw = point.units_kw

    def _in_a_transient(self, production: Production, now: float) -> None:
        """The meter shows the output of some moment within its lag, so the gap lies between two bounds."""
        steady, noise_kw = self._steady, 4 * self._steady.noise_kw
        units_kw = self._units.since(now - steady.lag_s - production.age_s)
        meter_then_kw = self._meter.since(now - production.age_s)[-1]
        by_the_caps_kw = max(self._exposure.since(now - steady.lag_s)) - steady.meter_kw
        by_the_readings_kw = max(units_kw) + production.unseen_kw - meter_then_kw
        at_most_kw = min(by_the_caps_kw, by_the_readings_kw if not production.unseen_kw else math.inf) + noise_kw
        self._at_most.add(now, at_most_kw)
        self._at_least.add(now, min(units_kw) - meter_then_kw)

        if at_most_kw < -steady.band_kw:
            # More than the units can be making: a wrong reading or ratio, which an operating point would show.
            waits_s = min(steady.lag_s + 2 * steady.quiet_s, _LONGEST_WAIT_FOR_REST_S)
            at_most_kw = max(self._at_most.since(now - waits_s))
        self._tested_kw = max(0.0, min(self._tested_kw, at_most_kw))
        if at_most_kw < self.gap_kw - _FALLS_BY * self._max_kw:
            self._fall(at_most_kw, noise_kw, min(units_kw) - meter_then_kw, now)
            self._at_output_kw = production.reported_kw

        explained_kw = max(self.gap_kw, self._vouched_at_kw) + steady.band_kw + _MOST_LOSSES * max(units_kw)
        if min(units_kw) - meter_then_kw > explained_kw:
            self._unexplained_since = min(self._unexplained_since, now)
        if now - self._unexplained_since > _UNEXPLAINED_FOR_S + steady.quiet_s:
            self.withdraw()

        settles_within_s = max(_COMMAND_SETTLES_WITHIN_S, steady.lag_s + steady.quiet_s)
        if now - max(steady.commanded_at, self._rose_at) > settles_within_s:
            proven_kw = max(0.0, *self._at_least.since(now - _CONFIRMED_FOR_S))
            if proven_kw < self.gap_kw - steady.band_kw:
                self.gap_kw, self._at_output_kw = proven_kw, production.reported_kw

    def _fall(self, at_most_kw: float, noise_kw: float, at_least_kw: float, now: float) -> None:
        """The room for noise was needed to be sure of the fall, and is no part of the gap.

        Each fall moves the units, which blurs the readings that would prove the next. Behind a slow meter the gap would
        come down a long staircase, above the limit all the way. So one that goes on for long ends at the lower bound.
        """
        steady, gap_kw = self._steady, at_most_kw - noise_kw
        if self.gap_kw - at_most_kw > steady.band_kw:
            if now - self._fell_at > 2 * steady.lag_s:
                self._first_fell_at = now
            self._fell_at = now
            if now - self._first_fell_at > steady.lag_s:
                gap_kw = min(gap_kw, at_least_kw)
        self.gap_kw = max(min(0.0, at_most_kw), gap_kw)


def _left_of(gap_kw: float, seen_at_kw: float, output_kw: float) -> float:
    """Losses fall with the square of the output, so some of a gap that was seen higher up is not there."""
    if gap_kw <= 0 or max(0.0, output_kw) >= seen_at_kw:
        return gap_kw
    losses_kw = min(gap_kw, _MOST_LOSSES * seen_at_kw)
    return gap_kw - losses_kw + losses_kw * (max(0.0, output_kw) / seen_at_kw) ** 2
