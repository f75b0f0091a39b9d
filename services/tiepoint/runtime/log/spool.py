"""Samples on their way to the bus. While it is away they wait on disk, within a bound; what is dropped is a gap."""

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
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, Sampled, SamplesDropped
from tiepoint_proto.subjects import subject

logger = logging.getLogger("spool")

FILE = "spool-1.sqlite"
_FRESH_S = 5.0
_SCHEMA = """
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS samples (n INTEGER PRIMARY KEY, station TEXT NOT NULL, body BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS samples_by_station ON samples (station, n);
    CREATE TABLE IF NOT EXISTS gaps (station TEXT PRIMARY KEY, body BLOB NOT NULL);
"""


class Spool:
    def __init__(self, bus: Bus, folder: Path | None, most_bytes: float) -> None:
        """Without a `folder` they wait in memory."""
        self._bus, self._most_bytes = bus, most_bytes
        self._sending: dict[str, asyncio.Task[None]] = {}
        self._positions: dict[str, int] = {}
        try:
            self._open(folder / FILE if folder else ":memory:")
        except (sqlite3.Error, msgspec.DecodeError) as error:
            logger.error("cannot use %s in %s (%s); samples wait in memory", FILE, folder, error)
            self._open(":memory:")

    async def run(self) -> None:
        for station in {*self._gaps, *(row[0] for row in self._db.execute("SELECT DISTINCT station FROM samples"))}:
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
            self._keep(sample, "NULL")

    def _keep(self, sample: Envelope[Sampled], place: str) -> None:
        """`place` is SQL for its number. NULL puts it last."""
        body = events.encode(sample)
        try:
            self._db.execute(f"INSERT INTO samples VALUES ({place}, ?, ?)", (sample.station, body))
        except sqlite3.Error as error:
            self._drop(sample, f"the spool failed: {error}")
            return
        self._bytes += len(body)
        while self._bytes > self._most_bytes and (oldest := self._take("")):
            self._drop(oldest, "the spool was full")

    def _open(self, place: Path | str) -> None:
        self._db = sqlite3.connect(place, isolation_level=None)
        self._db.executescript(_SCHEMA)
        self._bytes: int = self._db.execute("SELECT coalesce(sum(length(body)), 0) FROM samples").fetchone()[0]
        self._gaps = {station: events.decode(body) for station, body in self._db.execute("SELECT * FROM gaps")}

    def _send(self, station: str, sample: Envelope[Sampled] | None) -> None:
        async def send(sample: Envelope[Sampled] | None) -> None:
            try:
                while sample or (sample := self._take(station)) or station in self._gaps:
                    await self._report_gap(station)
                    sample = sample and await self._store(sample)
            finally:
                del self._sending[station]
                if sample:
                    self._keep(sample, "(SELECT coalesce(min(n), 1) - 1 FROM samples)")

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
            while waiting and latest.seconds_since(waiting) > 0 and now().seconds_since(waiting) > _FRESH_S:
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
        gap = self._gaps[sample.station] = replace(
            sample, id=uuid.uuid4().hex, event=SamplesDropped(count + 1, since, reason)
        )
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("REPLACE INTO gaps VALUES (?, ?)", (sample.station, events.encode(gap)))
