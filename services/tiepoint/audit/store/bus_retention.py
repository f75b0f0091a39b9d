"""Frees the bus of events that are stored and a week old. Each station's last of a kind stays: it is the snapshot."""

from datetime import datetime
from typing import Any

import msgspec

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.events import ARBITER_INPUTS, KINDS, Envelope, Lane, TargetDecided
from tiepoint_proto.subjects import ANY, STREAMS, station_of, subject


async def trim(bus: Bus, lane: Lane, stored_up_to: int, before: datetime) -> None:
    limit = min(stored_up_to + 1, await bus.first_since(lane, before))
    # In the order of KINDS, so that a received command goes before its answer does.
    for kind in (kind for kind in KINDS if kind.lane is lane):
        state = (await bus.info(lane, subjects_filter=subject(ANY, kind)))["state"]
        for name in state.get("subjects") or ():
            keep_from = limit
            if kind.snapshot and (last := await bus.last(name, lane)):
                keep_from = min(keep_from, last.seq if _read(last) else 0)  # The one before is still the snapshot.
            if kind in ARBITER_INPUTS:
                decided = _read(await bus.last(subject(station_of(name), TargetDecided)))
                keep_from = min(keep_from, decided.event.seen + 1 if decided else 0)
            if keep_from > 1:
                await bus.api(f"STREAM.PURGE.{STREAMS[lane]}", {"filter": name, "seq": keep_from})


def _read(message: Message | None) -> Envelope[Any] | None:
    try:
        return events.decode(message.body) if message else None
    except msgspec.DecodeError:
        return None
