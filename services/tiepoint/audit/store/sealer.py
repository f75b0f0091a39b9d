"""Adds signed checkpoints to the record, and lets old samples go in a way that leaves it verifiable."""

import contextlib
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

import asyncpg
from msgspec.structs import replace

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.evidence.checkpoints import Key, Mark, Signed, sign
from tiepoint.audit.store import stored
from tiepoint.audit.store.database import Connection, append
from tiepoint.audit.store.recorder import head_of
from tiepoint_proto.events import Lane


async def seal(
    connection: Connection,
    key: Key,
    station: str,
    heads: Mapping[Lane, Head],
    *,
    removed: Mark | None = None,
) -> None:
    """Signs the chains as far as `heads`, if that says anything new. Of two sealers at once, one has no effect."""
    last, before = await stored.latest_checkpoint(connection, station)
    checkpoint = last
    log, samples = (max(last.head(lane), heads.get(lane, last.head(lane)), key=lambda head: head.n) for lane in TABLES)
    async for rows in stored.rows_of(connection, station, Lane.LOG, range(last.events.n + 1, log.n + 1), last.at):
        checkpoint = checkpoint.after(rows)
    if removed and removed.n > (last.samples_removed.n if last.samples_removed else 0):
        checkpoint = replace(checkpoint, samples_removed=removed)
    checkpoint = replace(checkpoint, events=Mark.of(log), samples=Mark.of(samples))
    if checkpoint != last:
        checkpoint = replace(checkpoint, number=last.number + 1, at=datetime.now(UTC))
        with contextlib.suppress(asyncpg.UniqueViolationError):
            await append(connection, "checkpoints", [as_row(sign(checkpoint, key, before))])


async def seal_all(connection: Connection, key: Key) -> None:
    for station in await stored.stations(connection):
        await seal_to_the_end(connection, key, station)


async def seal_to_the_end(connection: Connection, key: Key, station: str) -> None:
    await seal(connection, key, station, {lane: await head_of(connection, station, lane) for lane in TABLES})


async def remove_old_samples(connection: Connection, key: Key) -> None:
    """A checkpoint says first which samples go, so that their absence is not taken for tampering."""
    keep: timedelta | None = await connection.fetchval("SELECT keep_samples FROM tiepoint.retention")
    for station in await stored.stations(connection) if keep else ():
        # Only an unbroken run of old checkpoints, so that one made under a wrong clock releases nothing newer.
        row = await connection.fetchrow(
            "SELECT body, signature FROM tiepoint.checkpoints WHERE station = $1 AND number < coalesce(("
            "  SELECT number FROM tiepoint.checkpoints WHERE station = $1 AND at >= now() - $2::interval"
            "  AND samples >= (SELECT n FROM tiepoint.released WHERE station = $1) ORDER BY samples, number LIMIT 1"
            "), number + 1) ORDER BY number DESC LIMIT 1",
            *(station, keep),
        )
        if row:
            await seal(connection, key, station, {}, removed=Signed(row[0].encode(), row[1]).read().samples)
    await connection.execute("SELECT tiepoint.remove_released()")
    await connection.execute("SELECT tiepoint.drop_empty_chunks()")


def as_row(signed: Signed) -> tuple[object, ...]:
    checkpoint, (body, signature) = signed.read(), signed
    removed = checkpoint.samples_removed
    return (
        *(checkpoint.station, checkpoint.number, checkpoint.at, checkpoint.events.n, checkpoint.samples.n),
        *(removed.n if removed else 0, checkpoint.undecided is None, body.decode(), signature),
    )
