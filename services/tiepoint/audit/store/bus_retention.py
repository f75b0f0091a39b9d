"""Frees the bus of events that are stored and a week old, and holds the samples' stream to its bound in bytes.

Each station's last event of a kind stays either way: it is the snapshot. That is why the bound is not left to the
server, which would either discard the oldest message, whatever it is, or refuse the newest.
"""

import asyncio
import logging
from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any

import msgspec

from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.events import ARBITER_INPUTS, KINDS, Envelope, Event, Lane, TargetDecided
from tiepoint_proto.subjects import ANY, STREAMS, station_of, subject
from tiepoint_proto.wording import time_in_words

logger = logging.getLogger("bus")

_READINGS = (events.Sampled, events.MeasurementsReported, events.MeasurementsAcknowledged)
"""The only kinds that may go before they are recorded. An audit shows a time without readings as a gap."""
_LOOK_EVERY_S = 10


async def trim(
    bus: Bus, lane: Lane, stored_up_to: int, before: datetime, stations: Collection[str] | None = None
) -> None:
    """Of the `stations` whose events are stored that far, or of all."""
    limit = min(stored_up_to + 1, await bus.first_since(lane, before))
    # In the order of KINDS, so that a received command goes before its answer does.
    await _purge(bus, lane, (kind for kind in KINDS if kind.lane is lane), limit, stations)


async def keep_within_its_bound(bus: Bus) -> None:
    while True:
        await shed(bus, streams.most_bytes((await bus.info(Lane.SAMPLES))["config"]))
        await asyncio.sleep(_LOOK_EVERY_S)


async def shed(bus: Bus, most_bytes: int, down_to: float = 0.9) -> None:
    """If the samples' stream is larger, its oldest readings go, recorded or not, down to that share of the bound."""
    state = (await bus.info(Lane.SAMPLES))["state"]
    if state["bytes"] <= most_bytes:
        return
    # Old snapshots leave the start of the stream full of holes, so its first position says nothing.
    limit = state["last_seq"] + 1 - int(state["messages"] * down_to * most_bytes / state["bytes"])
    if await _purge(bus, Lane.SAMPLES, _READINGS, limit, None):
        kept = await bus.first_from(Lane.SAMPLES, limit)
        logger.warning(
            "the bus may hold %.0f MB of samples, so it has let go of the readings before %s. Any that were not "
            "recorded yet are a gap in the record",
            *(most_bytes / 1e6, time_in_words(kept.stored_at) if kept else "now"),
        )


async def _purge(
    bus: Bus, lane: Lane, kinds: Iterable[type[Event]], limit: int, stations: Collection[str] | None
) -> int:
    """Returns how many went, of those before the position `limit`."""
    purged = 0
    for kind in kinds:
        listing = await bus.info(lane, subjects_filter=subject(ANY, kind))
        names = [
            name for name in listing["state"].get("subjects") or () if stations is None or station_of(name) in stations
        ]
        keep_from = {name: await _needed_from(bus, kind, name, limit) for name in names}
        # One purge for a whole fleet costs the server a thirtieth of one for each station.
        common = min(keep_from.values(), default=0) if len(names) == listing["total"] else 0
        purges = {subject(ANY, kind): common} | {name: seq for name, seq in keep_from.items() if seq > common}
        for name, seq in purges.items():
            if seq > 1:
                purged += (await bus.api(f"STREAM.PURGE.{STREAMS[lane]}", {"filter": name, "seq": seq}))["purged"]
    return purged


async def _needed_from(bus: Bus, kind: type[Event], name: str, limit: int) -> int:
    """The first position that must stay on the subject `name`."""
    if kind.snapshot and (last := await bus.last(name, kind.lane)):
        limit = min(limit, last.seq if _read(last) else 0)  # The one before is still the snapshot.
    if kind in ARBITER_INPUTS:
        decided = _read(await bus.last(subject(station_of(name), TargetDecided)))
        limit = min(limit, decided.event.seen + 1 if decided else 0)
    return limit


def _read(message: Message | None) -> Envelope[Any] | None:
    try:
        return events.decode(message.body) if message else None
    except msgspec.DecodeError:
        return None
