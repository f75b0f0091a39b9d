"""How a subcommand reaches the bus or the record: through --data, or through --nats or --db."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING

from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    from tiepoint.audit.store.database import Connection
    from tiepoint.runtime.bus.connection import Bus

_DONE_WITHIN_S = 120


def source(data: Path | None, url: str | None, flag: str = "db") -> tuple[Path | None, str | None]:
    """Keeps one of the two. A flag goes before a variable; of two variables, the folder sees everything."""
    if data and url and url == os.environ.get(f"TIEPOINT_{flag.upper()}"):
        return data, None
    if data and url and data == Path(os.environ.get("TIEPOINT_DATA", "")):
        return None, url
    if (data is None) == (url is None):
        raise BadInputError(f"give either --data DIR or --{flag} URL")
    return data, url


@contextlib.asynccontextmanager
async def bus_at(data: Path | None, url: str | None) -> AsyncIterator["Bus"]:
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.stack import embedded

    data, url = source(data, url, "nats")
    async with contextlib.AsyncExitStack() as stack:
        if data:
            url, _ = await stack.enter_async_context(embedded.servers_of(DataFolder(data), database=False))
        try:
            async with Bus(url or "", "cli").reached() as bus, asyncio.timeout(_DONE_WITHIN_S):
                yield bus
        except TimeoutError:
            raise BadInputError("the bus stopped answering, or this user may not do that; run it again") from None


@contextlib.asynccontextmanager
async def record_at(data: Path | None, url: str | None) -> AsyncIterator["Connection"]:
    from tiepoint.audit.store import database
    from tiepoint.stack.record import record_in

    data, url = source(data, url)
    try:
        connecting = record_in(DataFolder(data)) if data else database.connect(url or "")
        async with connecting as connection:
            yield connection
    except BrokenPipeError:
        raise
    except database.ERRORS as error:
        raise BadInputError(f"the database failed: {error or 'it does not answer'}") from None
