"""What is done to the record now and then. Each chore has its own task and connection, so recording waits for none."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Mapping
from typing import NamedTuple

from tiepoint.audit.evidence.chain import Head
from tiepoint.audit.evidence.checkpoints import Key
from tiepoint.audit.store import database, packing, sealer
from tiepoint.audit.store.database import Connection
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane

logger = logging.getLogger("recorder")

MINUTE_S = 60.0
_GIVES_WAY = "SET lock_timeout = '1s'; SET idle_in_transaction_session_timeout = '60s'"
"""Whoever comes later queues behind one that waits for a lock, and that could be a recorder."""


class Chore(NamedTuple):
    """Work that is first done a minute after the start, and is tried again a minute after a failure."""

    name: str
    work: Callable[[Connection], Awaitable[object]]
    every_minutes: int = 1

    async def keep_doing(self, db_url: str) -> None:
        minutes, told = 1, None
        while True:
            await asyncio.sleep(minutes * MINUTE_S)
            try:
                async with database.connect(db_url) as connection:
                    await connection.execute(_GIVES_WAY)
                    await self.work(connection)
            except (BadInputError, *database.ERRORS) as error:
                pass_on_cancellation()
                if str(error) != told:
                    logger.warning("cannot %s: %s; trying again", self.name, str(error) or "no answer")
                minutes, told = 1, str(error)
            else:
                minutes, told = self.every_minutes, None


def pass_on_cancellation() -> None:
    """A failed rollback can take its place on the way up."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def sealing(key: Key, stations: Collection[str], heads: Mapping[Lane, Mapping[str, Head]]) -> Chore:
    """It signs the heads that the recorders worked out, and not what the database says of them."""

    async def seal(connection: Connection) -> None:
        for station in list(stations):
            if own := {lane: each[station] for lane, each in heads.items() if station in each}:
                await sealer.seal(connection, key, station, own)

    return Chore("sign the record", seal)


def packing_of(key: Key, stations: Collection[str]) -> Chore:
    """A block of each station in turn, so that one with years of rows holds up no other."""

    async def pack(connection: Connection) -> None:
        due = list(stations)
        while due:
            due = [each for each in due if each in stations and await packing.pack_what_is_due(connection, key, each)]

    return Chore("pack samples", pack)


def retention(key: Key) -> Chore:
    return Chore("remove old samples", lambda connection: sealer.remove_old_samples(connection, key), every_minutes=60)
