"""An inverter's static curve: what it makes under a cap, once it is at rest and if the weather allows.

    output = max(floor, gain × cap)

The weather is unknown, so the two kinds of evidence differ. Output *above* the curve can only be the unit's doing, and
is believed as soon as the unit has had its time. Output *below* it is usually a cloud. It is put down to the unit only
when it has fallen short in the same way under two different caps: a wrong guess here would take the plant over its
limit when the cloud has gone.

| The unit                                                   | Is taken to                                     |
| ---------------------------------------------------------- | ----------------------------------------------- |
| rests up to 30 % above its cap                             | have a gain, such as a percentage of other base |
| rests short of two caps by the same share                  | have a gain below 1                             |
| rests in proportion to two caps, once those are rounded    | have a step that its register does not show     |
| rests at a quarter of its rating or less, whatever the cap | have a floor                                    |
| stays above its cap in any other way                       | not follow, until it is seen to rest at its cap |
"""

import math
from typing import NamedTuple

from tiepoint.devices.control.unit.rounding import hidden_step_kw, nearest, rounded_down
from tiepoint.devices.process_image import InverterState

LOWEST_GAIN, HIGHEST_GAIN = 0.75, 1.3
_HIGH_GAIN = 1.07

# Shares of the unit's rating
AT_CAP_WITHIN = 0.0025
_MAY_BE_ROUNDING = 0.0055
CLEAR_STEP = 0.01
WELL_OVER = 0.02
_HIGHEST_FLOOR = 0.25

# Times the cap at which a gain was found
_SHORT_GAIN_HOLDS_UP_TO = 1.5
"""Further up, a fixed shortfall would pass for a large gain error."""
_FULL_GAIN_HOLDS_UP_TO = 5.0

_BEFORE_THE_START = 0.0
"""Stands for the cap under which a stored gain was seen. It is unconfirmed, as the unit may have been mended."""

STUCK_AFTER_S = 6.0
STEP_LASTS_S = 45.0
_FOLLOWS_AGAIN_AFTER_S = 8.0


class RestPoint(NamedTuple):
    """What the unit made under a cap, and when it was last seen there."""

    cap_kw: float
    p_kw: float
    at: float


class Curve:
    """One inverter's gain, floor and step. It begins as that of a unit which does just as it is told."""

    def __init__(self, state: InverterState) -> None:
        self.state = state
        self.gain = 1.0
        self.follows = True
        self.known_up_to_kw = 0.0
        """The highest cap at which its gain is known."""
        self.last_point: RestPoint | None = None
        self._gain_while_it_followed = 1.0
        self._has_fallen_short = False
        self._gain_seen_at_kw: float | None = None
        """While its gain is above 1, and has shown under only this one cap."""
        self._seen_floor_kw = self._hidden_step_kw = 0.0
        if state.stored_gain:
            self._assume_gain(min(state.stored_gain, HIGHEST_GAIN), _BEFORE_THE_START)

    @property
    def step_kw(self) -> float:
        """Its caps are to be multiples of this."""
        return max(self.state.step_kw, self._hidden_step_kw)

    @property
    def accepted_kw(self) -> float:
        """The cap that it has taken, as it acts on it."""
        if self.state.cap_kw is None:
            return self.state.rated_kw
        return max(nearest(self.state.cap_kw, self._hidden_step_kw), self.state.floor_kw)

    @property
    def floor_kw(self) -> float:
        return max(self._seen_floor_kw, self.gain * self.state.floor_kw) if self.state.running else 0

    @property
    def highest_capped_kw(self) -> float:
        """With a gain below 1, no cap gives an output between this and its rating."""
        if self.gain >= 1:
            return math.inf
        return self.output_kw(self._highest_cap_kw)

    @property
    def _highest_cap_kw(self) -> float:
        """A cap at the rating is none."""
        return self.state.rated_kw - max(self.step_kw, self.share(0.001))

    @property
    def gain_is_unconfirmed(self) -> bool:
        """It has rested above only one cap, which may also have been for its floor or a rounding."""
        return self._gain_seen_at_kw is not None

    @property
    def gain_to_store(self) -> float | None:
        """One that would take the plant over its limit if a restart forgot it."""
        gain = round(self.gain, 2)
        return gain if gain > 1 and self.follows else None

    @property
    def may_ignore_its_cap(self) -> bool:
        """A high gain that was seen under only one cap may be the weather, over a unit that heeds none.

        Lower down it may as well be a floor or a rounding, and is given the benefit of the doubt as those are.
        """
        return self.gain > _HIGH_GAIN and self.gain * (self._gain_seen_at_kw or 0) > self.share(_HIGHEST_FLOOR)

    @property
    def has_ignored_a_cut(self) -> bool:
        """One more, and it is taken not to follow."""
        return self.may_ignore_its_cap and self.gain >= HIGHEST_GAIN

    def output_kw(self, cap_kw: float) -> float:
        """The most that it makes under that cap."""
        rated_kw = self.state.rated_kw
        if cap_kw >= rated_kw:
            return rated_kw
        return min(max(self.floor_kw, self.gain * cap_kw, cap_kw - self._most_shortfall_kw), rated_kw)

    def is_above(self, p_kw: float, cap_kw: float, by: float = AT_CAP_WITHIN) -> bool:
        return p_kw > self.output_kw(cap_kw) + self.share(by)

    def is_below(self, p_kw: float, cap_kw: float) -> bool:
        return p_kw < self.output_kw(cap_kw) - self.share(AT_CAP_WITHIN)

    def is_short(self, point: RestPoint) -> bool:
        """By more than a rounding that has not been found yet would explain."""
        return point.p_kw < self.output_kw(point.cap_kw) - self.share(_MAY_BE_ROUNDING)

    def is_just_at(self, p_kw: float, cap_kw: float) -> bool:
        """Whether it makes what that cap gives, with its gain or with none. The weather seldom hits that."""
        return min(abs(p_kw - self.output_kw(cap_kw)), abs(p_kw - cap_kw)) <= self.share(AT_CAP_WITHIN) / 2

    def is_near(self, point: RestPoint) -> bool:
        """Whether some gain would put it there."""
        return LOWEST_GAIN * point.cap_kw <= point.p_kw <= self._highest_kw(point.cap_kw)

    def is_far_above(self, point: RestPoint) -> bool:
        """Whether no gain or floor would put it there."""
        return point.p_kw > max(self._highest_kw(point.cap_kw), self.share(_HIGHEST_FLOOR))

    def share(self, of_the_rating: float) -> float:
        return of_the_rating * self.state.rated_kw

    def settable_kw(self, cap_kw: float) -> float:
        """The highest cap up to that one which the unit can take."""
        return cap_kw if cap_kw >= self.state.rated_kw else rounded_down(cap_kw, self.step_kw)

    def attainable_kw(self, output_kw: float) -> float:
        """The highest output up to that one which some cap gives."""
        return self.output_kw(self.settable_kw(self.cap_for(output_kw)))

    def cap_for(self, output_kw: float) -> float:
        """The cap under which it makes at most that much."""
        cap_kw = min(output_kw / self.gain, output_kw + self._most_shortfall_kw, self.state.rated_kw)
        if self.gain < 1 and output_kw < self.state.rated_kw:
            cap_kw = min(cap_kw, self._highest_cap_kw)
        return rounded_down(cap_kw, self._hidden_step_kw)

    @property
    def _most_shortfall_kw(self) -> float:
        """Beyond where a low gain was found, the shortfall is taken to grow no further."""
        return max(0.0, 1 - self.gain) * self.known_up_to_kw

    def allow_for_a_new_step(self, cap_kw: float) -> None:
        """A small gain may have been found against a cap that the unit had rounded."""
        if abs(self.gain - 1) * cap_kw <= self.state.step_kw:
            self._assume_gain(1)
        self.last_point = None

    def learn_at_rest(self, point: RestPoint, rested_s: float) -> None:
        before, self.last_point = self.last_point, point
        if not self.follows:
            self.follows = self._is_back_at_its_cap(before, point, rested_s)
            return
        if self.is_near(point) and self._highest_kw(point.cap_kw) < self._seen_floor_kw:
            self._seen_floor_kw = 0
        if not self.state.floor_kw < point.cap_kw < self.state.rated_kw:
            return
        if before and self._shows_a_hidden_step(before, point):
            return
        if not self.is_above(point.p_kw, point.cap_kw):
            is_above_its_floor = point.p_kw > self._seen_floor_kw + self.share(AT_CAP_WITHIN)
            if is_above_its_floor and self._is_held_by_its_cap(before, point, rested_s):
                self._adopt_gain(point, is_proven=True)
        elif point.p_kw <= HIGHEST_GAIN * point.cap_kw and not self._ignored_a_cut(before, point):
            self._adopt_gain(point, is_proven=False)
            if before and before.cap_kw > point.cap_kw and self._has_stayed(before, point):
                self.last_point = before  # It may have rounded so small a cut away. The next one adds to it.
        elif point.p_kw <= self.share(_HIGHEST_FLOOR) and rested_s >= STUCK_AFTER_S:
            self._adopt_floor(point.p_kw)
        elif self._ignored_a_cut(before, point):
            self.last_point = before

    def learn_while_stuck(self, point: RestPoint) -> None:
        """It has had its time, and is above its cap without coming to rest there or coming down."""
        if point.p_kw <= self._highest_kw(point.cap_kw) and self.gain < HIGHEST_GAIN and point.cap_kw > 0:
            # The weather keeps it from resting, or has hidden the last cut. The next one is deep enough to tell.
            has_ignored_it = self._ignored_a_cut(self.last_point, point)
            gain = HIGHEST_GAIN if has_ignored_it else min(point.p_kw / point.cap_kw, HIGHEST_GAIN)
            self._assume_gain(gain, point.cap_kw)
        elif point.p_kw <= self.share(_HIGHEST_FLOOR):
            self._adopt_floor(point.p_kw)
        elif self.is_above(point.p_kw, point.cap_kw, by=WELL_OVER):
            self._gain_while_it_followed = self.gain if self.follows else self._gain_while_it_followed
            self._assume_gain(1)
            self.follows, self._seen_floor_kw = False, 0.0

    def _shows_a_hidden_step(self, before: RestPoint, point: RestPoint) -> bool:
        """If so, its step and its gain are now known."""
        if before.cap_kw == point.cap_kw or not (self.is_near(before) and self.is_near(point)):
            return False
        step_kw = hidden_step_kw(before[:2], point[:2], self.state.rated_kw)
        if step_kw <= self.step_kw:
            return False
        self._hidden_step_kw = step_kw
        higher = max(before, point)
        self._assume_gain(1)
        self._adopt_gain(higher._replace(cap_kw=nearest(higher.cap_kw, step_kw)), is_proven=True)
        self._gain_seen_at_kw = self.last_point = None
        return True

    def _is_back_at_its_cap(self, before: RestPoint | None, point: RestPoint, rested_s: float) -> bool:
        """Merely near it is not enough, as a cloud may have brought it there."""
        expected_kw = (gain * max(point.cap_kw, self.state.floor_kw) for gain in (1, self._gain_while_it_followed))
        is_just_there = any(abs(point.p_kw - each_kw) <= self.share(AT_CAP_WITHIN) for each_kw in expected_kw)
        if is_just_there and rested_s >= _FOLLOWS_AGAIN_AFTER_S:
            return True
        if before is None or abs(point.cap_kw - before.cap_kw) < self.share(WELL_OVER):
            return False
        slope = (point.p_kw - before.p_kw) / (point.cap_kw - before.cap_kw)
        return self.is_near(point) and LOWEST_GAIN <= slope <= HIGHEST_GAIN

    def _is_held_by_its_cap(self, before: RestPoint | None, point: RestPoint, rested_s: float) -> bool:
        """Whether it was the cap, and not the weather, that moved the output to this point."""
        expected_kw = self.output_kw(point.cap_kw), self.gain * point.cap_kw
        if any(abs(point.p_kw - each_kw) <= self.share(AT_CAP_WITHIN) / 2 for each_kw in expected_kw):
            return True
        is_just_at_its_cap = self.is_just_at(point.p_kw, point.cap_kw) and rested_s >= _FOLLOWS_AGAIN_AFTER_S
        if is_just_at_its_cap and self._gain_seen_at_kw is not None:
            return True
        is_confirmed = self.gain > 1 and self._gain_seen_at_kw is None
        if is_confirmed and point.p_kw < self.output_kw(point.cap_kw) - self.share(CLEAR_STEP):
            return False
        if before is None or point.at - before.at > STEP_LASTS_S or point.p_kw < LOWEST_GAIN * point.cap_kw:
            return False
        cap_step_kw, p_step_kw = point.cap_kw - before.cap_kw, point.p_kw - before.p_kw
        if min(abs(cap_step_kw), abs(p_step_kw)) < self.share(CLEAR_STEP) or cap_step_kw * p_step_kw < 0:
            return False
        short_kw, was_short_kw = point.cap_kw - point.p_kw, before.cap_kw - before.p_kw
        if short_kw <= self.share(AT_CAP_WITHIN):
            return cap_step_kw < 0
        in_proportion_kw = was_short_kw * point.cap_kw / max(before.cap_kw, self.share(CLEAR_STEP))
        slack_kw = min(0.1 * short_kw, 0.3 * abs(cap_step_kw)) + self.share(AT_CAP_WITHIN) / 2
        return min(abs(short_kw - in_proportion_kw), abs(short_kw - was_short_kw)) <= slack_kw

    def _ignored_a_cut(self, before: RestPoint | None, point: RestPoint) -> bool:
        if before is None or before.cap_kw - point.cap_kw <= self.share(CLEAR_STEP):
            return False
        return self._has_stayed(before, point)

    @staticmethod
    def _has_stayed(before: RestPoint, point: RestPoint) -> bool:
        return before.p_kw > before.cap_kw and abs(before.p_kw - point.p_kw) < 0.3 * (before.cap_kw - point.cap_kw)

    def _adopt_gain(self, point: RestPoint, *, is_proven: bool) -> None:
        within_kw = self.share(AT_CAP_WITHIN) / 2
        off_kw = point.p_kw - self.gain * point.cap_kw
        if self.gain > _HIGH_GAIN and abs(off_kw) <= self.share(CLEAR_STEP):
            # A rounding that no register shows moves it by that much, so the higher of the two gains is the safe one.
            self.gain = min(max(self.gain, point.p_kw / point.cap_kw), HIGHEST_GAIN)
            off_kw = 0
        if abs(off_kw) > within_kw:
            is_exact = abs(point.p_kw - point.cap_kw) <= within_kw
            self._assume_gain(1.0 if is_exact else min(point.p_kw / point.cap_kw, HIGHEST_GAIN), point.cap_kw)
        elif abs(point.cap_kw - (self._gain_seen_at_kw or 0)) >= self.share(CLEAR_STEP):
            self._gain_seen_at_kw = None
        if is_proven or self.gain < 1:
            # One that has fallen short before may meet a low cap only because its floor is there.
            self._has_fallen_short |= self.gain < 1
            reach = _SHORT_GAIN_HOLDS_UP_TO if self._has_fallen_short else _FULL_GAIN_HOLDS_UP_TO
            self.known_up_to_kw = max(self.known_up_to_kw, reach * point.cap_kw)

    def _adopt_floor(self, p_kw: float) -> None:
        if self._gain_seen_at_kw != _BEFORE_THE_START:  # One that was found since may have been this floor.
            self._assume_gain(1)
        self._seen_floor_kw = p_kw

    def _assume_gain(self, gain: float, cap_kw: float | None = None) -> None:
        self.gain = gain
        self._gain_seen_at_kw = cap_kw if gain > 1 else None
        self.known_up_to_kw = 0.0

    def _highest_kw(self, cap_kw: float) -> float:
        return HIGHEST_GAIN * max(cap_kw, self.state.floor_kw) + self.share(AT_CAP_WITHIN)
