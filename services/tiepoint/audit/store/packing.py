"""Replaces each hour of a station's samples by a block, once they are signed and found to be whole.

A *stretch* runs from one checkpoint to a later one. Its rows must hash to what the later one signs. If they do not,
they stay rows, so that the damage can still be located, and packing goes on behind them.
"""

import asyncio
import functools
import logging
from datetime import UTC, datetime, timedelta

import asyncpg
import msgspec

from tiepoint.audit.evidence import block as blocks
from tiepoint.audit.evidence.chain import Head, Row
from tiepoint.audit.evidence.checkpoints import Checkpoint, Key, Signed, origin, public
from tiepoint.audit.store import stored
from tiepoint.audit.store.database import Connection
from tiepoint_proto.events import Lane

logger = logging.getLogger("recorder")

SAMPLES_IN_A_BLOCK = 3600
_PACKED_AFTER = timedelta(minutes=10)
"""What is asked for soon after it happened is then found by the minute, and not by the block."""
_IDLE_AFTER = timedelta(days=1)
"""A station that has recorded nothing for this long has its last samples packed, however few."""
_CHECKPOINTS = "SELECT number, samples, body, signature FROM tiepoint.checkpoints WHERE station = $1"
_PACKED_UP_TO = (
    "SELECT greatest((SELECT max(last_n) FROM tiepoint.blocks WHERE station = $1), n) "
    "FROM tiepoint.released WHERE station = $1"
)


class _NotWholeError(Exception):
    """The rows of a stretch are not those that were signed."""


async def pack_what_is_due(connection: Connection, key: Key, station: str, now: datetime | None = None) -> int:
    """Packs at most one stretch. Returns how many."""
    start_n = await connection.fetchval(_PACKED_UP_TO, station) or 0
    while closing := await _closing(connection, station, start_n, now or datetime.now(UTC)):
        try:
            async with connection.transaction():
                # A replica that is handing the station over may be at it too.
                if not await connection.fetchval("SELECT pg_try_advisory_xact_lock(1, hashtext($1))", station):
                    return 0
                if await connection.fetchval(_PACKED_UP_TO, station) > start_n:
                    return 0
                await _pack(connection, key, await _opening(connection, station, start_n), _signed(closing))
        except (_NotWholeError, msgspec.DecodeError, asyncpg.DataError):
            _tell_once(station, start_n + 1, closing["samples"])
            start_n = closing["samples"]
        else:
            return 1
    return 0


async def _closing(connection: Connection, station: str, start_n: int, now: datetime) -> asyncpg.Record | None:
    full = f"{_CHECKPOINTS} AND samples >= $2 AND at < $3 ORDER BY samples, number LIMIT 1"
    if row := await connection.fetchrow(full, station, start_n + SAMPLES_IN_A_BLOCK, now - _PACKED_AFTER):
        return row
    latest = "SELECT max(number) FROM tiepoint.checkpoints WHERE station = $1"
    idle = f"{_CHECKPOINTS} AND number = ({latest}) AND samples > $2 AND at < $3"
    return await connection.fetchrow(idle, station, start_n, now - _IDLE_AFTER)


async def _opening(connection: Connection, station: str, start_n: int) -> Checkpoint:
    if not start_n:
        return origin(station)
    row = await connection.fetchrow(
        f"{_CHECKPOINTS} AND samples >= $2 ORDER BY samples, number LIMIT 1", station, start_n
    )
    assert row  # The closing checkpoint is one.
    return _signed(row).read()


async def _pack(connection: Connection, key: Key, opening: Checkpoint, signed: Signed) -> None:
    """After an outage, a week can lie between two checkpoints. Such a stretch makes many blocks."""
    closing, station, head = signed.read(), opening.station, opening.samples.head
    if not signed.is_by(closing.key) or closing.station != station or closing.samples.n <= head.n:
        raise _NotWholeError
    while left := closing.samples.n - head.n:
        size = left if left < 2 * SAMPLES_IN_A_BLOCK else SAMPLES_IN_A_BLOCK
        span = range(head.n + 1, head.n + 1 + size)
        rows = [
            row async for batch in stored.rows_of(connection, station, Lane.SAMPLES, span, closing.at) for row in batch
        ]
        if len(rows) != size:
            raise _NotWholeError
        hash_before, head = head.hash, _head_after(head, rows)
        block = await asyncio.to_thread(blocks.pack, station, hash_before, rows)
        # Only what this key has signed itself is known not to be the work of someone who can write to the database.
        await put(connection, block.sealed_by(key) if closing.key == public(key) else block)
    if head != closing.samples.head:
        raise _NotWholeError
    between = opening.number + 1, closing.number - 1
    await connection.execute("SELECT tiepoint.pack_checkpoints($1, $2, $3)", station, *between)


async def put(connection: Connection, block: blocks.Block) -> None:
    """In place of its rows. The database compares the two, and adds the kept events itself."""
    await connection.execute(
        "SELECT tiepoint.pack_samples($1, $2, $3, $4, $5, $6, $7, $8, $9)",
        *(block.station, block.first_n, block.last_n, block.hash_before),
        *(block.boots, block.layouts, block.fields, block.series, block.seal),
    )


def _head_after(head: Head, rows: list[Row]) -> Head:
    for n, body, stated in rows:
        head = head.after(body)
        if head != (n, stated):
            raise _NotWholeError
    return head


def _signed(row: asyncpg.Record) -> Signed:
    return Signed(row["body"].encode(), row["signature"])


@functools.lru_cache(maxsize=1000)
def _tell_once(station: str, first: int, last: int) -> None:
    logger.error(
        "samples %d to %d of %s do not match their checkpoint or their block, and stay rows", first, last, station
    )
