"""What one audit replica does for its share of the stations, on the bus and on each site's.

The replicas share out every station that has events on one of those buses, and the name `FLEET`. Its holder also looks
after the stations that only the database knows. The share decides who does the work, and no more: `store.recorder`
keeps the record right even while two replicas hold the same station.

A *session* lasts as long as its connection to the database. Whenever the share changes, it takes these steps:

1. For each station that it has gained, it tells the bus what the database knows (`store.witness`), and signs what the
   last holder left unsigned. That comes before any new event of the station is stored.
2. It follows each stream for the stations that it now holds (`store.follower`).
"""

import asyncio
import contextlib
import logging
from datetime import UTC, datetime

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.evidence.checkpoints import Key
from tiepoint.audit.store import bus_retention, census, database, sealer, stored, upkeep, witness
from tiepoint.audit.store.database import Connection
from tiepoint.audit.store.follower import Follower, Turns, catch_up
from tiepoint.runtime.bus.connection import Bus, BusLostError
from tiepoint.runtime.fleet.heartbeats import FLEET
from tiepoint.runtime.log.recall import KEPT_ON_THE_BUS
from tiepoint.runtime.replicas.station_runner import leaves
from tiepoint.runtime.service import Health
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import station_of

logger = logging.getLogger("recorder")

_SETTLES_S = 0.05
"""A share changes one station at a time."""
_SAVE_EVERY_S = 10
_TRIM_EVERY_S = 3600
_LAST_WORDS_S = 2


class Recording:
    """One replica's recording of the stations that it is given to `hold`."""

    def __init__(self, buses: list[Bus], db_url: str, key: Key) -> None:
        """The first bus is this process's own, and the others are its sites'."""
        self._buses, self._db_url, self._key = buses, db_url, key
        self._stations_on: dict[Bus, set[str]] = {}
        self._held: dict[str, Health] = {}
        self._changed = asyncio.Event()
        self._share: set[str] = set()
        """The stations for which step 1 has been taken."""
        self._holds_the_fleet = False
        self._problem: str | None = None

    def names(self) -> set[str]:
        """What there is to share out. It is nothing until the bus has answered."""
        return {FLEET}.union(*self._stations_on.values()) if self._buses[0] in self._stations_on else set()

    async def hold(self, name: str, health: Health) -> None:
        """Until it is cancelled."""
        self._held[name] = health
        self._changed.set()
        try:
            await asyncio.Future()
        finally:
            del self._held[name]
            self._changed.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for bus in self._buses:
                    tasks.create_task(self._watch(bus))
                tasks.create_task(upkeep.packing_of(self._key, self._share).keep_doing(self._db_url))
                tasks.create_task(self._keep_recording())
        finally:
            with contextlib.suppress(BadInputError, BusLostError, *database.ERRORS):
                await asyncio.wait_for(self._finish(), _LAST_WORDS_S)

    async def _finish(self) -> None:
        """So that the database alone is a whole, signed record of a stack that was stopped in good order."""
        if self._share or self._holds_the_fleet:
            async with database.connect(self._db_url) as connection:
                bus = self._buses[0]
                there = await census.stations_on(bus)
                # A station that is too new to have been shared out falls to the holder of the fleet.
                stations = there if self._holds_the_fleet else there & self._share
                await catch_up(connection, bus, stations)
                for station in self._share | stations:
                    await sealer.seal_to_the_end(connection, self._key, station)

    async def _watch(self, bus: Bus) -> None:
        async for stations in census.watch(bus):
            if stations != self._stations_on.get(bus):
                self._stations_on[bus] = stations
                self._changed.set()

    async def _keep_recording(self) -> None:
        while True:
            try:
                async with database.connect(self._db_url) as connection:
                    await database.migrate(connection)
                    await self._session(connection)
            except* BusLostError:
                pass
            except* (BadInputError, *database.ERRORS) as failure:
                self._report(f"cannot record: {str(next(leaves(failure))) or 'the database does not answer'}")
            upkeep.pass_on_cancellation()
            await asyncio.sleep(0.5)

    async def _session(self, connection: Connection) -> None:
        turns = Turns(connection)
        heads: dict[Lane, dict[str, Head]] = {lane: {} for lane in TABLES}
        followers = [Follower(turns, bus, lane, heads[lane]) for bus in self._buses for lane in TABLES]
        self._share.clear()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(upkeep.sealing(self._key, self._share, heads).keep_doing(self._db_url))
            tasks.create_task(self._keep_saving(followers))
            for follower in followers:
                tasks.create_task(_keep_trimming(follower))
            while True:
                self._changed.clear()
                await self._take_up_the_share(turns)
                following = [tasks.create_task(self._follow(each)) for each in followers]
                await self._changed.wait()
                await asyncio.sleep(_SETTLES_S)
                async with turns.take():
                    await _stop(following)

    async def _take_up_the_share(self, turns: Turns) -> None:
        connection, bus, held = turns.connection, self._buses[0], dict(self._held)
        share = held.keys() - {FLEET}
        if FLEET in held:
            async with turns.take():
                share |= set(await stored.stations(connection)) - self.names()
        self._share.intersection_update(share)
        gained = sorted(share - self._share)
        async with turns.take(within_s=None):  # This waits for the bus, without which no site is reached either.
            await witness.recall_lost_decisions(connection, bus, gained, has_sites=len(self._buses) > 1)
            await witness.tell_of_a_new_key(connection, bus, gained, self._key)
            for health in held.values():
                health.ready = True
            for station in gained:
                await sealer.seal_to_the_end(connection, self._key, station)
        self._share.update(gained)
        self._holds_the_fleet = FLEET in held

    async def _follow(self, follower: Follower) -> None:
        there = self._stations_on.get(follower.bus, set())
        await follower.follow(there & self._share, self._stored, are_all=there <= self._share)

    async def _keep_saving(self, followers: list[Follower]) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            for follower in followers:
                await follower.save_positions()
            self._stored([])  # A share that is quiet must get rid of its problem too.

    def _stored(self, set_aside: list[str]) -> None:
        if self._problem:
            self._report(None)
        for subject in set_aside:
            logger.error("a message on %s is no event; it is in the table set_aside", subject)
            if health := self._held.get(station_of(subject)):
                health.problems[station_of(subject)] = f"has set aside a message on {subject}"

    def _report(self, problem: str | None) -> None:
        if problem and problem != self._problem:
            logger.warning("%s; the bus keeps the events meanwhile", problem)
        self._problem = problem
        for health in self._held.values():
            if problem:
                health.problems[FLEET], health.ready = problem, True
            else:
                health.problems.pop(FLEET, None)


async def _stop(tasks: list[asyncio.Task[None]]) -> None:
    """The bus's client can swallow a cancellation, so it is repeated."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=1)


async def _keep_trimming(follower: Follower) -> None:
    """Each replica trims only its own stations, as far as it has stored them itself."""
    while True:
        if follower.stations:
            before = datetime.now(UTC) - KEPT_ON_THE_BUS
            await bus_retention.trim(follower.bus, follower.lane, follower.position, before, follower.stations)
        await asyncio.sleep(_TRIM_EVERY_S if follower.stations else 1)
