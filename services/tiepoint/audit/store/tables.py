"""Whole tables out of the database and back in, in COPY's text format, which any later PostgreSQL reads."""

import contextlib
from collections.abc import AsyncIterator, Callable
from typing import IO, BinaryIO, cast

import msgspec

from tiepoint.audit.store import database
from tiepoint.audit.store.database import Connection
from tiepoint_proto.errors import BadInputError

Open = Callable[[str], IO[bytes]]

_TABLES = """
    SELECT table_name, array_agg(column_name::text ORDER BY ordinal_position)
    FROM information_schema.tables JOIN information_schema.columns USING (table_schema, table_name)
    WHERE table_schema = 'tiepoint' AND table_type = 'BASE TABLE' AND table_name <> 'migrations' GROUP BY 1
"""


class Contents(msgspec.Struct):
    """What a restore must know of the saved tables."""

    migrations: list[str]
    columns: dict[str, list[str]]


async def save(connection: Connection, open_table: Open) -> Contents:
    """As of one instant, while the audit goes on writing."""
    async with _keeping_chunks(connection), connection.transaction(isolation="repeatable_read", readonly=True):
        if not (migrations := await database.applied_migrations(connection)):
            raise BadInputError("that database holds no record")
        await connection.execute("SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres")
        contents = Contents(database.portable(migrations), {row[0]: row[1] for row in await connection.fetch(_TABLES)})
        for table in contents.columns:
            with open_table(table) as file:
                # A hypertable's own rows are in its chunks, which only a query sees.
                await connection.copy_from_query(f"SELECT * FROM tiepoint.{table}", output=cast(BinaryIO, file))
    return contents


@contextlib.asynccontextmanager
async def _keeping_chunks(connection: Connection) -> AsyncIterator[None]:
    """A snapshot keeps the rows that are deleted after it, but not a chunk that is dropped."""
    await connection.execute("SELECT pg_advisory_lock_shared($1)", database.BACKUP_LOCK)
    try:
        yield
    finally:
        with contextlib.suppress(*database.ERRORS):
            await connection.execute("SELECT pg_advisory_unlock_shared($1)", database.BACKUP_LOCK)


@contextlib.asynccontextmanager
async def loading(connection: Connection, contents: Contents, open_table: Open) -> AsyncIterator[None]:
    """Into the schema that they were saved from, which is then migrated. It is kept only if the block succeeds."""
    async with connection.transaction():
        await database.migrate_to(connection, contents.migrations)
        if await connection.fetchval("SELECT EXISTS (SELECT FROM tiepoint.stations)"):
            raise BadInputError("that database holds a record; a backup is restored only into a new one")
        await connection.execute("DELETE FROM tiepoint.retention; DELETE FROM tiepoint.positions")
        for table, columns in contents.columns.items():
            with open_table(table) as file:
                source = cast(BinaryIO, file)
                await connection.copy_to_table(table, source=source, columns=columns, schema_name="tiepoint")
        yield
    await database.migrate(connection)
