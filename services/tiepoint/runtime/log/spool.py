"""Samples on their way to the bus. While it is away they wait on disk, within a bound; what is dropped is a gap.

| A station is | Which means                   | A new sample                                    |
| ------------ | ----------------------------- | ----------------------------------------------- |
| idle         | none of its samples is unsent | starts a task that sends it, and skips the disk |
| sending      | its task is running           | joins the queue on disk, which the task empties |

Each sample is fenced on the position of the one before it, so a replica notices when another has stored samples for the
station meanwhile. It then drops those of its own that are older than the other's last, unless they are still fresh.
When the spool is full, the oldest sample of any station is dropped. A station's drops are counted in one
`SamplesDropped` event, which is stored before its next sample.
"""

import asyncio
import contextlib
import logging
import sqlite3
import uuid
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from tiepoint.runtime import observe
from tiepoint.runtime.bus.connection import Bus, Fence, FencedError
from tiepoint.runtime.clock import now
from tiepoint.runtime.log.local_database import FILE, open_database
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, Sampled, SamplesDropped
from tiepoint_proto.subjects import subject

logger = logging.getLogger("spool")

_FRESH_S = 5.0
_AT_THE_BACK = "NULL"
_AT_THE_FRONT = "(SELECT coalesce(min(n), 1) - 1 FROM samples)"
"""SQL for a sample's number in the queue."""
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS samples (n INTEGER PRIMARY KEY, station TEXT NOT NULL, body BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS samples_by_station ON samples (station, n);
    CREATE TABLE IF NOT EXISTS gaps (station TEXT PRIMARY KEY, body BLOB NOT NULL);
"""


class Spool:
    """A replica's store-and-forward buffer for the samples of all its stations."""

    def __init__(self, bus: Bus, folder: Path | None, most_bytes: float) -> None:
        """Without a `folder` they wait in memory."""
        self._bus, self._most_bytes = bus, most_bytes
        self._sending: dict[str, asyncio.Task[None]] = {}
        self._positions: dict[str, int] = {}
        try:
            self._open(folder)
        except (sqlite3.Error, msgspec.DecodeError) as error:
            logger.error("cannot use %s in %s (%s); samples wait in memory", FILE, folder, error)
            self._open(None)

    async def run(self) -> None:
        left_over = [station for (station,) in self._db.execute("SELECT DISTINCT station FROM samples")]
        for station in {*self._gaps, *left_over}:
            self._send(station, None)
        try:
            while True:
                observe.measure("spool.size", self._bytes)
                await asyncio.sleep(1)
        finally:
            if self._sending and self._bus.connected:
                await asyncio.wait(self._sending.values(), timeout=1)
            if sending := [task for task in self._sending.values() if task.cancel()]:
                await asyncio.wait(sending)

    def put(self, sample: Envelope[Sampled]) -> None:
        """The disk is touched only while an earlier sample of the station is still under way."""
        if sample.station not in self._sending:
            self._send(sample.station, sample)
        else:
            self._keep(sample, _AT_THE_BACK)

    def _keep(self, sample: Envelope[Sampled], place: str) -> None:
        body = events.encode(sample)
        try:
            self._db.execute(f"INSERT INTO samples VALUES ({place}, ?, ?)", (sample.station, body))
        except sqlite3.Error as error:
            self._drop(sample, f"the spool failed: {error}")
            return
        self._bytes += len(body)
        while self._bytes > self._most_bytes and (oldest := self._take("")):
            self._drop(oldest, "the spool was full")

    def _open(self, folder: Path | None) -> None:
        self._db = open_database(folder, _SCHEMA)
        self._bytes: int = self._db.execute("SELECT coalesce(sum(length(body)), 0) FROM samples").fetchone()[0]
        self._gaps = {station: events.decode(body) for station, body in self._db.execute("SELECT * FROM gaps")}

    def _send(self, station: str, sample: Envelope[Sampled] | None) -> None:
        async def send(sample: Envelope[Sampled] | None) -> None:
            try:
                while True:
                    sample = sample or self._take(station)
                    if not sample and station not in self._gaps:
                        return
                    await self._report_gap(station)
                    if sample:
                        sample = await self._store(sample)
            finally:
                del self._sending[station]
                if sample:
                    self._keep(sample, _AT_THE_FRONT)

        if station not in self._sending:
            self._sending[station] = asyncio.create_task(send(sample))

    async def _store(self, sample: Envelope[Sampled]) -> Envelope[Sampled] | None:
        """Returns the sample to try next. An audit reads samples in their order, so none may follow a later one."""
        station, place = sample.station, subject(sample.station, Sampled)
        with contextlib.suppress(FencedError):
            fence = Fence(place, self._positions.get(station, 0))
            self._positions[station] = await self._bus.store(place, events.encode(sample), sample.id, fence)
            return None
        last = await self._bus.last(place, Lane.SAMPLES)
        self._positions[station] = last.seq if last else 0
        waiting: Envelope[Sampled] | None = sample
        with contextlib.suppress(msgspec.DecodeError):
            latest = events.decode(last.body if last else b"")
            while waiting and _is_superseded(waiting, latest):
                self._drop(waiting, "another replica has stored later ones")
                waiting = self._take(station)
        return waiting

    async def _report_gap(self, station: str) -> None:
        if gap := self._gaps.pop(station, None):
            logger.warning("%d samples of %s were dropped: %s", gap.event.count, station, gap.event.reason)
            await self._bus.store(subject(station, SamplesDropped), events.encode(gap), gap.id)
            with contextlib.suppress(sqlite3.Error):
                self._db.execute("DELETE FROM gaps WHERE body = ?", (events.encode(gap),))

    def _take(self, station: str) -> Envelope[Any] | None:
        """The station's oldest, or with "" the oldest of all."""
        where, values = ("WHERE station = ?", [station]) if station else ("", [])
        with contextlib.suppress(sqlite3.Error, msgspec.DecodeError):
            oldest = f"SELECT n, body FROM samples {where} ORDER BY n LIMIT 1"
            if self._bytes and (row := self._db.execute(oldest, values).fetchone()):
                self._db.execute("DELETE FROM samples WHERE n = ?", row[:1])
                self._bytes -= len(row[1])
                return events.decode(row[1])
        return None

    def _drop(self, sample: Envelope[Any], reason: str) -> None:
        before = self._gaps.get(sample.station)
        count, since = (before.event.count, before.event.since) if before else (0, sample.moment)
        gap = replace(sample, id=uuid.uuid4().hex, event=SamplesDropped(count + 1, since, reason))
        self._gaps[sample.station] = gap
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("REPLACE INTO gaps VALUES (?, ?)", (sample.station, events.encode(gap)))


def _is_superseded(sample: Envelope[Sampled], last_stored: Envelope[Any]) -> bool:
    """Whether it is older than the last one on the bus, and no longer fresh."""
    return last_stored.seconds_since(sample) > 0 and now().seconds_since(sample) > _FRESH_S
