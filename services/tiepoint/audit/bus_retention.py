"""Frees the bus of events that are stored and a week old. Each station's last of a kind stays: it is the snapshot."""

from datetime import datetime, timedelta

from tiepoint.runtime.bus import Bus
from tiepoint_proto import events
from tiepoint_proto.events import ARBITER_INPUTS, KINDS, Lane, TargetDecided
from tiepoint_proto.subjects import ANY_STATION, STREAMS, station_of, subject

KEEP = timedelta(days=7)


async def trim(bus: Bus, lane: Lane, stored_up_to: int, before: datetime) -> None:
    limit = min(stored_up_to + 1, await bus.first_since(lane, before))
    # In the order of KINDS, so that a received command goes before its answer does.
    for kind in (kind for kind in KINDS if kind.lane is lane):
        state = (await bus.info(lane, subjects_filter=subject(ANY_STATION, kind)))["state"]
        for name in state.get("subjects") or ():
            keep_from = limit
            if kind.snapshot and (last := await bus.last(name, lane)):
                keep_from = min(keep_from, last.seq)
            if kind in ARBITER_INPUTS:
                keep_from = min(keep_from, await _decided_up_to(bus, station_of(name)) + 1)
            if keep_from > 1:
                await bus.api(f"STREAM.PURGE.{STREAMS[lane]}", {"filter": name, "seq": keep_from})


async def _decided_up_to(bus: Bus, station: str) -> int:
    last = await bus.last(subject(station, TargetDecided))
    return int(events.decode(last.body).event.seen) if last else 0
