"""The host's clocks, and each station's own time."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tiepoint_proto.events import Moment


def _boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
    except OSError:
        # Without a shared name, this process's moments are compared with others' by time of day.
        return uuid.uuid4().hex[:8]


def _time_of_day() -> datetime:
    return datetime.now(UTC)


_BOOT = _boot()
_monotonic, _utc = time.monotonic, _time_of_day


def monotonic() -> float:
    return _monotonic()


def now() -> Moment:
    return Moment(_utc(), _BOOT, round(_monotonic(), 6))


@contextlib.contextmanager
def simulated(seconds: Callable[[], float], start: datetime, stepped_s: Callable[[], float] = float) -> Iterator[None]:
    """Within the block, this process's clocks show `seconds`, and that much after `start`, but for any steps."""
    global _monotonic, _utc
    before = _monotonic, _utc
    _monotonic, _utc = seconds, lambda: start + timedelta(seconds=seconds() + stepped_s())
    try:
        yield
    finally:
        _monotonic, _utc = before


class StationClock:
    """A station's time: the grid operator's last synchronisation plus monotonic time; until then, the host's time."""

    def __init__(self, host: Callable[[], Moment] = now) -> None:
        self.now = host
        self._synchronised: tuple[Moment, datetime] | None = None

    def synchronise(self, moment: Moment, station_time: datetime) -> None:
        if self._synchronised is None or moment.seconds_since(self._synchronised[0]) >= 0:
            self._synchronised = moment, station_time

    def time_at(self, moment: Moment) -> datetime:
        if self._synchronised is None:
            return moment.at
        then, station_time = self._synchronised
        return station_time + timedelta(seconds=moment.seconds_since(then))

    def age_s(self, moment: Moment) -> float:
        return self.now().seconds_since(moment)
