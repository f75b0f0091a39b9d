"""Holds the storage's own readings against the grid operator's set-point for it.

The set-point gives way to the storage's rating and state of charge, to the import limit, and to a limit at the meter,
under which the generation goes first and the storage may take up its excess.
"""

import math

from tiepoint.audit.evidence.axis import Instant
from tiepoint.audit.judge.corridor import Band, BandWatch, Outside
from tiepoint.audit.judge.in_force import IMPORT, InForce, Values
from tiepoint_proto.vocabulary import OPERATOR, Signal

_POWER = f"{Signal.ACTIVE_POWER}:storage"
_OFF_BY = 0.03
"""Of the storage's rating, beyond the tolerance. Under a limit it is also of the plant's maximum."""
_TAPERS_OVER_S = 30.0
"""Storage may cut back once what is left of its charge, or of its room, would last no longer than this."""


class StorageWatch(BandWatch):
    """At the storage's terminals."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        super().__init__(in_force, "the storage had a set-point, and there is no reading that could show it")
        self._tolerance = tolerance_percent / 100
        self._asked_kw: float | None = None

    def follow(self, now: Instant, counted_from: float) -> None:
        self._asked_kw = self._in_force.storage_kw
        self._owe(now, counted_from + self._in_force.station.deadline_s, is_owed=self._asked_kw is not None)

    def read(self, now: Instant, values: Values) -> None:
        p_kw, band = values.get(_POWER), self._band(values)
        if p_kw is not None and band is not None:
            clause = self._in_force.station.profile.clauses.get("storage", "")
            self._hold(now, band, p_kw, Outside("storage_power", OPERATOR, clause))

    def follows(self, values: Values) -> bool | None:
        """None where the reading does not tell."""
        p_kw, band = values.get(_POWER), self._band(values)
        return None if p_kw is None or band is None else not band.miss(p_kw)

    def _band(self, values: Values) -> Band | None:
        station, percent = self._in_force.station, values.get(Signal.STATE_OF_CHARGE)
        if self._asked_kw is None or percent is None:
            return None
        limits_kw = self._in_force.limits_by_part
        kw_per_percent = station.storage_kwh / 100 * 3600 / _TAPERS_OVER_S
        gives_kw = min(station.storage_kw, max(0.0, percent - station.storage.min_percent) * kw_per_percent)
        takes_kw = min(station.storage_kw, max(0.0, station.storage.max_percent - percent) * kw_per_percent)
        takes_kw = min(takes_kw, limits_kw.get(IMPORT, math.inf))
        low_kw, high_kw = min(self._asked_kw, gives_kw), max(self._asked_kw, -takes_kw)
        if (limit_kw := limits_kw.get(None)) is not None:
            room_kw = limit_kw - (values.get(Signal.GROSS_POWER) or 0) - _OFF_BY * station.plant.max_power_kw
            low_kw = min(low_kw, room_kw)
        if self._in_force.cut:
            low_kw, high_kw = min(low_kw, 0), max(high_kw, 0)
        return Band(low_kw, high_kw).widened((self._tolerance + _OFF_BY) * station.storage_kw)
