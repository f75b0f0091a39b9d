"""An inverter's output over time: how often it is renewed, how fast it moves, and since when it has been at rest."""

import math
from collections import deque

from tiepoint.devices.control.filters import RefreshTimer, Rest

REST_BAND, _FLICKER = 0.003, 0.0011
"""Of its rating."""
AT_REST_AFTER_S = 2.0


class Output:
    """The recent readings of one inverter's active power. It knows nothing of caps."""

    def __init__(self, refresh_s: float | None) -> None:
        self.refresh = RefreshTimer(refresh_s)
        self._stated_refresh_s = refresh_s
        self._latest_kw: deque[float] = deque(maxlen=2)
        self._flickers = False
        self.forget()

    def forget(self) -> None:
        """It has stopped, or does not tell. What comes later is not compared with what came before."""
        self.read_at = -math.inf
        self.rise_kw_s = 0.0
        self._p_kw: float | None = None
        self._rest = Rest()

    @property
    def at_rest_since(self) -> float:
        return self._rest.since

    @property
    def quiet_s(self) -> float:
        """A reading that stays the same for this long has been renewed meanwhile."""
        return self.refresh.period_s + AT_REST_AFTER_S

    def add(self, p_kw: float, at: float, rated_kw: float) -> None:
        p_kw = self._without_flicker(p_kw, _FLICKER * rated_kw)
        unchanged_s = at - self.refresh.changed_at
        if self.refresh.add(at, p_kw) and self._p_kw is not None:
            took_s = min(unchanged_s, max(self.refresh.period_s, at - self.read_at))
            self.rise_kw_s = (p_kw - self._p_kw) / took_s
        elif unchanged_s > self.refresh.period_s:
            self.rise_kw_s = 0
        self.read_at, self._p_kw = at, p_kw
        self._rest.add(at, p_kw, REST_BAND * rated_kw)

    def _without_flicker(self, p_kw: float, flicker_kw: float) -> float:
        """A stale value can go to and fro between two roundings. That would pass for a quick refresh."""
        is_small = self._p_kw is not None and 0 < abs(p_kw - self._p_kw) <= flicker_kw
        if is_small and p_kw in self._latest_kw and not self._flickers:
            self._flickers, self.refresh = True, RefreshTimer(self._stated_refresh_s)
        if p_kw not in self._latest_kw or self._latest_kw[-1] != p_kw:
            self._latest_kw.append(p_kw)
        return self._p_kw if is_small and self._flickers and self._p_kw is not None else p_kw
