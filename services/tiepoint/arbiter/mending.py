"""Mends a log that has gone backwards, from a decision that a witness recalls. See `runtime.log.recall`."""

from msgspec.structs import replace

from tiepoint.arbiter.rules import Arbiter
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint_proto.events import ARBITER_INPUTS, CommandConfirmed, DecisionRecalled, RecordInterrupted, Standing
from tiepoint_proto.station import Station


def latest_to_mend(recalls: list[Stored[DecisionRecalled]], standing: Standing) -> DecisionRecalled | None:
    """The latest of the recalled decisions that `standing` has not been mended from."""
    found = None
    for stored in recalls:
        recalled = stored.event
        if standing.accounts_for(recalled.decided):
            continue
        if found is None or recalled.decided.seconds_since(found.decided) > 0:
            found = recalled
    return found


async def mend(station: Station, log: StationLog, recalled: DecisionRecalled) -> tuple[Standing, int]:
    """Returns what stands, and the event's position. It is posted again if a command has slipped in ahead of it."""
    posted = None
    position = await log.bus.head()
    while True:
        standing = await _standing_at(position, station, log, recalled)
        if standing == posted:
            return standing, position
        position = await log.post(RecordInterrupted("log_lost", recalled.decided.at, standing)).stored
        posted = standing


async def _standing_at(position: int, station: Station, log: StationLog, recalled: DecisionRecalled) -> Standing:
    """What the recalled decision had, with the later inputs that the log has up to `position`."""
    arbiter = Arbiter(station, replace(recalled.decision.standing, in_doubt=True, mended_from=recalled.decided))
    for command in recalled.undecided:
        arbiter = arbiter.after(CommandConfirmed(command, recalled.decided))
    for stored in await log.since(ARBITER_INPUTS, 0):
        was_not_seen = stored.seq > recalled.decision.seen and not recalled.undecided
        is_later = was_not_seen or stored.envelope.seconds_since(recalled.decided) > 0
        if is_later and stored.seq <= position and not isinstance(stored.event, RecordInterrupted):
            arbiter = arbiter.after(stored.event)
    return arbiter.standing
