"""Follows the station's time through the record, to know which timed limits applied, claimed or not."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta

from tiepoint.audit.judge.in_force import InForce
from tiepoint_proto.events import Scheduled
from tiepoint_proto.standing_limits import claims_at, unchanged_until

_NEVER = datetime.max.replace(tzinfo=UTC)


class Timetable:
    """Keeps `InForce.by_the_clock` up to date. `t` is on the audit's own axis, which no step of a clock moves."""

    def __init__(self, in_force: InForce, t: float, station_at: datetime) -> None:
        self._in_force = in_force
        self._t, self._station_at = t, station_at
        self._unchanged_until = station_at
        self._waiting: list[Scheduled] = []
        self.is_needed = False
        self.look_up()

    def schedule(self, entries: Iterable[Scheduled]) -> None:
        """One that has begun is a command like any other."""
        self._waiting = [each for each in entries if not each.begun]
        self.look_up()

    def look_up(self) -> bool:
        """Returns whether other limits apply than before."""
        station, before, now = self._in_force.station, self._in_force.by_the_clock, self._station_at
        open_now = [each.command for each in self._waiting if each.start <= now < (each.command.until or _NEVER)]
        self._in_force.by_the_clock = [*claims_at(station, now), *open_now]
        edges = [at for each in self._waiting for at in (each.start, each.command.until) if at and at > now]
        self._unchanged_until = min([unchanged_until(station, now), *edges])
        self.is_needed = bool(station.plant.time_zone or self._waiting)
        return self._in_force.by_the_clock != before

    def changes_until(self, t: float, station_at: datetime | None) -> Iterator[float]:
        """Each instant at which a limit began or ended. Without `station_at`, that clock is taken to have run on."""
        if station_at is None:
            station_at = self._station_at + timedelta(seconds=t - self._t)
        may_have_changed = not self._station_at <= station_at < self._unchanged_until
        if may_have_changed and self.is_needed:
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
