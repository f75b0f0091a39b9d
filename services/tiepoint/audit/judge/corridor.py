"""What the watches of a moving demand share: a band, and the runs of readings outside it.

Such a demand moves with P, the voltage or the frequency. The plant has its deadline for each such move, so a reading
may lie anywhere in the *corridor*: the hull of the bands that were demanded within the last deadline.
"""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from tiepoint.audit.evidence.axis import Instant, PlacedRun, Span
from tiepoint.audit.findings import Deviation, Quantity
from tiepoint.audit.judge.in_force import InForce

_LASTS_S = 5.0
"""A loop is allowed that long to answer a disturbance. A run outside also ends only after that long inside."""


class Band(NamedTuple):
    """The lowest and the highest value that is allowed."""

    low: float
    high: float

    def miss(self, value: float) -> float:
        """How far the value is outside."""
        return max(self.low - value, value - self.high, 0)

    def widened(self, by: float) -> "Band":
        return Band(self.low - by, self.high + by)


ANYTHING = Band(-math.inf, math.inf)


class Corridor:
    """Bands, each allowed until some time."""

    def __init__(self) -> None:
        self._bands: deque[tuple[float, Band]] = deque()

    def allow(self, band: Band, t: float, until: float) -> None:
        while self._bands and self._bands[0][0] < t:
            self._bands.popleft()
        self._bands.append((until, band))

    def hull(self, t: float) -> Band:
        bands = [band for until, band in self._bands if until >= t]
        return hull_of(bands) if bands else ANYTHING


def hull_of(bands: Collection[Band]) -> Band:
    """The narrowest band that holds them all."""
    return Band(min(band.low for band in bands), max(band.high for band in bands))


@dataclass
class Outside:
    """A run of readings outside the corridor, with the worst of them."""

    quantity: Quantity
    set_by: str
    clause: str
    owed: float = 0
    found: float = 0
    outside_s: float = 0

    def as_deviation(self, span: "Span[Outside]") -> Deviation:
        owed, found = round(self.owed, 1), round(self.found, 1)
        return Deviation(*span.times, self.quantity, owed, found, self.set_by, self.clause)


class Runs:
    """Collects the readings outside a corridor. Coming back for a moment does not end a run."""

    def __init__(self) -> None:
        self._runs: list[Span[Outside]] = []
        self._last_outside_t: float | None = None

    @property
    def lasting(self) -> list[Span[Outside]]:
        return [run for run in self._runs if run.value.outside_s >= _LASTS_S]

    def undecided(self) -> list[Span[str]]:
        """A run that has begun in earnest, and that the period cuts short."""
        last = self._runs[-1] if self._runs and self._last_outside_t else None
        if last is None or last.start == last.end or last.value.outside_s >= _LASTS_S:
            return []
        return [Span(last.start, last.end, "the plant was outside what it owed when the period ended")]

    def hold(self, now: Instant, value: float, band: Band, corridor: Corridor, about: Outside, poll_s: float) -> None:
        """A reading is outside if it misses both the present band and the corridor."""
        if band.miss(value) and (allowed := corridor.hull(now.t)).miss(value):
            self.outside(now, allowed, value, about, poll_s)
        else:
            self.inside()

    def inside(self) -> None:
        self._last_outside_t = None

    def outside(self, now: Instant, band: Band, value: float, about: Outside, poll_s: float) -> None:
        goes_on = self._runs and now.t - self._runs[-1].end.t <= _LASTS_S + poll_s
        if not goes_on:
            if self._runs and self._runs[-1].value.outside_s < _LASTS_S:
                self._runs.pop()
            self._runs.append(Span(now, now, about))
        run = self._runs[-1]
        run.value.outside_s += now.t - self._last_outside_t if goes_on and self._last_outside_t else poll_s
        run.end, self._last_outside_t = now, now.t
        if band.miss(value) > abs(run.value.found - run.value.owed):
            run.value.owed, run.value.found = min(max(value, band.low), band.high), value


class Silences:
    """The stretches in which something was owed, and no reading tells of it."""

    def __init__(self, why: str) -> None:
        self._why = why
        self._found: list[Span[str]] = []
        self._since: Instant | None = None
        """The last reading, or when it came due. None while nothing is owed."""

    def owed_from(self, due: Instant) -> None:
        self._since = self._since or due

    def read(self, now: Instant, longest_s: float) -> None:
        if self._since and now.t > self._since.t:
            if now.t - self._since.t > longest_s:
                self._found.append(Span(self._since, now, self._why))
            self._since = now

    def pass_over(self, run: PlacedRun, longest_s: float) -> None:
        """Readings with no silence between them."""
        self.read(run.first(1).end, longest_s)
        self.read(run.end, math.inf)

    def no_longer_owed(self, now: Instant, longest_s: float) -> None:
        self.read(now, longest_s)
        self._since = None

    def until(self, end: Instant, longest_s: float) -> list[Span[str]]:
        self.read(end, longest_s)
        return self._found


class BandWatch:
    """A watch of one quantity that must lie in a band for as long as something is demanded of it."""

    def __init__(self, in_force: InForce, if_silent: str) -> None:
        """`if_silent` is the doubt for a time without readings."""
        self._in_force = in_force
        self._corridor, self._runs, self._silences = Corridor(), Runs(), Silences(if_silent)
        self.is_owed = False

    @property
    def deviations(self) -> list[Span[Outside]]:
        return self._runs.lasting

    def doubts(self, end: Instant) -> list[Span[str]]:
        return [*self._silences.until(end, self._in_force.station.plant.stale_after_s), *self._runs.undecided()]

    def pass_over(self, run: PlacedRun) -> None:
        """In place of reading each of these, which are all in order."""
        self._silences.pass_over(run, self._in_force.station.plant.stale_after_s)
        self._runs.inside()

    def _owe(self, now: Instant, due: float, *, is_owed: bool) -> None:
        """Until a first demand is `due`, anything is allowed."""
        was_owed, self.is_owed = self.is_owed, is_owed
        if not is_owed:
            self._silences.no_longer_owed(now, self._in_force.station.plant.stale_after_s)
            self._runs.inside()
        elif not was_owed:
            self._corridor.allow(ANYTHING, now.t, due)
            self._silences.owed_from(now.plus(due - now.t))

    def _hold(self, now: Instant, band: Band, value: float, about: Outside) -> None:
        """Holds a reading against the band, and against those of the last deadline."""
        station = self._in_force.station
        self._silences.read(now, station.plant.stale_after_s)
        self._corridor.allow(band, now.t, now.t + station.deadline_s + station.plant.poll_every)
        self._runs.hold(now, value, band, self._corridor, about, station.plant.poll_every)
