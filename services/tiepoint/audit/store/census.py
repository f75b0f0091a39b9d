"""Which stations have events on a bus. The settings do not tell: they lack a site's stations, and removed ones."""

import asyncio
import time
from collections.abc import AsyncIterator

from tiepoint.audit.evidence.chain import TABLES
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, station_of

_COUNT_EVERY_S, _LIST_EVERY_S = 0.5, 60


def events_of(station: str) -> str:
    """The subject that matches every kind."""
    return f"tiepoint.{station}.{ANY}"


async def next_of(bus: Bus, lane: Lane, station: str, after: int) -> Message | None:
    return await anext(bus.all_on(events_of(station), lane, after), None)


async def stations_on(bus: Bus) -> set[str]:
    stations: set[str] = set()
    for lane in TABLES:
        listed, total = 0, 1
        while listed < total:
            page = await bus.info(lane, subjects_filter=events_of(ANY), offset=listed)
            subjects = page["state"].get("subjects") or ()
            stations.update(map(station_of, subjects))
            listed, total = listed + len(subjects), page["total"] if subjects else 0
    return stations - {ANY}


async def watch(bus: Bus) -> AsyncIterator[set[str]]:
    """A fleet's subjects are many, so they are listed only when their number changes, and once a minute."""
    counted, listed_at = None, 0.0
    while True:
        count = [(await bus.info(lane))["state"].get("num_subjects") for lane in TABLES]
        if count != counted or time.monotonic() - listed_at > _LIST_EVERY_S:
            counted, listed_at = count, time.monotonic()
            yield await stations_on(bus)
        await asyncio.sleep(_COUNT_EVERY_S)
