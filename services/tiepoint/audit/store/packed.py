"""Reads what has been packed: the blocks of samples, and the checkpoints between their ends."""

import contextlib
from collections.abc import Collection
from datetime import datetime

import msgspec

from tiepoint.audit.evidence.block import Block
from tiepoint.audit.evidence.checkpoints import Signed
from tiepoint.audit.evidence.runs import Run
from tiepoint.audit.store.database import Connection

Identity = tuple[str, datetime, str]
"""An event's station, time and id."""

_BLOCKS = f"SELECT {', '.join(Block.__struct_fields__)} FROM tiepoint.blocks WHERE station = $1"


class _Identified(msgspec.Struct):
    """An envelope, of which only the identity is decoded."""

    at: datetime
    id: str


async def block_from(connection: Connection, station: str, n: int) -> Block | None:
    """The one that holds this position, or else the next."""
    row = await connection.fetchrow(f"{_BLOCKS} AND last_n >= $2 ORDER BY last_n LIMIT 1", station, n)
    return Block(*row) if row else None


async def last_n(connection: Connection, station: str) -> int:
    return int(await connection.fetchval("SELECT max(last_n) FROM tiepoint.blocks WHERE station = $1", station) or 0)


async def checkpoints_in(connection: Connection, station: str, numbers: range) -> dict[int, Signed]:
    rows = await connection.fetch(
        "SELECT first_number, bodies, signatures FROM tiepoint.packed_checkpoints WHERE station = $1 "
        "AND last_number >= $2 AND last_number <= coalesce(("
        "  SELECT min(last_number) FROM tiepoint.packed_checkpoints WHERE station = $1 AND last_number >= $3), $3)",
        *(station, numbers.start, numbers.stop),
    )
    return {
        number: Signed(body.encode(), signature)
        for first, bodies, signatures in rows
        for number, (body, signature) in enumerate(zip(bodies, signatures, strict=False), first)
        if number in numbers
    }


async def positions_within(connection: Connection, station: str, start: datetime, end: datetime) -> list[int]:
    """The start of the first block that has a sample in the period, and the end of the last. Empty without any."""
    overlapping = await connection.fetch(
        "SELECT first_n, last_n, first_at >= $2 OR last_at <= $3 AS has_an_end_in_it FROM tiepoint.blocks "
        "WHERE station = $1 AND last_at >= $2 AND first_at <= $3",
        *(station, start, end),
    )
    # One sample with a wrong time makes a block span years, so one that spans the whole period is looked into.
    found = [
        (first, last)
        for first, last, has_an_end_in_it in overlapping
        if has_an_end_in_it or _has_a_sample_in(await block_from(connection, station, last), start, end)
    ]
    return [min(found)[0], max(found)[1]] if found else []


async def first_from(connection: Connection, station: str, start: datetime) -> tuple[datetime, int] | None:
    """The block that ends soonest after that time: when it does, and its first position."""
    query = "SELECT last_at, first_n FROM tiepoint.blocks WHERE station = $1 AND last_at >= $2 ORDER BY 1 LIMIT 1"
    row = await connection.fetchrow(query, station, start)
    return (row[0], row[1]) if row else None


async def last_until(connection: Connection, station: str, end: datetime) -> tuple[datetime, int] | None:
    """The block that starts latest before that time: when it does, and its last position."""
    query = "SELECT first_at, last_n FROM tiepoint.blocks WHERE station = $1 AND first_at <= $2 ORDER BY 1 DESC LIMIT 1"
    row = await connection.fetchrow(query, station, end)
    return (row[0], row[1]) if row else None


async def among_the_packed(connection: Connection, identities: Collection[Identity]) -> set[Identity]:
    """Those that a block holds, where no unique index sees them."""
    periods: dict[str, tuple[datetime, datetime]] = {}
    for station, at, _ in identities:
        earliest, latest = periods.get(station, (at, at))
        periods[station] = min(earliest, at), max(latest, at)
    if not periods:
        return set()
    overlapping = await connection.fetch(
        "SELECT station, last_n FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[]) "
        "AS new (station, earliest, latest), LATERAL (SELECT last_n FROM tiepoint.blocks AS old "
        "WHERE old.station = new.station AND last_at >= earliest AND first_at <= latest OFFSET 0) AS overlapping",
        *(list(periods), *zip(*periods.values(), strict=True)),
    )
    found: set[Identity] = set()
    for station, n in overlapping:
        if block := await block_from(connection, station, n):
            found |= _identities_in(block, *periods[station]).intersection(identities)
    return found


def _identities_in(block: Block, start: datetime, end: datetime) -> set[Identity]:
    """At least those in the period. A block that spans it only by one wrong time is not spelt out."""
    found = set()
    for body in [body for _, body, _ in block.rows()] if _has_a_sample_in(block, start, end) else block.kept:
        with contextlib.suppress(msgspec.DecodeError):
            event = msgspec.json.decode(body, type=_Identified)
            found.add((block.station, event.at, event.id))
    return found


def _has_a_sample_in(block: Block | None, start: datetime, end: datetime) -> bool:
    """A block that cannot be read may have, and the audit is to say that it is damaged."""
    try:
        parts = block.parts() if block else None
    except (ValueError, LookupError):
        return True
    runs = [part for part in parts or () if isinstance(part, Run)]
    first_s, last_s = start.timestamp() - 0.001, end.timestamp() + 0.001
    return not runs or any(((run.at_s >= first_s) & (run.at_s <= last_s)).any() for run in runs)
