"""Connects to the record, and brings its schema up to date."""

import contextlib
import logging
import re
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from importlib import resources
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import asyncpg

from tiepoint.runtime.sockets import why
from tiepoint.runtime.urls import with_password
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

logger = logging.getLogger("record")

ERRORS = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)
_MIGRATIONS = {file.name.removesuffix(".sql"): file for file in (resources.files(__package__) / "migrations").iterdir()}
_TIMESCALE = "timescale_"
_ONLY_ADD = ("0002_blocks",)
"""These change no table that was there, so a backup from before them can be loaded after them."""
_MIGRATION_LOCK = 0x7469_6570
BACKUP_LOCK = 1953064305
"""While it is shared, `tiepoint.drop_empty_chunks` does nothing."""
SHORTEST_RETENTION = timedelta(days=30)
_COLUMN_TYPES = {
    "events": "text int8 timestamptz text text text bytea",
    "samples": "text int8 timestamptz text text text bytea float8",
    "checkpoints": "text int8 timestamptz int8 int8 int8 bool text bytea",
    "set_aside": "timestamptz text bytea text",
}
_OWNS = "SELECT pg_has_role($1, nspowner, 'MEMBER') FROM pg_namespace WHERE nspname = 'tiepoint'"
_CHECKS_CHUNKS_SINCE = 2, 29, 1
_CHUNK_FUNCTIONS = (
    *("drop_chunk", "drop_osm_chunk", "freeze_chunk", "unfreeze_chunk", "create_chunk", "create_compressed_chunk"),
    *("attach_osm_table_chunk", "hypertable_osm_range_update", "lock_osm_chunk_dimension_slice"),
    "remove_dropped_chunk_metadata",
)
_OPEN_CHUNK_FUNCTIONS = """
    SELECT p.oid::regprocedure::text FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE nspname IN ('_timescaledb_functions', '_timescaledb_internal') AND proname = ANY($2::text[])
    AND has_function_privilege($1::text, p.oid, 'EXECUTE')
"""
_APPEND_ONLY = """
    REVOKE ALL ON ALL TABLES IN SCHEMA tiepoint FROM {role};
    GRANT USAGE ON SCHEMA tiepoint TO {role};
    GRANT SELECT ON ALL TABLES IN SCHEMA tiepoint TO {role};
    GRANT INSERT ON tiepoint.events, tiepoint.samples, tiepoint.checkpoints, tiepoint.stations, tiepoint.set_aside,
        tiepoint.positions TO {role};
    GRANT UPDATE ON tiepoint.positions TO {role};
    GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA tiepoint TO {role}
"""


@contextlib.asynccontextmanager
async def connect(url: str) -> AsyncIterator[Connection]:
    url = with_password(url)
    try:
        connection = await asyncpg.connect(url, timeout=5)
    except (*ERRORS, ValueError) as error:
        reason = why(error) if isinstance(error, OSError) else str(error)
        if isinstance(error, ValueError):
            raise BadInputError("the database URL must look like postgresql://USER:PASSWORD@HOST:PORT/NAME") from None
        raise BadInputError(
            f"cannot reach the database at {urlsplit(url).netloc.rpartition('@')[2]}: {reason}"
        ) from None
    try:
        yield connection
    finally:
        with contextlib.suppress(*ERRORS):
            await connection.close(timeout=1)


async def applied_migrations(connection: Connection) -> set[str]:
    if not await connection.fetchval("SELECT to_regclass('tiepoint.migrations')"):
        return set()
    applied = {row["name"] for row in await connection.fetch("SELECT name FROM tiepoint.migrations")}
    if unknown := applied - _MIGRATIONS.keys():
        raise BadInputError(f"the database was written by a newer Tiepoint ({min(unknown)}); upgrade this one")
    return applied


async def migrate(connection: Connection) -> list[str]:
    """Returns the migrations that it applied. Those for TimescaleDB wait until the extension is there."""
    timescale = await _has_timescale(connection)
    wanted = sorted(name for name in _MIGRATIONS if timescale or not name.startswith(_TIMESCALE))
    missing = set(wanted) - await applied_migrations(connection)
    try:
        return await _apply(connection, wanted) if missing else []
    except asyncpg.InsufficientPrivilegeError:
        if all(name.startswith(_TIMESCALE) for name in missing):
            return []
        raise BadInputError("this role may not change the schema; run `tiepoint migrate` as its owner") from None


def portable(migrations: set[str]) -> list[str]:
    """Those that shape the tables, with or without TimescaleDB."""
    return sorted(name for name in migrations if not name.startswith(_TIMESCALE))


async def migrate_to(connection: Connection, migrations: list[str]) -> None:
    """For a backup of the release that had these."""
    if unknown := set(migrations) - _MIGRATIONS.keys():
        raise BadInputError(f"the backup was written by a newer Tiepoint ({min(unknown)}); upgrade this one")
    if not set(portable(await applied_migrations(connection))) <= {*migrations, *_ONLY_ADD}:
        raise BadInputError("that database has a newer schema than the backup; give one that was never migrated")
    await _apply(connection, sorted(migrations))


async def append(connection: Connection, table: str, rows: Sequence[tuple[object, ...]]) -> None:
    """One statement for all the rows. Unlike COPY, that also works through PGlite, where TimescaleDB is tested."""
    if rows:
        arrays = ", ".join(f"${n}::{kind}[]" for n, kind in enumerate(_COLUMN_TYPES[table].split(), 1))
        insert = f"INSERT INTO tiepoint.{table} SELECT * FROM unnest({arrays})"
        await connection.execute(insert, *zip(*rows, strict=True))


async def allow_appending(connection: Connection, role: str, password: str | None = None) -> None:
    """Lets `role` read and add to the record, and no more. With a password, it is made if it is not there."""
    name, literal = (await connection.fetch("SELECT quote_ident($1), quote_literal($2::text)", role, password))[0]
    if not await connection.fetchval("SELECT 1 FROM pg_roles WHERE rolname = $1", role):
        if password is None:
            raise BadInputError(f"--writer: the database has no role {role!r}; create it first")
        await connection.execute(f"CREATE ROLE {name} LOGIN")
    if await connection.fetchval(_OWNS, role):
        raise BadInputError(f"--writer: {role!r} has the owner's rights, so it cannot be held to appending")
    if password:
        await connection.execute(f"ALTER ROLE {name} PASSWORD {literal}")
    await connection.execute(_APPEND_ONLY.format(role=name))
    await _guard_the_chunks(connection, role)


async def _guard_the_chunks(connection: Connection, role: str) -> None:
    """Before 2.29.1, TimescaleDB lets any role call its internal functions on any chunk."""
    for (function,) in await connection.fetch(_OPEN_CHUNK_FUNCTIONS, role, _CHUNK_FUNCTIONS):
        with contextlib.suppress(asyncpg.InsufficientPrivilegeError):
            await connection.execute(f"REVOKE ALL ON FUNCTION {function} FROM PUBLIC")
    if await connection.fetch(_OPEN_CHUNK_FUNCTIONS, role, _CHUNK_FUNCTIONS):
        version = await connection.fetchval("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'")
        if tuple(map(int, re.findall(r"\d+", version)[:3])) < _CHECKS_CHUNKS_SINCE:
            advice = "upgrade it to 2.29.1, or run this as a superuser"
            logger.warning("TimescaleDB %s still lets %s drop chunks of the record; %s", version, role, advice)


async def keep_samples(connection: Connection, keep: timedelta | None) -> None:
    if keep is not None and keep < SHORTEST_RETENTION:
        raise BadInputError(f"--keep-samples: give at least {SHORTEST_RETENTION.days}d")
    await connection.execute("UPDATE tiepoint.retention SET keep_samples = $1", keep)


async def shrink(connection: Connection) -> int:
    """Returns the bytes freed. A table keeps the room of its deleted rows, which is much after years of them."""
    size = "SELECT pg_database_size(current_database())"
    before = await connection.fetchval(size)
    await connection.execute("VACUUM FULL tiepoint.samples, tiepoint.checkpoints")
    return max(0, int(before - await connection.fetchval(size)))


async def _apply(connection: Connection, wanted: list[str]) -> list[str]:
    async with connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _MIGRATION_LOCK)
        await connection.execute(
            "CREATE SCHEMA IF NOT EXISTS tiepoint;"
            "CREATE TABLE IF NOT EXISTS tiepoint.migrations (name text PRIMARY KEY, at timestamptz DEFAULT now())"
        )
        applied = await applied_migrations(connection)
        due = [name for name in wanted if name not in applied]
        for name in due:
            await connection.execute(_MIGRATIONS[name].read_text(encoding="utf-8"))
            await connection.execute("INSERT INTO tiepoint.migrations (name) VALUES ($1)", name)
    return due


async def _has_timescale(connection: Connection) -> bool:
    """Turns the extension on where the server offers it and this role may."""
    available = await connection.fetchrow(
        "SELECT installed_version FROM pg_available_extensions WHERE name = 'timescaledb'"
    )
    if available and not available["installed_version"]:
        # A server that has the files but does not preload the library ends the connection instead of refusing.
        if "timescaledb" not in (await connection.fetchval(_PRELOADED) or ""):
            return False
        try:
            await connection.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
        except asyncpg.InsufficientPrivilegeError:
            return False
    return available is not None


_PRELOADED = "SELECT setting FROM pg_settings WHERE name = 'shared_preload_libraries'"
