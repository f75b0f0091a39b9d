"""Whether a replica is healthy, which means that it has a lease and that its stations are served.

There are two ways to ask, with one rule. `tiepoint health` reads the heartbeats from the bus, and costs a start of
Python. A container's health check reads the `HealthFile`, which takes only a shell.
"""

import logging
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from tiepoint.runtime.fleet.heartbeats import FLEET, SERVICES, Heartbeat

logger = logging.getLogger("replica")

HEALTHY = "healthy"
_GOOD_FOR_S = 5
_NOT_FOR_EACH_STATION = ("audit",)
"""A site's stations are recorded at the centre."""


def why_unhealthy(me: Heartbeat, others: Sequence[Heartbeat], stations: Collection[str] | None) -> str | None:
    """`others` are the service's other replicas. `stations` is the whole fleet, or None until that has been read."""
    if stations is None:
        return "the settings have not been read"
    if me.problems:
        name, problem = min(me.problems.items())
        return problem if name == FLEET else f"{name}: {problem}"
    if me.starting:
        return f"not ready for {_some_of(me.starting)}"
    if me.service in SERVICES and me.service not in _NOT_FOR_EACH_STATION:
        held = (each.ready | each.starting for each in others)
        if left_out := set(stations).difference(me.ready, *held):
            return f"no replica holds {_some_of(left_out)}"
    return None


def _some_of(stations: Collection[str]) -> str:
    first = min(stations).replace(FLEET, "the fleet")
    return first if len(stations) == 1 else f"{first} and {len(stations) - 1} more"


class HealthFile:
    """One line, rewritten at each renewal of the lease: until when the replica counts as healthy, and how it is.

    The time is the first figure of /proc/uptime, which a shell reads without starting a program, and which does not
    jump when the clock is set. An unhealthy replica writes 0. One that hangs or loses the bus lets its time run out.
    """

    def __init__(self, path: Path | None, uptime: Path = Path("/proc/uptime")) -> None:
        self._path, self._uptime = path, uptime
        self._has_failed = False

    @classmethod
    def from_environment(cls) -> "HealthFile":
        name = os.environ.get("TIEPOINT_HEALTH_FILE")
        return cls(Path(name) if name else None)

    def renewed(self, me: Heartbeat, others: Sequence[Heartbeat], stations: Collection[str] | None) -> None:
        """A file that cannot be written fails the check, and leaves the service running."""
        if not self._path:
            return
        reason = why_unhealthy(me, others, stations)
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            now_s = int(float(self._uptime.read_text().split()[0]))
            until_s = 0 if reason else now_s + _GOOD_FOR_S
            draft.write_text(f"{until_s} {' '.join((reason or HEALTHY).split())}\n", encoding="utf-8")
            draft.replace(self._path)
        except OSError as error:
            if not self._has_failed:
                logger.warning("TIEPOINT_HEALTH_FILE: cannot write %s: %s", self._path, error.strerror)
            self._has_failed = True
        else:
            self._has_failed = False
