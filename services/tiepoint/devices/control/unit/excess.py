"""Watches an inverter that is above its cap, to tell one that is on its way down from one that is stuck."""

import math

from tiepoint.devices.control.unit.caps import Caps
from tiepoint.devices.control.unit.curve import CLEAR_STEP, STUCK_AFTER_S, Curve

_RISEN_AGAIN_BY = 0.5
"""Of its rating: more than clouds commonly move one that ignores its cap."""
_LEAST_PATIENCE_S = 16.0
"""A cloud that came with a cut may have passed for a short delay."""


class Excess:
    """Since when an inverter has been above its cap. Its times are infinite while it is not."""

    def __init__(self) -> None:
        self.since = math.inf
        self._above_every_cap_since = math.inf
        self._lowest_kw, self._fell_at = math.inf, -math.inf

    def add(self, p_kw: float, at: float, curve: Curve, caps: Caps) -> None:
        if not curve.is_above(p_kw, caps.cap_kw):
            self.since = self._above_every_cap_since = self._lowest_kw = math.inf
            return
        self.since = min(self.since, at)
        if p_kw < self._lowest_kw - curve.share(CLEAR_STEP):
            self._lowest_kw, self._fell_at = p_kw, at
        elif p_kw > self._lowest_kw + curve.share(_RISEN_AGAIN_BY):
            self._lowest_kw = p_kw  # So that its next way down is seen as one.
        is_above_every_cap = curve.is_above(p_kw, caps.highest_kw)
        self._above_every_cap_since = min(self._above_every_cap_since, at) if is_above_every_cap else math.inf

    def is_stuck(self, at: float, delay_s: float, refresh_s: float) -> bool:
        is_coming_down = at - self._fell_at < refresh_s + STUCK_AFTER_S
        has_had_its_time = (
            at - self.since >= max(delay_s, _LEAST_PATIENCE_S) and at - self._above_every_cap_since >= STUCK_AFTER_S
        )
        return has_had_its_time and not is_coming_down
