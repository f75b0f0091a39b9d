"""How one inverter answers its cap. Some `delay_s` after a cap is written, it makes

    min(what the weather allows, what its `Curve` gives for that cap).

The share-out needs three things of this model: the most that the unit may be making now (`exposure_kw`), the most that
it will make under what it was last told (`allotted_kw`), and whether it could use more (`wants_more`).
"""

import math
from typing import NamedTuple

from tiepoint.devices.control.unit.caps import Caps
from tiepoint.devices.control.unit.curve import (
    AT_CAP_WITHIN,
    CLEAR_STEP,
    LOWEST_GAIN,
    STUCK_AFTER_S,
    WELL_OVER,
    Curve,
    RestPoint,
)
from tiepoint.devices.control.unit.delay import DelayTimer
from tiepoint.devices.control.unit.excess import Excess
from tiepoint.devices.control.unit.output import AT_REST_AFTER_S, REST_BAND, Output
from tiepoint.devices.control.unit.probe import PROBE_STEP, Probe
from tiepoint.devices.process_image import InverterState

UNMEASURED_DELAY_S = 16.0
_STARTS_UP_WITHIN_S = 12.0
_LONG_AT_REST_S = 20.0
_WRITES_IN_RESERVE = 3


class _Test(NamedTuple):
    """What a step test holds a unit to."""

    output_kw: float
    cap_kw: float


class InverterModel:
    """One inverter's response to its cap, and what it was last told."""

    def __init__(self, state: InverterState, refresh_s: float | None = None, delay_s: float | None = None) -> None:
        """The two times are the station file's, where it states them."""
        self.curve, self.output = Curve(state), Output(refresh_s)
        self.probe = Probe(self.curve)
        self.told_kw: float | None = None
        self.assumed_delay_s = UNMEASURED_DELAY_S
        """Until its own has been measured."""
        self.weather_kw = math.inf
        """What it last made while below its cap, until it has made clearly more."""
        self._caps, self._excess, self._timer = Caps(self.curve.accepted_kw), Excess(), DelayTimer()
        self._stated_delay_s = delay_s
        self._test: _Test | None = None
        self._cap_when_rest_began_kw = self._caps.cap_kw
        self._p_at_the_last_cap_kw = 0.0
        self._now = self._below_its_cap_at = state.read_at
        self._raised_at = -math.inf
        """When it was last given more while its cap was holding it back."""
        self._untimed_until = -math.inf if state.cap_kw is None else state.read_at + UNMEASURED_DELAY_S
        """After a restart, a predecessor's last write may still be on its way."""

    @property
    def state(self) -> InverterState:
        return self.curve.state

    @property
    def measured_delay_s(self) -> float | None:
        """From a write to the first reading that shows it."""
        if self._stated_delay_s is not None:
            return self._stated_delay_s + self.output.refresh.period_s
        return self._timer.measured_s

    @property
    def delay_s(self) -> float:
        """The longest that this takes. A measurement may have come just before a refresh, so one is added."""
        known_s = self._timer.measured_s if self._stated_delay_s is None else self._stated_delay_s
        return self.assumed_delay_s if known_s is None else known_s + self.output.refresh.period_s

    @property
    def allotted_kw(self) -> float:
        """The most that it will make once it acts on what it was last told."""
        if self.told_kw is None:
            return self.curve.output_kw(self._caps.cap_kw)
        return self.curve.output_kw(self.curve.settable_kw(self.told_kw))

    @property
    def allowed_kw(self) -> float:
        """The same, within a limit from outside."""
        outside_kw = self.state.outside_kw
        return self.allotted_kw if outside_kw is None else min(self.allotted_kw, self.curve.output_kw(outside_kw))

    @property
    def exposure_kw(self) -> float:
        """The most that it may be making now, if the sky has just cleared."""
        state, curve = self.state, self.curve
        if not (state.controllable and curve.follows) or curve.may_ignore_its_cap:
            is_dark = state.p_kw is not None and state.p_kw <= 0 and state.controllable
            return state.rated_kw if state.running and not is_dark else max(state.p_kw or 0, 0)
        most_kw = curve.output_kw(self._caps.highest_kw)
        return state.p_kw if state.p_kw is not None and state.p_kw > most_kw + curve.share(AT_CAP_WITHIN) else most_kw

    @property
    def can_spare_writes(self) -> bool:
        """For what is no limit's demand: a test, or a little more output."""
        return self.state.writes_left is None or self.state.writes_left > _WRITES_IN_RESERVE

    @property
    def is_over(self) -> bool:
        return self._excess.since < math.inf

    @property
    def is_over_for_no_known_reason(self) -> bool:
        """Then its cap must stay as it is, to learn why. One that is found above a cap may just be on its way there."""
        was_found_there = self._caps.changed_at == -math.inf
        may_be_falling = self._excess.since == self.output.read_at or self.output.rise_kw_s < 0
        is_above_every_cap = self.curve.is_above(self.state.p_kw or 0, self._caps.highest_kw, WELL_OVER)
        is_explained = (self.is_responding and not is_above_every_cap) or (was_found_there and may_be_falling)
        return self.is_over and self.curve.follows and not is_explained

    @property
    def has_lost_its_cap(self) -> bool:
        """After a restart, some still show a limit that they no longer heed."""
        if self._excess.since >= self._now or self._now - self._caps.changed_at < self.delay_s:
            return False
        return self.output.rise_kw_s >= 0 and self.curve.is_above(self.state.p_kw or 0, self._caps.cap_kw, WELL_OVER)

    @property
    def is_at_its_cap(self) -> bool:
        """Whether the cap, and not the weather, is what holds it back."""
        state = self.state
        if state.p_kw is None or not state.running:
            return state.running and not state.reports_power
        allowed_kw = self.allowed_kw
        # No cut can show the gain of one that is at its floor, or within a step of it.
        is_at_the_bottom = allowed_kw - self.curve.step_kw <= self.curve.floor_kw
        least_kw = LOWEST_GAIN * allowed_kw if is_at_the_bottom else allowed_kw
        if self.curve.gain_is_unconfirmed:
            least_kw = min(least_kw, allowed_kw / self.curve.gain)
        return bool(state.levels_kw) or state.p_kw >= least_kw - self.curve.share(AT_CAP_WITHIN)

    @property
    def may_be_at_its_cap(self) -> bool:
        """It has long rested so near that a rounding which no register shows would explain the rest."""
        is_near = self.state.p_kw is not None and self.state.p_kw >= self.allowed_kw - self.curve.share(PROBE_STEP)
        return is_near and self._now - max(self.output.at_rest_since, self._caps.changed_at) > _LONG_AT_REST_S

    @property
    def at_its_cap_for_s(self) -> float:
        return self._now - self._below_its_cap_at

    @property
    def is_responding(self) -> bool:
        """Whether it may still be on its way up to a higher cap."""
        p_kw, output = self.state.p_kw, self.output
        if self._is_held_back(p_kw) and self.curve.is_above(self.allowed_kw, self._caps.cap_kw):
            return True  # The higher cap is yet to be written.
        may_be_starting_up = p_kw is not None and p_kw < self.curve.share(AT_CAP_WITHIN)
        needs_s = max(self.delay_s, _STARTS_UP_WITHIN_S * may_be_starting_up) + AT_REST_AFTER_S
        has_levelled_off = self._raised_at < output.at_rest_since < self._now - output.quiet_s
        return self._now - self._raised_at < needs_s and not has_levelled_off

    @property
    def wants_more(self) -> bool:
        return self.is_at_its_cap or self.is_responding

    @property
    def may_rest_short(self) -> bool:
        """Whether it is a little below its cap, at a level where its gain is not known."""
        return self.state.p_kw is not None and self.probe.is_called_for(self.state.p_kw, self._caps.cap_kw)

    @property
    def is_being_identified(self) -> bool:
        """Whether its cap must stay as it is, to learn why it falls short."""
        if not self.may_rest_short:
            return False
        point, changed_at = self.curve.last_point, self._caps.changed_at
        has_rested = point is not None and point.at > changed_at
        answered_at = changed_at + self.delay_s
        came_to_rest_at = min(max(answered_at, self.output.at_rest_since), answered_at + self.delay_s)
        return not has_rested and self._now - came_to_rest_at < self.output.quiet_s + AT_REST_AFTER_S

    def hold_for_a_test(self, output_kw: float | None) -> float:
        """Returns the most that it may be allotted meanwhile. None ends the test.

        The cap is worked out once. Were it to follow what is learnt during the test, the plant would not come to rest.
        """
        if output_kw is None:
            self._test = None
            return math.inf
        if self._test is None or self._test.output_kw != output_kw:
            self._test = _Test(output_kw, self.curve.cap_for(output_kw))
            self.probe.cap_kw = None
        return self.curve.output_kw(self._test.cap_kw)

    def observe(self, state: InverterState, now: float) -> None:
        before, self.curve.state = self.state, state
        if state.step_kw > max(before.step_kw, self.curve.share(CLEAR_STEP)):
            self.curve.allow_for_a_new_step(self._caps.cap_kw)
        if (cap_kw := self.curve.accepted_kw) != self._caps.cap_kw:
            self._note_a_new_cap(cap_kw, before, now)
        self._caps.expire(now - self._old_cap_acts_for_s)
        self.probe.expire(now)
        self._now = now
        if state.p_kw is None or not state.running:
            self._lose_sight()
        elif state.read_at > self.output.read_at:
            self._note_a_reading(state.p_kw, state.read_at)
        if self._test or not self.is_at_its_cap:
            self._below_its_cap_at = now
        self._note_the_weather()

    def _lose_sight(self) -> None:
        self.output.forget()
        self._timer.stop()
        self._excess, self.curve.last_point, self.probe.cap_kw = Excess(), None, None

    def _note_a_new_cap(self, cap_kw: float, before: InverterState, now: float) -> None:
        step_kw = cap_kw - self._caps.cap_kw
        if before.p_kw is not None and self._will_show_its_delay(cap_kw, before.p_kw):
            self._timer.start(self._now, before.p_kw, step_kw)
        elif abs(step_kw) > self.curve.share(CLEAR_STEP):
            self._timer.countermand(step_kw)
        is_on_its_way = self.is_responding and step_kw > self.curve.share(WELL_OVER)
        may_be_held_back = self._is_held_back(before.p_kw) or self.may_rest_short
        if step_kw > 0 and before.running and (may_be_held_back or is_on_its_way):
            self._raised_at = now
        self._caps.change(cap_kw, now)
        self._p_at_the_last_cap_kw = before.p_kw or 0

    def _will_show_its_delay(self, cap_kw: float, p_kw: float) -> bool:
        """Whether the next move of its output will be its answer to this new cap."""
        caps, curve, output = self._caps, self.curve, self.output
        has_answered_every_cut = not caps.earlier or (len(caps.earlier) == 1 and output.at_rest_since > caps.changed_at)
        has_answered_every_cut |= curve.is_below(p_kw, caps.cap_kw)
        has_answered_every_rise = self._now - self._raised_at > self.delay_s
        is_still = abs(output.rise_kw_s) <= curve.share(REST_BAND)
        has_answered_every_cut &= not curve.is_far_above(RestPoint(caps.cap_kw, p_kw, self._now))
        if not (has_answered_every_cut and has_answered_every_rise and is_still) or self._now < self._untimed_until:
            return False
        if cap_kw > caps.cap_kw:
            has_more_to_give = p_kw > 0 and self._is_held_back(p_kw) and self.weather_kw > cap_kw
            return has_more_to_give and cap_kw > caps.cap_kw + curve.share(PROBE_STEP)
        may_have_a_low_gain = self.may_rest_short and self._now - output.at_rest_since >= STUCK_AFTER_S
        lowest_kw = curve.output_kw(cap_kw) * (LOWEST_GAIN if may_have_a_low_gain else 1)
        return p_kw > lowest_kw + curve.share(CLEAR_STEP)

    def _note_a_reading(self, p_kw: float, at: float) -> None:
        caps, curve, output = self._caps, self.curve, self.output
        output.add(p_kw, at, self.state.rated_kw)
        if output.at_rest_since == at:
            self._cap_when_rest_began_kw = caps.cap_kw
        self._timer.see(p_kw, at, curve.share(CLEAR_STEP))
        if not self.state.controllable:
            return
        point, rested_s = RestPoint(caps.cap_kw, p_kw, at), at - output.at_rest_since
        if rested_s >= AT_REST_AFTER_S and curve.is_far_above(point):
            self._timer.reopen(p_kw, at)
        if at - caps.changed_at >= self.delay_s and rested_s >= output.quiet_s and not self.state.cap_is_awaited:
            if not self._may_be_under_its_previous_cap(point):
                self._learn_at_rest(point, rested_s)
            elif not self._timer.is_running:
                self._timer.start(caps.changed_at, p_kw, caps.cap_kw - caps.previous_kw)
        self._excess.add(p_kw, at, curve, caps)
        if self._excess.is_stuck(at, self.delay_s, output.refresh.period_s):
            curve.learn_while_stuck(point._replace(cap_kw=self._acting_cap_kw(p_kw, at)))
            self._excess.add(p_kw, at, curve, caps)

    def _acting_cap_kw(self, p_kw: float, at: float) -> float:
        """A rise that it has not answered yet says nothing of its gain."""
        caps = self._caps
        may_be_on_its_way = caps.previous_kw < caps.cap_kw and at - caps.changed_at < self.delay_s
        has_not_risen = p_kw <= self._p_at_the_last_cap_kw + self.curve.share(AT_CAP_WITHIN)
        is_near = self.curve.is_near(RestPoint(caps.previous_kw, p_kw, at))
        return caps.previous_kw if may_be_on_its_way and has_not_risen and is_near else caps.cap_kw

    def _learn_at_rest(self, point: RestPoint, rested_s: float) -> None:
        curve, before, step_before_kw = self.curve, self.curve.last_point, self.curve.step_kw
        curve.learn_at_rest(point, rested_s)
        if curve.step_kw != step_before_kw:
            self._excess = Excess()  # The rounding explains it.
        self.probe.at_rest(point, self._cap_when_rest_began_kw, self._caps.changed_at, may_begin=not self._test)
        if before and point.cap_kw < before.cap_kw <= curve.known_up_to_kw and curve.is_short(before):
            self.weather_kw = before.p_kw  # The lower cap has shown its gain, which does not explain that.

    def _may_be_under_its_previous_cap(self, point: RestPoint) -> bool:
        """Then its delay is longer than was measured, as when a cloud passed for its answer."""
        caps, curve = self._caps, self.curve
        if point.at - caps.changed_at >= UNMEASURED_DELAY_S or self._stated_delay_s is not None:
            return False
        return curve.is_just_at(point.p_kw, caps.previous_kw) and not curve.is_just_at(point.p_kw, caps.cap_kw)

    def _note_the_weather(self) -> None:
        p_kw = self.state.p_kw
        if p_kw is None or not self.state.running or p_kw > self.weather_kw + self.curve.share(PROBE_STEP):
            self.weather_kw = math.inf
            return
        is_below_its_cap = self.curve.is_short(RestPoint(self._caps.cap_kw, p_kw, self._now))
        a_cut_may_be_acting = self.is_at_its_cap and self.weather_kw < math.inf
        is_in_doubt = self.is_responding or self.may_rest_short or a_cut_may_be_acting
        if is_below_its_cap and not (is_in_doubt or self.state.levels_kw):
            self.weather_kw = p_kw

    def _is_held_back(self, p_kw: float | None) -> bool:
        """By the cap that it has accepted."""
        return p_kw is not None and self.state.running and not self.curve.is_below(p_kw, self._caps.cap_kw)

    @property
    def _old_cap_acts_for_s(self) -> float:
        """One that is asleep or stopped needs longer to start than to take a limit."""
        if not self.state.running:
            return AT_REST_AFTER_S
        return self.delay_s + AT_REST_AFTER_S * (self.state.p_kw is None)
