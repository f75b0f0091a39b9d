"""Reads the record in the database. What a period costs does not depend on what else is stored."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from operator import itemgetter
from typing import cast

import msgspec

from tiepoint.audit.evidence.block import Block
from tiepoint.audit.evidence.chain import TABLES, Row
from tiepoint.audit.evidence.checkpoints import Checkpoint, Signed, origin
from tiepoint.audit.evidence.excerpt import BATCH, LEAD_IN, Question
from tiepoint.audit.store import database, packed
from tiepoint.audit.store.database import Connection
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.files.toml_file import choose

_NEAR = timedelta(days=1)
_OF_THE_PAST = (events.RecordInterrupted, events.SigningKeyChanged, events.CheckpointWitnessed)
_LOOKS_AHEAD = 2000
_NEVER = 2**62
_CHECKPOINTS_AT_ONCE = 360
_CHECKPOINTS = "SELECT body, signature FROM tiepoint.checkpoints WHERE station = $1 AND "


@dataclass
class StoredExcerpt:
    """An excerpt of the record that is read from the database."""

    connection: Connection
    station: str
    opening: Signed | None
    retention: Signed | None
    context: list[bytes]
    numbers: range
    spans: dict[Lane, range]
    near: datetime | None
    must_be_signed: bool

    def __post_init__(self) -> None:
        self.closing_number = self.numbers.stop - 1
        self.size = sum(map(len, self.spans.values()))

    async def checkpoints(self) -> AsyncIterator[list[Signed]]:
        for first in self.numbers[::_CHECKPOINTS_AT_ONCE]:
            stop = min(first + _CHECKPOINTS_AT_ONCE, self.numbers.stop)
            query = "SELECT number, body, signature FROM tiepoint.checkpoints WHERE station = $1"
            rows = await self.connection.fetch(f"{query} AND number >= $2 AND number < $3", self.station, first, stop)
            found = {number: Signed(body.encode(), signature) for number, body, signature in rows}
            if len(found) < stop - first:
                found |= await packed.checkpoints_in(self.connection, self.station, range(first, stop))
            yield [found[number] for number in sorted(found)]

    def rows(self, lane: Lane) -> AsyncIterator[list[Row] | Block]:
        if lane is Lane.SAMPLES:
            return _samples_of(self.connection, self.station, self.spans[lane], self.near)
        return rows_of(self.connection, self.station, lane, self.spans[lane], self.near)


async def stations(connection: Connection) -> list[str]:
    if not await database.applied_migrations(connection):
        raise BadInputError("this database holds no Tiepoint record")
    return [row[0] for row in await connection.fetch("SELECT station FROM tiepoint.stations ORDER BY 1")]


async def station_named(connection: Connection, typed: str) -> str:
    if not (known := await stations(connection)):
        raise BadInputError("nothing has been recorded yet")
    return typed if typed in known else choose(typed, known, "", "station")


async def rows_of(
    connection: Connection, station: str, lane: Lane, span: range, near: datetime | None = None
) -> AsyncIterator[list[Row]]:
    """Those that are not packed. It looks first around the time `near`, which spares a hypertable its other chunks."""
    select = f"SELECT n, convert_to(body, 'UTF8'), hash FROM tiepoint.{TABLES[lane]} WHERE station = $1"
    select += " AND n >= $2 AND n < $3"
    for first in span[::BATCH]:
        stop, rows = min(first + BATCH, span.stop), []
        if near:
            around = near - _NEAR, near + _NEAR
            rows = await connection.fetch(select + " AND at BETWEEN $4 AND $5", station, first, stop, *around)
        if len(rows) != stop - first:
            rows = await connection.fetch(select, station, first, stop)
        if rows:
            rows.sort(key=itemgetter(0))
            near = _time_of(rows[-1][1])
            yield cast(list[Row], rows)  # A record unpacks like the tuple, and copying costs a tenth of an audit.


async def _samples_of(
    connection: Connection, station: str, span: range, near: datetime | None
) -> AsyncIterator[list[Row] | Block]:
    """Rows and blocks as they come. Rows that are packed while it reads are found in their block."""
    n, block = span.start, None
    while n < span.stop:
        if block is None or block.last_n < n:
            block = await packed.block_from(connection, station, n)
        if block and block.first_n <= n:
            is_all_wanted = block.first_n == n and block.last_n < span.stop
            yield block if is_all_wanted else [row for row in block.rows() if n <= row[0] < span.stop]
            n = block.last_n + 1
            continue
        wanted = range(n, min(n + BATCH, block.first_n if block else _NEVER, span.stop))
        rows = [row async for batch in rows_of(connection, station, Lane.SAMPLES, wanted, near) for row in batch]
        if len(rows) < len(wanted):
            block = await packed.block_from(connection, station, n)
            if block and block.first_n < wanted.stop:
                continue
        if rows:
            near = _time_of(rows[-1][1])
            yield rows
        n = wanted.stop


async def latest_checkpoint(connection: Connection, station: str) -> tuple[Checkpoint, Signed | None]:
    signed = await _checkpoint(connection, station, "true ORDER BY number DESC")
    return _read(signed, station), signed


async def excerpt_for(connection: Connection, question: Question, *, must_be_signed: bool = False) -> StoredExcerpt:
    """From the last checkpoint before the period at which an audit can start, to the first after it."""
    station, start = question.station, question.start and question.start - LEAD_IN
    # First, so that a recorder which is running cannot add a checkpoint beyond the rows that are then found.
    last, latest = await latest_checkpoint(connection, station)
    wanted = {lane: await _positions(connection, station, lane, start, question.end) for lane in TABLES}

    if question.end:
        first, final = wanted[Lane.LOG]
        wanted[Lane.LOG] = first, await _with_what_follows(connection, station, final, question.end, must_be_signed)

    async def numbers(condition: str, order: str, ends: list[int], otherwise: int) -> list[int]:
        query = "SELECT number FROM tiepoint.checkpoints WHERE station = $1 AND {0} {1} $2 ORDER BY {0} {2}, number {2}"
        return [
            await connection.fetchval(query.format(table, condition, order) + " LIMIT 1", station, n) or otherwise
            for table, n in zip(TABLES.values(), ends, strict=True)
        ]

    before = min(await numbers("<", "DESC", [first for first, _ in wanted.values()], 0))
    after = max(await numbers(">=", "ASC", [final for _, final in wanted.values()], _NEVER))
    early_enough = "settled AND number <= $2 AND at <= $3 ORDER BY number DESC"
    opening = await _checkpoint(connection, station, early_enough, before, start) if start else None
    opened = _read(opening, station)
    closing = await _checkpoint(connection, station, "number = $2", max(opened.number, min(after, last.number)))
    closed = _read(closing, station)
    removed = last.samples_removed.n if last.samples_removed else 0
    spans = {}
    for lane, (_, final) in wanted.items():
        first = max(opened.head(lane).n, removed if lane is Lane.SAMPLES else 0) + 1
        spans[lane] = range(first, max(closed.head(lane).n, 0 if must_be_signed else final) + 1)
    context = await connection.fetch(
        "SELECT body FROM tiepoint.events WHERE station = $1 AND n = ANY($2) ORDER BY n",
        station,
        [mark.n for mark in opened.context.values()],
    )
    return StoredExcerpt(
        connection,
        station,
        opening,
        latest if removed > opened.samples.n else None,
        [row[0].encode() for row in context],
        range(opened.number + 1, closed.number + 1),
        spans,
        start,
        must_be_signed,
    )


async def power(
    connection: Connection, question: Question, every: timedelta
) -> list[tuple[datetime, float, float, float]]:
    """The lowest, mean and highest P in each interval. For charts: unlike the samples, it is not evidence."""
    rows = await connection.fetch(
        "SELECT date_bin($2, minute, '2000-01-01Z'), min(min_kw), sum(mean_kw * samples) / sum(samples), max(max_kw) "
        "FROM tiepoint.power_by_minute WHERE station = $1 AND minute >= coalesce($3::timestamptz, '-infinity') "
        "AND minute < coalesce($4::timestamptz, 'infinity') GROUP BY 1 ORDER BY 1",
        *(question.station, every, question.start, question.end),
    )
    return [(at, low, mean, high) for at, low, mean, high in rows]


async def _with_what_follows(connection: Connection, station: str, final: int, end: datetime, stamp: bool) -> int:
    """The last position of the log that speaks of a period: news that it was lost, or the `stamp` that covers it."""
    rows = await connection.fetch(
        "SELECT n, body FROM tiepoint.events WHERE station = $1 AND n > $2 AND n <= $3 AND kind = ANY($4) ORDER BY n",
        *(station, final, final + _LOOKS_AHEAD, [kind.kind() for kind in _OF_THE_PAST]),
    )
    stamps = 0
    for n, body in rows:
        with contextlib.suppress(msgspec.DecodeError):
            if isinstance(event := events.decode(body).event, events.CheckpointWitnessed):
                # The first may be of a checkpoint that was signed just before the end.
                final, stamps = n if stamp and stamps < 2 else final, stamps + 1
            elif event.since < end:
                final = n
    return final


async def _positions(
    connection: Connection, station: str, lane: Lane, start: datetime | None, end: datetime | None
) -> tuple[int, int]:
    """The first position in or after the period, and the last in or before it. A block counts as a whole.

    Rows are asked before blocks, so that one which is packed meanwhile is not missed.
    """
    source, has_blocks = f"FROM tiepoint.{TABLES[lane]} WHERE station = $1", lane is Lane.SAMPLES
    if start and end:
        # OFFSET keeps the planner from walking the whole chain in order of n, in the hope of an early match.
        query = f"SELECT min(n), max(n) FROM (SELECT n {source} AND at BETWEEN $2 AND $3 OFFSET 0) AS inside"
        inside = [n for n in (await connection.fetch(query, station, start, end))[0] if n]
        inside += await packed.positions_within(connection, station, start, end) if has_blocks else []
        if inside:
            return min(inside), max(inside)
    first = 0
    if start:
        row = await connection.fetchrow(f"SELECT at, n {source} AND at >= $2 ORDER BY at LIMIT 1", station, start)
        block = await packed.first_from(connection, station, start) if has_blocks else None
        _, first = min(((each[0], int(each[1])) for each in (row, block) if each), default=(start, _NEVER))
    if end:
        row = await connection.fetchrow(f"SELECT at, n {source} AND at <= $2 ORDER BY at DESC LIMIT 1", station, end)
        block = await packed.last_until(connection, station, end) if has_blocks else None
        return first, max(((each[0], int(each[1])) for each in (row, block) if each), default=(end, 0))[1]
    final = await connection.fetchval(f"SELECT max(n) {source}", station) or 0
    return first, max(final, await packed.last_n(connection, station) if has_blocks else 0)


async def _checkpoint(connection: Connection, station: str, condition: str, *values: object) -> Signed | None:
    row = await connection.fetchrow(f"{_CHECKPOINTS}{condition} LIMIT 1", station, *values)
    return Signed(row[0].encode(), row[1]) if row else None


def _read(signed: Signed | None, station: str) -> Checkpoint:
    try:
        return signed.read() if signed else origin(station)
    except msgspec.DecodeError as error:
        raise BadInputError(f"a checkpoint of {station} in the database is damaged: {error}") from None


class _Timed(msgspec.Struct):
    """An envelope, of which only the time is decoded."""

    at: datetime


def _time_of(body: bytes) -> datetime | None:
    try:
        at = msgspec.json.decode(body, type=_Timed).at
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    return at if 1 < at.year < 9999 else None


async def power_by_quarter(connection: Connection, station: str) -> list[tuple[datetime, float]]:
    """The meter's mean in each quarter of an hour, for at most the last two years of them."""
    rows = await connection.fetch(
        "SELECT date_bin('15 minutes', minute, 'epoch'), avg(mean_kw) FROM tiepoint.power_by_minute "
        "WHERE station = $1 GROUP BY 1 ORDER BY 1 DESC LIMIT 70080",
        station,
    )
    return [(at, kw) for at, kw in reversed(rows)]
