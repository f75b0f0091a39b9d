"""Each replica records its share of the stations. One of them also does what is done once for the whole fleet."""

import asyncio
import logging

from tiepoint.audit.answers import Answers
from tiepoint.audit.evidence.checkpoints import Key, load_key, public
from tiepoint.audit.recording import Recording
from tiepoint.audit.store import bus_retention, upkeep
from tiepoint.audit.store.follower import catch_up
from tiepoint.runtime.bus.calls import answering
from tiepoint.runtime.fleet.heartbeats import FLEET
from tiepoint.runtime.service import Context, Health, Service
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.subjects import ANY

__all__ = ["catch_up", "service"]

logger = logging.getLogger("recorder")


def service(context: Context) -> Service:
    if not context.db_url:
        raise BadInputError("the audit service needs a database: give --db or TIEPOINT_DB")
    key = load_key(context.signing_key) if context.signing_key else Key.generate()
    if context.signing_key:
        logger.info("checkpoints are signed by the key %s", public(key))
    else:
        logger.warning("without --signing-key, checkpoints are signed by a key that ends with this process")
    db_url = context.db_url
    recording = Recording([context.bus, *map(context.bus.at, context.sites)], db_url, key)

    async def hold(name: str, health: Health) -> None:
        async with asyncio.TaskGroup() as tasks:
            if name == FLEET:
                tasks.create_task(_serve_the_fleet(context, db_url, key))
            await recording.hold(name, health)

    return Service(shared=recording.run, for_the_fleet=hold, parts=recording.names)


async def _serve_the_fleet(context: Context, db_url: str, key: Key) -> None:
    async with answering(context.bus, "audit", ANY, Answers(db_url, key)), asyncio.TaskGroup() as tasks:
        tasks.create_task(upkeep.retention(key).keep_doing(db_url))
        tasks.create_task(bus_retention.keep_within_its_bound(context.bus))
        if context.time_stamper:
            from tiepoint.audit.stamper import Stamper

            tasks.create_task(Stamper(context.time_stamper, db_url, context.bus).run())
