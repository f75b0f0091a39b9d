"""Follows both streams into the database, over one connection, for as long as the database lets it."""

import asyncio
import contextlib
import logging
from datetime import UTC, datetime

from tiepoint.audit import bus_retention, database, sealer
from tiepoint.audit.chain import TABLES
from tiepoint.audit.checkpoints import Key, load_key, public
from tiepoint.audit.database import Connection
from tiepoint.audit.recorder import OvertakenError, Recorder
from tiepoint.runtime.bus import Bus
from tiepoint.runtime.host import Context, Service
from tiepoint.runtime.log import StationLog
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import STREAMS, station_of

logger = logging.getLogger("recorder")

_GATHER_S = 0.2
"""A pause between small batches, so that a fleet's samples share transactions."""
_FULL_BATCH = 100
_STORE_WITHIN_S = 60
_SEAL_EVERY_S = 60
_SEALS_BETWEEN_TRIMS = 60
_LAST_WORDS_S = 2


def service(context: Context) -> Service:
    if not context.db_url:
        raise BadInputError("the audit service needs a database: give --db or TIEPOINT_DB")
    key = load_key(context.signing_key) if context.signing_key else Key.generate()
    if context.signing_key:
        logger.info("checkpoints are signed by the key %s", public(key))
    else:
        logger.warning("without --signing-key, checkpoints are signed by a key that ends with this process")
    recording = Recording(context.bus, context.db_url, key)

    async def serve(station: Station, log: StationLog) -> None:
        await recording.tried.wait()
        log.ready = True
        while True:
            log.problem = recording.problem or recording.set_aside.get(station.id)
            await asyncio.sleep(1)

    return Service(serve, shared=recording.run)


class Recording:
    def __init__(self, bus: Bus, db_url: str, key: Key) -> None:
        self._bus, self._db_url, self._key = bus, db_url, key
        self._turn = asyncio.Lock()
        self.tried = asyncio.Event()
        self.problem: str | None = None
        self.set_aside: dict[str, str] = {}

    async def run(self) -> None:
        try:
            await self._keep_recording()
        finally:
            # So that the database alone is a whole, signed record of a stack that was stopped in good order.
            with contextlib.suppress(BadInputError, *database.ERRORS):
                async with asyncio.timeout(_LAST_WORDS_S), database.connect(self._db_url) as connection:
                    await catch_up(connection, self._bus)
                    await sealer.seal_all(connection, self._key)

    async def _keep_recording(self) -> None:
        while True:
            try:
                async with database.connect(self._db_url) as connection:
                    await database.migrate(connection)
                    await self._record(connection)
            except* OvertakenError:
                pass
            except* (BadInputError, *database.ERRORS) as failure:
                problem = f"cannot record: {failure.exceptions[0] or 'the database does not answer'}"
                if problem != self.problem:
                    logger.warning("%s; the bus keeps the events meanwhile", problem)
                self.problem = problem
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # A failed rollback took its place on the way up.
            self.tried.set()
            await asyncio.sleep(0.5)

    async def _record(self, connection: Connection) -> None:
        recorders = {lane: await _recorder(connection, self._bus, lane) for lane in TABLES}
        self.tried.set()
        await sealer.seal_all(connection, self._key)
        async with asyncio.TaskGroup() as tasks:
            for lane, recorder in recorders.items():
                tasks.create_task(self._follow(lane, recorder))
            while True:
                for lane, recorder in recorders.items():
                    await bus_retention.trim(self._bus, lane, recorder.position, datetime.now(UTC) - bus_retention.KEEP)
                async with self._turn:
                    await sealer.remove_old_samples(connection, self._key)
                for _ in range(_SEALS_BETWEEN_TRIMS):
                    await asyncio.sleep(_SEAL_EVERY_S)
                    await self._seal(connection, recorders)

    async def _seal(self, connection: Connection, recorders: dict[Lane, Recorder]) -> None:
        for station in {name for recorder in recorders.values() for name in recorder.heads}:
            async with self._turn, asyncio.timeout(_STORE_WITHIN_S):
                heads = {lane: each.heads[station] for lane, each in recorders.items() if station in each.heads}
                await sealer.seal(connection, self._key, station, heads)

    async def _follow(self, lane: Lane, recorder: Recorder) -> None:
        async with contextlib.aclosing(self._bus.tail(lane, (), recorder.position)) as batches:
            async for batch in batches:
                async with self._turn, asyncio.timeout(_STORE_WITHIN_S):
                    for subject in await recorder.store(batch):
                        logger.error("a message on %s is no event; it is in the table set_aside", subject)
                        self.set_aside[station_of(subject)] = f"has set aside a message on {subject}"
                self.problem = None
                if len(batch) < _FULL_BATCH:
                    await asyncio.sleep(_GATHER_S)


async def catch_up(connection: Connection, bus: Bus) -> None:
    """Stores all that the bus holds now. It is safe beside a running recorder."""
    for lane in TABLES:
        head = await bus.head(lane)
        while (recorder := await _recorder(connection, bus, lane)).position < head:
            with contextlib.suppress(OvertakenError, TimeoutError):
                async with asyncio.timeout(10), contextlib.aclosing(bus.tail(lane, (), recorder.position)) as batches:
                    while recorder.position < head:
                        await recorder.store(await anext(batches))


async def _recorder(connection: Connection, bus: Bus, lane: Lane) -> Recorder:
    """A bus that was set up anew counts from 1 again, so a position belongs to one making of a stream."""
    made = (await bus.info(lane))["config"]["metadata"]["tiepoint.id"]
    recorder = Recorder(connection, lane, f"{STREAMS[lane]}/{made}")
    await recorder.open()
    return recorder
