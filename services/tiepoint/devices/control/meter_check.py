"""Decides whether the meter is to be trusted, by whether it follows the units.

No single reading can tell. A meter that shows 300 kW less than the inverters make has either half its ratio, or a
300 kW load beside it. But load does not care what the inverters do, so a *change* of their output must show at the
meter in full, less a little for losses. The slope of a move, Δmeter / Δunits, is therefore the test:

| Slope, in two moves in a row          | The meter is                |
| ------------------------------------- | --------------------------- |
| from 0.88 to 1.08 (once is enough)    | trusted                     |
| below 0                               | reversed: `SIGN`            |
| any other, the same both times        | scaled wrongly: `RATIO`     |
| 0, or its reading has stopped moving  | `FROZEN`, or at 0 kW `ZERO` |

One wrong slope proves nothing, as the load may have changed during the move. Nor do two that the weather made, as an
unknown generator on the site has the same weather. So the second must be a move that Tiepoint commanded.
"""

import math
from enum import Enum, StrEnum, auto

from tiepoint.devices.control.filters import SLOWEST_REFRESH_S
from tiepoint.devices.control.steady_state import Move, Production, SteadyState

_LOWEST_SLOPE, _HIGHEST_SLOPE = 0.88, 1.08
"""Losses take up to 8 % of a further kW, and the inverters' own readings are a few percent off."""
_SAME_SLOPE, _BENT_BY, _LOSSES_VARY_BY = 0.1, 0.08, 0.02
_NO_SLOPE, _PLAINLY_REVERSED = 0.05, -0.5
_PLAINLY_PRODUCING, _NOT_QUITE_AT_REST, _MAY_BE_NOISE = 0.05, 0.002, 0.006
"""Of the plant's maximum."""
_STANDS_STILL_AFTER_S = SLOWEST_REFRESH_S + 2


class MeterFault(StrEnum):
    """The likely cause of a meter's not following the units."""

    FROZEN = auto()
    ZERO = auto()
    SIGN = auto()
    RATIO = auto()


class Finding(Enum):
    """What one move says of the meter."""

    FOLLOWED = auto()
    DID_NOT_FOLLOW = auto()
    LOOKS_WRONG = auto()
    """Its slope is off, but the move was too small to be sure of that."""
    INCONCLUSIVE = auto()


class MeterCheck:
    """Trusts the meter until it is shown to be wrong, and again once it is shown to be right."""

    def __init__(self, max_kw: float, steady: SteadyState) -> None:
        self._max_kw, self._steady = max_kw, steady
        self.fault: MeterFault | None = None
        self.wrong_slope: float | None = None
        """Of the last move that told anything, if the meter did not follow it."""
        self.wants_a_test = False
        """Only a commanded move can settle whether it is at fault, or has been mended."""
        self._units_at_standstill_kw: float | None = None
        self._repeats = 0
        """How many moves in a row have had the wrong slope of the one before."""
        self._units_at_last_change_kw = math.inf
        self._last_age_s = self._unseen_kw = 0.0
        self._stood_still_since = self._left_behind_at = self._producing_since = math.inf

    def recall(self, fault: MeterFault) -> None:
        """It was not trusted before a restart."""
        self.fault, self.wants_a_test = fault, True

    @property
    def repair_would_not_show(self) -> bool:
        """Near zero, a wrong sign or ratio reads much like the right one. So does a frozen meter where it froze."""
        if self.fault is MeterFault.FROZEN:
            return abs(self._steady.units_kw - self._units_at_last_change_kw) < self._steady.band_kw
        if self.fault not in (MeterFault.SIGN, MeterFault.RATIO) or not self.wrong_slope:
            return False
        meter_kw = self._steady.meter_kw
        return abs(meter_kw - meter_kw / self.wrong_slope) < 2 * self._steady.band_kw

    def judge(self, move: Move) -> Finding:
        may_be_mended = self.fault is not None and (move.is_disturbed or not self._its_fault_explains(move))
        self.wants_a_test |= may_be_mended
        finding = self._finding(move)
        if finding is Finding.FOLLOWED:
            self.fault, self.wrong_slope, self.wants_a_test = None, None, False
        elif finding is Finding.DID_NOT_FOLLOW:
            slope, is_the_second = move.meter_kw / move.units_kw, self._repeats_the_last_slope(move)
            # A repair in the middle of a move bends its slope, which may still be near enough to count as the same.
            is_bent = abs(slope - (self.wrong_slope or 0)) > _BENT_BY * abs(slope) + 2 * self._scatter(move)
            self.wrong_slope = slope
            self._repeats = self._repeats + 1 if is_the_second else 0
            # One that seems frozen, and yet has changed its reading, may only be slower than it was measured to be.
            may_be_slow = self._cause(slope) is MeterFault.FROZEN and not move.meter_stood_still and self._repeats < 2
            if is_the_second and move.commanded and not may_be_slow:
                self._distrust(slope, stands_still=move.meter_stood_still)
                self.wants_a_test = may_be_mended or (is_bent and abs(slope) > _NO_SLOPE)
            elif is_the_second and not self.fault:
                self.wants_a_test |= abs(slope) > _NO_SLOPE  # Following the load leaves the meter where it was.
        elif finding is Finding.LOOKS_WRONG and move.commanded and self.wrong_slope is not None and not self.fault:
            self.wrong_slope = move.meter_kw / move.units_kw  # It can be the first of two, but never the second.
        return finding

    def watch_for_standstill(self, production: Production, explained_kw: float, now: float) -> None:
        """A reading that stays the same to the last digit needs no operating point to give itself away.

        `explained_kw` is the gap between the units and the meter that a test has shown to be real.
        """
        steady = self._steady
        if steady.refresh.changed_at == now:
            self._units_at_last_change_kw = production.reported_kw
        if steady.refresh.changed_at > self._stood_still_since:
            self.wants_a_test, self._stood_still_since = self.fault is not None, math.inf
        still_s, patience_s = now - steady.refresh.changed_at, max(steady.lag_s, _STANDS_STILL_AFTER_S)
        is_producing = production.reported_kw - explained_kw > _PLAINLY_PRODUCING * self._max_kw
        self._producing_since = min(self._producing_since, now) if is_producing else math.inf
        self._left_behind_at = min(self._left_behind_at, now) if self._has_moved(production, still_s) else math.inf

        is_left_behind = now - self._left_behind_at >= patience_s
        producing_s = now - self._producing_since - production.age_s
        stays_at_zero = steady.meter_kw == 0 and min(still_s - production.age_s, producing_s) >= patience_s
        if is_left_behind or stays_at_zero:
            self._distrust(0, stands_still=True)
            self.wrong_slope, self.wants_a_test = 0.0, False

    def _has_moved(self, production: Production, still_s: float) -> bool:
        """Since the meter's reading last changed, and the units' readings had caught up with it."""
        if production.unseen_kw != self._unseen_kw:
            self._units_at_standstill_kw, self._unseen_kw = None, production.unseen_kw
        # The reading that ends a long wait is young, and still shows a change from before.
        age_s, self._last_age_s = max(production.age_s, self._last_age_s), production.age_s
        if still_s <= max(age_s, SLOWEST_REFRESH_S + 1) or self._units_at_standstill_kw is None:
            self._units_at_standstill_kw = production.reported_kw
        references_kw = self._units_at_standstill_kw, self._units_at_last_change_kw  # A dip may lie between the two.
        moved_kw = min(abs(production.reported_kw - each_kw) for each_kw in references_kw)
        return moved_kw >= self._steady.least_move_kw + production.unseen_kw  # Those could have made up for it.

    def _distrust(self, slope: float, *, stands_still: bool) -> None:
        self.fault = self._cause(slope)
        self._stood_still_since = self._steady.refresh.changed_at if stands_still else math.inf

    def _its_fault_explains(self, move: Move) -> bool:
        unexplained_kw = abs(move.meter_kw - (self.wrong_slope or 0) * move.units_kw)
        return unexplained_kw <= self._steady.band_kw + _LOSSES_VARY_BY * abs(move.units_kw)

    def _repeats_the_last_slope(self, move: Move) -> bool:
        if self.wrong_slope is None:
            return False
        slope = move.meter_kw / move.units_kw
        within = _SAME_SLOPE * max(1.0, abs(slope)) + 2 * self._scatter(move)
        return abs(slope - self.wrong_slope) <= within or max(slope, self.wrong_slope) < _PLAINLY_REVERSED

    def _finding(self, move: Move) -> Finding:
        if abs(move.units_kw) < self._steady.least_move_kw:
            return Finding.INCONCLUSIVE
        unseen_may_have_moved = abs(move.end.unseen_kw - move.start.unseen_kw) > 0.03 * abs(move.units_kw)
        unseen_may_have_moved |= bool(move.end.unseen_kw) and move.meter_later_s > self._steady.lag_s
        if unseen_may_have_moved or (move.end.unseen_kw and not move.commanded):
            return Finding.INCONCLUSIVE
        slope, scatter = move.meter_kw / move.units_kw, self._scatter(move)
        if _LOWEST_SLOPE + scatter + move.unreported_kw / abs(move.units_kw) <= slope <= _HIGHEST_SLOPE:
            return Finding.FOLLOWED
        unsure_of_kw = _NOT_QUITE_AT_REST * self._max_kw + self._unmeasured_noise_kw()
        doubt = 2 * scatter + unsure_of_kw / abs(move.units_kw)
        if _LOWEST_SLOPE <= slope <= _HIGHEST_SLOPE or (move.is_disturbed and self.fault):
            return Finding.INCONCLUSIVE
        if _LOWEST_SLOPE - doubt <= slope <= _HIGHEST_SLOPE + doubt:
            return Finding.LOOKS_WRONG
        return Finding.DID_NOT_FOLLOW

    def _unmeasured_noise_kw(self) -> float:
        if self._steady.knows_the_noise:
            return 0
        at_most_kw = self._steady.noise_at_most_kw
        return min(_MAY_BE_NOISE * self._max_kw, math.inf if at_most_kw is None else 5 * at_most_kw)

    def _scatter(self, move: Move) -> float:
        """The standard deviation that the meter's noise gives the slope."""
        return math.sqrt(2) * self._steady.noise_kw / abs(move.units_kw)

    def _cause(self, slope: float) -> MeterFault:
        if abs(slope) > _NO_SLOPE:
            return MeterFault.SIGN if slope < 0 else MeterFault.RATIO
        return MeterFault.ZERO if abs(self._steady.meter_kw) <= self._steady.band_kw / 3 else MeterFault.FROZEN
