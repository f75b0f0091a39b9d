"""When the router is reset."""

from dataclasses import dataclass, replace

from tiepoint_proto.events import Moment
from tiepoint_proto.station import Router


@dataclass(frozen=True)
class Outage:
    """A time in which the grid operator's link is down, with the last router reset in it."""

    since: Moment
    last_reset: Moment | None = None

    def reset_due_in_s(self, router: Router, now: Moment) -> float:
        if self.last_reset is None:
            return router.first_reset_after - now.seconds_since(self.since)
        return router.repeat_every - now.seconds_since(self.last_reset)

    def after_reset(self, now: Moment) -> "Outage":
        return replace(self, last_reset=now)


def after_link_change(outage: Outage | None, up: bool, moment: Moment) -> Outage | None:
    """An outage that is already running keeps its start."""
    if up:
        return None
    return outage or Outage(moment)
