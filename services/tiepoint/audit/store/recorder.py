"""Stores batches from the bus exactly once: rows and position move in one transaction."""

from datetime import datetime
from typing import Any, NamedTuple

import asyncpg
import msgspec

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.store.database import Connection, append
from tiepoint.audit.store.stored import latest_checkpoint
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import station_of


class OvertakenError(Exception):
    """Another recorder has stored these events."""


class _Signals(msgspec.Struct):
    """The one signal of a sample that has a column of its own."""

    active_power: float | None = None


class _Event(msgspec.Struct):
    """As much of an event as the columns need."""

    kind: str
    signals: _Signals | None = None


class _Header(msgspec.Struct):
    """Only what indexes an event, so that one from a later release is recorded too."""

    id: str
    station: str
    at: datetime
    event: _Event


class _Parsed(NamedTuple):
    """One message from the bus, ready to be a row."""

    header: _Header
    body: bytes
    text: str

    @property
    def identity(self) -> tuple[str, datetime, str]:
        return self.header.station, self.header.at, self.header.id


_read_header = msgspec.json.Decoder(_Header).decode


class Recorder:
    """Appends one stream to the database. After any error, make a new one: it may be ahead of the database."""

    def __init__(self, connection: Connection, lane: Lane, stream: str, heads: dict[str, Head]) -> None:
        """The recorders of one lane share `heads`, since a station can move from one bus to another."""
        self._connection, self._lane, self._stream = connection, lane, stream
        self._table = TABLES[lane]
        self.heads = heads
        self.position = 0

    async def open(self) -> int:
        await self._connection.execute(
            "INSERT INTO tiepoint.positions VALUES ($1, 0) ON CONFLICT DO NOTHING", self._stream
        )
        self.position = await self._connection.fetchval(
            "SELECT seq FROM tiepoint.positions WHERE stream = $1", self._stream
        )
        return int(self.position)

    async def go_back(self, position: int) -> None:
        """What it then meets again is recognised, and not stored twice."""
        move = "UPDATE tiepoint.positions SET seq = $3 WHERE stream = $1 AND seq = $2 RETURNING true"
        if not await self._connection.fetchval(move, self._stream, self.position, position):
            raise OvertakenError
        self.position = position

    async def store(self, batch: list[Message]) -> list[str]:
        """Returns the subjects of messages that were set aside."""
        parsed, aside = [], []
        for message in batch:
            try:
                parsed.append(_parse(message))
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                aside.append((message.stored_at, message.subject, message.body, ascii(str(error))))
        try:
            await self._write(parsed, aside, batch[-1].seq)
        except asyncpg.UniqueViolationError:
            # The bus recognises a repeated publish only for a while. It is rare, so it is not looked for beforehand.
            await self._write(await self._unseen(parsed), aside, batch[-1].seq)
        return [subject for _, subject, _, _ in aside]

    async def _write(self, parsed: list[_Parsed], aside: list[tuple[Any, ...]], position: int) -> None:
        connection = self._connection
        async with connection.transaction():
            # A recorder that stands still in here must not keep its successor from the position's row.
            await connection.execute("SET LOCAL idle_in_transaction_session_timeout = '5s'")
            move = "UPDATE tiepoint.positions SET seq = $3 WHERE stream = $1 AND seq = $2 RETURNING seq"
            if not await connection.fetchval(move, self._stream, self.position, position):
                raise OvertakenError
            heads = {name: await self._head(name) for name in {each.header.station for each in parsed}}
            rows = []
            for header, body, text in parsed:
                head = heads[header.station] = heads[header.station].after(body)
                row = header.station, head.n, header.at, header.id, header.event.kind, text, head.hash
                signals = header.event.signals
                rows.append(row if self._lane is Lane.LOG else (*row, signals.active_power if signals else None))
            await append(connection, self._table, rows)
            await append(connection, "set_aside", aside)
        self.heads |= heads
        self.position = position

    async def _head(self, station: str) -> Head:
        if station in self.heads:
            return self.heads[station]
        await self._connection.execute("INSERT INTO tiepoint.stations VALUES ($1) ON CONFLICT DO NOTHING", station)
        return await head_of(self._connection, station, self._lane)

    async def _unseen(self, parsed: list[_Parsed]) -> list[_Parsed]:
        rows = await self._connection.fetch(
            f"SELECT station, at, id FROM tiepoint.{self._table} "
            "JOIN unnest($1::text[], $2::timestamptz[], $3::text[]) AS new (station, at, id) USING (station, at, id)",
            *zip(*(each.identity for each in parsed), strict=True),
        )
        stored = {tuple(row) for row in rows}
        return list({each.identity: each for each in parsed if each.identity not in stored}.values())


async def head_of(connection: Connection, station: str, lane: Lane) -> Head:
    """The last row's, unless rows are gone from the end: then the chain goes on from what was last signed."""
    last = f"SELECT n, hash FROM tiepoint.{TABLES[lane]} WHERE station = $1 ORDER BY n DESC LIMIT 1"
    row, (checkpoint, _) = await connection.fetchrow(last, station), await latest_checkpoint(connection, station)
    head = checkpoint.head(lane)
    return Head(row["n"], row["hash"]) if row and row["n"] > head.n else head


def _parse(message: Message) -> _Parsed:
    header = _read_header(message.body)
    if header.station != station_of(message.subject):
        raise ValueError("its station is not that of its subject")
    if header.at.tzinfo is None or not (header.id + header.event.kind).isprintable() or len(header.id) > 64:
        raise ValueError("its id, kind or time is not well formed")
    if b"\n" in message.body or b"\r" in message.body:
        raise ValueError("it is not on one line")
    return _Parsed(header, message.body, message.body.decode())
