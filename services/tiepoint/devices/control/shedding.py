"""Switches a load off only once the inverters have made room for what it took. Pure: time is an argument."""

import math
from collections.abc import Collection, Mapping
from itertools import accumulate

_SLACK_KW = 0.5
_SEEN_WITHIN_S = 15.0
"""The room is kept for this long afterwards, until the regulator has seen that the load is gone."""


class Shedding:
    """Which loads are switched off, and since when."""

    def __init__(self, loads_kw: Mapping[str, float]) -> None:
        self._loads_kw = loads_kw
        self._shed_at: dict[str, float] = {}

    @property
    def shed(self) -> Collection[str]:
        return self._shed_at.keys()

    def covering(self, kw: float) -> list[str]:
        """As many loads as it takes, in the order of the station file."""
        before_kw = accumulate(self._loads_kw.values(), initial=0.0)
        return [name for name, shed_kw in zip(self._loads_kw, before_kw, strict=False) if shed_kw < kw - _SLACK_KW]

    def found_shed(self, name: str) -> None:
        """After a restart."""
        self._shed_at.setdefault(name, -math.inf)

    def room_kw(self, wanted: Collection[str], limit_kw: float | None, meter_kw: float | None, now: float) -> float:
        """How far under its limit the plant must stay. Without a meter the inverters count on no load anyway."""
        self._shed_at = {name: at for name, at in self._shed_at.items() if name in wanted}
        waiting = [name for name in wanted if name in self._loads_kw and name not in self._shed_at]
        rise_kw = sum(self._loads_kw[name] for name in waiting)
        if limit_kw is None or meter_kw is None or meter_kw + rise_kw <= max(limit_kw, 0):
            self._shed_at |= dict.fromkeys(waiting, now)
        recent = (name for name in wanted if now - self._shed_at.get(name, now) < _SEEN_WITHIN_S)
        return sum(self._loads_kw.get(name, 0) for name in recent)
