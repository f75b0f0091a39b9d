"""Holds the storage's own readings against the grid operator's set-point for it.

The set-point gives way to the storage's rating and state of charge, to the import limit, and to a limit at the meter,
under which the generation goes first and the storage may take up its excess.
"""

import math

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.judge.corridor import ANYTHING, Band, Corridor, Outside, Runs, Silences
from tiepoint.audit.judge.in_force import IMPORT, InForce, Values
from tiepoint_proto.vocabulary import OPERATOR, Signal

_POWER = f"{Signal.ACTIVE_POWER}:storage"
_OFF_BY = 0.03
"""Of the storage's rating, beyond the tolerance. Under a limit it is also of the plant's maximum."""
_TAPERS_OVER_S = 30.0
"""Storage may cut back once what is left of its charge, or of its room, would last no longer than this."""


class StorageWatch:
    """At the storage's terminals."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        self._in_force, self._tolerance = in_force, tolerance_percent / 100
        self._asked_kw: float | None = None
        self._corridor, self._runs = Corridor(), Runs()
        self._silences = Silences("the storage had a set-point, and there is no reading that could show it")

    @property
    def is_owed(self) -> bool:
        return self._asked_kw is not None

    @property
    def deviations(self) -> list[Span[Outside]]:
        return self._runs.lasting

    def doubts(self, end: Instant) -> list[Span[str]]:
        return [*self._silences.until(end, self._in_force.station.plant.stale_after_s), *self._runs.undecided()]

    def follow(self, now: Instant, counted_from: float) -> None:
        station, before, self._asked_kw = self._in_force.station, self._asked_kw, self._in_force.storage_kw
        due = counted_from + station.deadline_s
        if self._asked_kw is None:
            self._silences.no_longer_owed(now, station.plant.stale_after_s)
            self._runs.inside()
        elif before is None:
            self._corridor.allow(ANYTHING, now.t, due)
            self._silences.owed_from(now.plus(due - now.t))

    def read(self, now: Instant, values: Values) -> None:
        station, p_kw, band = self._in_force.station, values.get(_POWER), self._band(values)
        if p_kw is None or band is None:
            return
        self._silences.read(now, station.plant.stale_after_s)
        self._corridor.allow(band, now.t, now.t + station.deadline_s + station.plant.poll_every)
        if band.miss(p_kw) and (allowed := self._corridor.hull(now.t)).miss(p_kw):
            about = Outside("storage_power", OPERATOR, station.profile.clauses.get("storage", ""))
            self._runs.outside(now, allowed, p_kw, about, station.plant.poll_every)
        else:
            self._runs.inside()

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
