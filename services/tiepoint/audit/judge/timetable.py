"""Follows the station's time through the record, to know which standing limits applied, claimed or not."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from tiepoint.audit.judge.in_force import Book
from tiepoint_proto.standing_limits import claims_at, unchanged_until


class Timetable:
    """Keeps `Book.by_the_clock` up to date. `t` is on the audit's own axis, which no step of a clock moves."""

    def __init__(self, book: Book, t: float, station_at: datetime) -> None:
        self._book = book
        self._t, self._station_at = t, station_at
        self._unchanged_until = station_at
        self.look_up()

    def look_up(self) -> bool:
        """Returns whether other limits apply than before."""
        station, before = self._book.station, self._book.by_the_clock
        self._book.by_the_clock = claims_at(station, self._station_at)
        self._unchanged_until = unchanged_until(station, self._station_at)
        return self._book.by_the_clock != before

    def changes_until(self, t: float, station_at: datetime | None) -> Iterator[float]:
        """Each instant at which a limit began or ended. Without `station_at`, that clock is taken to have run on."""
        if station_at is None:
            station_at = self._station_at + timedelta(seconds=t - self._t)
        may_have_changed = not self._station_at <= station_at < self._unchanged_until
        if may_have_changed and self._book.station.plant.time_zone:
            yield from self._run_on_to(t)
            self._t, self._station_at = t, station_at
            if self.look_up():
                yield t
        self._t, self._station_at = t, station_at

    def _run_on_to(self, t: float) -> Iterator[float]:
        """A limit begins on time also where nothing was recorded."""
        while True:
            next_t = self._t + (self._unchanged_until - self._station_at).total_seconds()
            if next_t > t:
                return
            self._t, self._station_at = next_t, self._unchanged_until
            if self.look_up():
                yield next_t
