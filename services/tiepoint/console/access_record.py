"""Copies sign-ins and changes of tokens into the log of each station that the token reaches, where they are signed."""

from tiepoint.runtime.fleet.access import Access
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import AccessChanged
from tiepoint_proto.subjects import ANY


async def record_access(access: Access, log: StationLog) -> None:
    """What happened while no console held the station is copied when one does."""
    last, looked_at = await log.latest(AccessChanged), 0
    while True:
        news, looked_at = access.changes[looked_at:], len(access.changes)
        for token, change in news:
            # A stream that was lost counts from 1 again, so the time tells too.
            is_new = not last or change.position > last.event.position or change.changed_at > last.event.changed_at
            if is_new and {ANY, log.station} & set(token.stations):
                await log.post(change).stored
        if looked_at == len(access.changes):
            await access.changed.wait()
