"""Follows the streams of the bus and of each site into the database, over one connection."""

import asyncio
import contextlib
import logging
from datetime import UTC, datetime
from itertools import product

from tiepoint.audit.answers import Answers
from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.evidence.checkpoints import Key, load_key, public
from tiepoint.audit.store import bus_retention, database, sealer, witness
from tiepoint.audit.store.database import Connection
from tiepoint.audit.store.recorder import OvertakenError, Recorder
from tiepoint.runtime.bus.calls import answering
from tiepoint.runtime.bus.connection import Bus, BusLostError
from tiepoint.runtime.fleet.heartbeats import FLEET
from tiepoint.runtime.log.recall import KEPT_ON_THE_BUS
from tiepoint.runtime.replicas.station_runner import leaves
from tiepoint.runtime.service import Context, Health, Service
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, STREAMS, station_of

logger = logging.getLogger("recorder")

_GATHER_S = 0.2
"""A pause between small batches, so that a fleet's samples share transactions."""
_FULL_BATCH = 100
_STORE_WITHIN_S = 60
_SEAL_EVERY_S = 60
_TRIM_EVERY_S = 3600
_LAST_WORDS_S = 2


def service(context: Context) -> Service:
    if not context.db_url:
        raise BadInputError("the audit service needs a database: give --db or TIEPOINT_DB")
    key = load_key(context.signing_key) if context.signing_key else Key.generate()
    if context.signing_key:
        logger.info("checkpoints are signed by the key %s", public(key))
    else:
        logger.warning("without --signing-key, checkpoints are signed by a key that ends with this process")
    buses, url = [context.bus, *map(context.bus.at, context.sites)], context.db_url

    async def work(health: Health) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(Recording(buses, url, key, health).run())
            if context.time_stamper:
                from tiepoint.audit.stamper import Stamper

                tasks.create_task(Stamper(context.time_stamper, url, context.bus).run())

    return Service(for_the_fleet=work)


class Recording:
    """The work of the one audit replica that records."""

    def __init__(self, buses: list[Bus], db_url: str, key: Key, health: Health) -> None:
        """The first bus is this process's own, and the others are its sites'."""
        self._buses, self._db_url, self._key, self._health = buses, db_url, key, health
        self._turn = asyncio.Lock()

    async def run(self) -> None:
        try:
            async with answering(self._buses[0], "audit", ANY, Answers(self._db_url, self._key)):
                await self._keep_recording()
        finally:
            # So that the database alone is a whole, signed record of a stack that was stopped in good order.
            with contextlib.suppress(BadInputError, *database.ERRORS):
                async with asyncio.timeout(_LAST_WORDS_S), database.connect(self._db_url) as connection:
                    await catch_up(connection, self._buses[0])
                    await sealer.seal_all(connection, self._key)

    async def _keep_recording(self) -> None:
        problems = self._health.problems
        while True:
            try:
                async with database.connect(self._db_url) as connection:
                    await database.migrate(connection)
                    await self._record(connection)
            except* (OvertakenError, BusLostError):
                pass
            except* (BadInputError, *database.ERRORS) as failure:
                problem = f"cannot record: {str(next(leaves(failure))) or 'the database does not answer'}"
                if problem != problems.get(FLEET):
                    logger.warning("%s; the bus keeps the events meanwhile", problem)
                problems[FLEET] = problem
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # A failed rollback took its place on the way up.
            self._health.ready = True
            await asyncio.sleep(0.5)

    async def _record(self, connection: Connection) -> None:
        await witness.recall_lost_decisions(connection, self._buses[0], has_sites=len(self._buses) > 1)
        await witness.tell_of_a_new_key(connection, self._buses[0], self._key)
        self._health.ready = True
        await sealer.seal_all(connection, self._key)
        heads: dict[Lane, dict[str, Head]] = {lane: {} for lane in TABLES}
        async with asyncio.TaskGroup() as tasks:
            for bus, lane in product(self._buses, TABLES):
                tasks.create_task(self._follow(connection, bus, lane, heads[lane]))
            while True:
                async with self._turn:
                    await sealer.remove_old_samples(connection, self._key)
                for _ in range(_TRIM_EVERY_S // _SEAL_EVERY_S):
                    await asyncio.sleep(_SEAL_EVERY_S)
                    await self._seal(connection, heads)

    async def _seal(self, connection: Connection, heads: dict[Lane, dict[str, Head]]) -> None:
        for station in {name for each in heads.values() for name in each}:
            async with self._turn, asyncio.timeout(_STORE_WITHIN_S):
                own = {lane: each[station] for lane, each in heads.items() if station in each}
                await sealer.seal(connection, self._key, station, own)

    async def _follow(self, connection: Connection, bus: Bus, lane: Lane, heads: dict[str, Head]) -> None:
        """It waits for its bus out of turn, so a site that is cut off holds up no other."""
        problems = self._health.problems
        await bus.stream_id(lane)
        async with self._turn, asyncio.timeout(_STORE_WITHIN_S):
            recorder = await _open(connection, bus, lane, heads)
        async with asyncio.TaskGroup() as tasks, contextlib.aclosing(bus.tail(lane, (), recorder.position)) as batches:
            tasks.create_task(_keep_trimming(bus, lane, recorder))
            async for batch in batches:
                async with self._turn, asyncio.timeout(_STORE_WITHIN_S):
                    for subject in await recorder.store(batch):
                        logger.error("a message on %s is no event; it is in the table set_aside", subject)
                        problems[station_of(subject)] = f"has set aside a message on {subject}"
                problems.pop(FLEET, None)
                if len(batch) < _FULL_BATCH:
                    await asyncio.sleep(_GATHER_S)


async def _keep_trimming(bus: Bus, lane: Lane, recorder: Recorder) -> None:
    while True:
        await bus_retention.trim(bus, lane, recorder.position, datetime.now(UTC) - KEPT_ON_THE_BUS)
        await asyncio.sleep(_TRIM_EVERY_S)


async def catch_up(connection: Connection, bus: Bus) -> None:
    """Stores all that the bus holds now. It is safe beside a running recorder."""
    for lane in TABLES:
        head, is_behind = await bus.head(lane), True
        while is_behind:
            with contextlib.suppress(OvertakenError, TimeoutError):
                recorder = await _open(connection, bus, lane, {})
                async with asyncio.timeout(10), contextlib.aclosing(bus.tail(lane, (), recorder.position)) as batches:
                    while recorder.position < head:
                        await recorder.store(await anext(batches))
                is_behind = False


async def _open(connection: Connection, bus: Bus, lane: Lane, heads: dict[str, Head]) -> Recorder:
    """It goes on from where the stream and the record part, if the stream has lost its end."""
    recorder = Recorder(connection, lane, f"{STREAMS[lane]}/{await bus.stream_id(lane)}", heads)
    position = await witness.recorded_up_to(connection, bus, lane, await recorder.open())
    if position < recorder.position:
        await recorder.go_back(position)
    return recorder
