"""Reaches the record of a `tiepoint up`, whether that is running or not."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator

from tiepoint.audit.evidence.checkpoints import load_key
from tiepoint.audit.store import database, sealer, stored, witness
from tiepoint.audit.store.database import Connection
from tiepoint.audit.store.follower import catch_up
from tiepoint.runtime.bus.connection import Bus
from tiepoint.stack import embedded
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError

logger = logging.getLogger("record")

_WRITER = "tiepoint_writer"
_DATABASE_STARTS_WITHIN_S = 60
_BUS_ANSWERS_WITHIN_S = 10


async def prepare(folder: DataFolder, owner_url: str) -> str:
    """Brings the embedded database up to date. Returns the URL of a role that can only append."""
    password = folder.secret("writer.password")
    try:
        async with _once_started(owner_url) as connection:
            await database.migrate(connection)
            await database.allow_appending(connection, _WRITER, password)
    except database.ERRORS as error:
        raise BadInputError(f"the database failed: {error or 'it does not answer'}") from None
    return f"postgresql://{_WRITER}:{password}@{owner_url.partition('@')[2]}"


@contextlib.asynccontextmanager
async def record_in(folder: DataFolder) -> AsyncIterator[Connection]:
    """With what was still only on the bus, and all of it signed. No service is started, so no plant is touched."""
    folder.check()
    if site := folder.servers().site:
        raise BadInputError(f"--data: the record of site {site.name} is in the central database; give --db")
    if not (folder.servers().db_url or (folder.path / "postgres").exists()):
        raise BadInputError(f"--data: nothing has been recorded in {folder.path} yet")
    async with embedded.servers_of(folder, database=True) as (nats_url, db_url), connect(folder, db_url) as connection:
        await database.migrate(connection)
        key = load_key(folder.signing_key)
        async with Bus(nats_url, "audit").running() as bus:
            try:
                await asyncio.wait_for(bus.head(), _BUS_ANSWERS_WITHIN_S)
            except TimeoutError:
                logger.warning("the bus does not answer, so events that are only there are left out")
            else:
                stations = await stored.stations(connection)
                await witness.recall_lost_decisions(connection, bus, stations, has_sites=False)
                await witness.tell_of_a_new_key(connection, bus, stations, key)
                await catch_up(connection, bus)
        await sealer.seal_all(connection, key)
        yield connection


def connect(folder: DataFolder, url: str) -> contextlib.AbstractAsyncContextManager[Connection]:
    return database.connect(url) if folder.servers().db_url else _once_started(url)


@contextlib.asynccontextmanager
async def _once_started(url: str) -> AsyncIterator[Connection]:
    """PostgreSQL listens before it has recovered from a crash."""
    async with contextlib.AsyncExitStack() as stack:
        for tries_left in reversed(range(20 * _DATABASE_STARTS_WITHIN_S)):
            try:
                connection = await stack.enter_async_context(database.connect(url))
                break
            except BadInputError:
                if not tries_left:
                    raise
                await asyncio.sleep(0.05)
        yield connection
