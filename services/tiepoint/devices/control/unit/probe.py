"""Finds out why an inverter rests a little short of its cap.

Its cap is lowered a little, and held there. If the output stays where it was, it is the weather. If it goes down too,
the `Curve` has the second point that it needs for the unit's gain. One that was found not to follow, and now rests
near its cap, is probed in the same way, and so is one that has rested well above its cap under only one cap.
"""

import math

from tiepoint.devices.control.unit.curve import AT_CAP_WITHIN, LOWEST_GAIN, STEP_LASTS_S, WELL_OVER, Curve, RestPoint

PROBE_STEP = 0.015
"""Of the unit's rating."""
_WAITS_FOR_IT_TO_FOLLOW_S = 20.0
_MOST_IN_A_ROW, _TRIES_AGAIN_AFTER_S = 3, 300.0


class Probe:
    """A small cut of one inverter's cap, made to identify it."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve
        self.cap_kw: float | None = None
        """What it is to be held to, while it is probed."""
        self._began_at = -math.inf
        self._unsettled = 0
        self._weather_kw = self._weather_cap_kw = math.inf
        """An output at which the weather has been shown to hold it, and the lowest cap under which it stayed there."""

    def is_called_for(self, p_kw: float, cap_kw: float) -> bool:
        curve = self._curve
        if not curve.known_up_to_kw < cap_kw < curve.state.rated_kw or curve.state.levels_kw or not curve.follows:
            return False
        if cap_kw - max(curve.share(PROBE_STEP), curve.step_kw) <= curve.floor_kw:
            return False
        a_cut_may_be_acting = cap_kw < self._weather_cap_kw and p_kw < self._weather_kw - curve.share(AT_CAP_WITHIN)
        is_the_weather = abs(p_kw - self._weather_kw) <= curve.share(WELL_OVER) and not a_cut_may_be_acting
        return not is_the_weather and p_kw >= LOWEST_GAIN * cap_kw and curve.is_below(p_kw, cap_kw)

    def expire(self, now: float) -> None:
        if now - self._began_at > STEP_LASTS_S:
            self.cap_kw = None

    def at_rest(self, point: RestPoint, first_cap_kw: float, cap_changed_at: float, *, may_begin: bool) -> None:
        """Ends a probe that has had its effect, or begins one. The unit came to this rest under `first_cap_kw`."""
        curve = self._curve
        has_ignored_a_change = abs(point.cap_kw - first_cap_kw) >= curve.share(2 * AT_CAP_WITHIN)
        if has_ignored_a_change and point.p_kw < curve.output_kw(min(point.cap_kw, first_cap_kw)):
            self._weather_kw, self._weather_cap_kw = point.p_kw, min(point.cap_kw, first_cap_kw)
        if cap_changed_at >= self._began_at:
            self.cap_kw = None
        may_follow_again = not curve.follows and curve.is_near(point) and point.cap_kw > curve.share(PROBE_STEP)
        is_above_in_doubt = curve.may_ignore_its_cap and point.p_kw > curve.share(2 * PROBE_STEP)
        if not (self.is_called_for(point.p_kw, point.cap_kw) or may_follow_again or is_above_in_doubt):
            self._unsettled = 0 if curve.follows else self._unsettled
            return
        if may_follow_again and point.at - cap_changed_at < _WAITS_FOR_IT_TO_FOLLOW_S:
            return
        may_try = self._unsettled < _MOST_IN_A_ROW or point.at - self._began_at > _TRIES_AGAIN_AFTER_S
        if self.cap_kw is None and may_try and may_begin and curve.state.writes_left != 0:
            holding_cap_kw = min(point.cap_kw, point.p_kw / curve.gain) if is_above_in_doubt else point.cap_kw
            self.cap_kw = holding_cap_kw - max(curve.share(PROBE_STEP), curve.step_kw)
            self._began_at, self._unsettled = point.at, self._unsettled + 1
