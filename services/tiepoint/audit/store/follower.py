"""Reads some stations' events from one stream, through one consumer, and has them recorded in shared transactions.

The server sends only those stations' events. The exception is a backlog: to pick a fleet's subjects out of one costs
the server twenty times as much as to send all of it, so that is read whole, and the other stations' events are dropped.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Collection, Sequence

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.store import census, witness
from tiepoint.audit.store.database import Connection
from tiepoint.audit.store.recorder import Recorder
from tiepoint.runtime.bus.connection import Bus, BusLostError
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, STREAMS, station_of

_GATHER_S = 0.2
"""A pause unless a full batch is waiting, so that a fleet's samples share transactions."""
_FULL_BATCH = 100
_BACKLOG = 2000
_STORE_WITHIN_S, _NEXT_WITHIN_S = 60, 10


class Turns:
    """Lets followers use one connection in turn. None waits for its bus meanwhile, so a lost site holds up no other."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._lock = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def take(self, within_s: float | None = _STORE_WITHIN_S) -> AsyncIterator[None]:
        async with self._lock, asyncio.timeout(within_s):
            yield


class Follower:
    """One stream on its way into the record. It may be cancelled outside a turn, and go on with other stations."""

    def __init__(self, turns: Turns, bus: Bus, lane: Lane, heads: dict[str, Head]) -> None:
        self.bus, self.lane, self._turns, self._heads = bus, lane, turns, heads
        self._recorder: Recorder | None = None
        self._common_position = 0
        """Of the stations that have none of their own."""
        self.stations: dict[str, int] = {}
        """With the position at which the reading of each began."""
        self.position = 0
        """Up to here, every event of those stations is stored."""

    async def follow(self, stations: Collection[str], stored: Callable[[list[str]], None], *, are_all: bool) -> None:
        """After each batch, `stored` is given the subjects of the messages that were set aside."""
        await self._begin(stations)
        has_backlog = await self.bus.head(self.lane) - self.position > _BACKLOG
        while stations:
            subjects = [] if are_all or has_backlog else [census.events_of(station) for station in stations]
            async with contextlib.aclosing(self.bus.tail(self.lane, subjects, self.position)) as batches:
                async for batch in batches:
                    stored(await self._store(batch))
                    had_backlog, has_backlog = has_backlog, batch[-1].pending > (0 if has_backlog else _BACKLOG)
                    if has_backlog != had_backlog and not are_all:
                        break
                    if batch[-1].pending < _FULL_BATCH:
                        await asyncio.sleep(_GATHER_S)

    async def catch_up(self, stations: Collection[str]) -> None:
        """Stores all that the stream holds of them now."""
        head = await self.bus.head(self.lane)
        await self._begin(stations)
        # What is waited for may be trimmed meanwhile, so it looks again now and then.
        while self.position < head and await self.bus.first_from(self.lane, self.position + 1):
            async with contextlib.aclosing(self.bus.tail(self.lane, (), self.position)) as batches:
                while self.position < head and (batch := await _next_within_a_while(batches)):
                    await self._store(batch)
        await self.save_positions()

    async def save_positions(self) -> None:
        async with self._turns.take():
            if self._recorder:
                await self._recorder.save_positions()

    async def _begin(self, stations: Collection[str]) -> None:
        recorder = self._recorder = self._recorder or await self._open()
        starts = {name: max(start, self.position) for name, start in self.stations.items() if name in stations}
        new = set(stations) - starts.keys()
        async with self._turns.take():
            saved = await recorder.positions(new)
        for station in new:
            starts[station] = self._common_position
            if station in saved:
                starts[station] = await self._checked(recorder, station, saved[station])
        head = await self.bus.head(self.lane)
        for station, start in starts.items():
            if head - start > _BACKLOG:  # So that a quiet station does not have the whole stream read again.
                following = await census.next_of(self.bus, self.lane, station, start)
                starts[station] = following.seq - 1 if following else head
        self.stations, self.position = starts, min(starts.values(), default=head)

    async def _open(self) -> Recorder:
        stream = f"{STREAMS[self.lane]}/{await self.bus.stream_id(self.lane)}"
        recorder = Recorder(self._turns.connection, self.lane, stream, self._heads)
        async with self._turns.take():
            await recorder.open()
            saved = await recorder.positions([ANY])
        self._common_position = await self._checked(recorder, ANY, saved[ANY])
        return recorder

    async def _checked(self, recorder: Recorder, station: str, saved: int) -> int:
        """The saved position, or an earlier one if the stream has lost its end."""
        position = await witness.recorded_up_to(self.bus, self.lane, station, saved, self._is_recorded)
        if position < saved:
            async with self._turns.take():
                await recorder.go_back(station, position)
        return position

    async def _is_recorded(self, message: Message) -> bool:
        async with self._turns.take():
            return await witness.has(self._turns.connection, self.lane, message)

    async def _store(self, batch: Sequence[Message]) -> list[str]:
        assert self._recorder
        if batch[0].seq <= self.position:
            raise BusLostError(f"the stream {STREAMS[self.lane]} has lost its end")
        own = [each for each in batch if each.seq > self.stations.get(station_of(each.subject), each.seq)]
        async with self._turns.take():
            aside = await self._recorder.store(own) if own else []
            self.position = batch[-1].seq
        return aside


async def catch_up(connection: Connection, bus: Bus, stations: Collection[str] | None = None) -> None:
    """Stores all that the bus holds now, of these stations or of all. It is safe beside running replicas."""
    if stations is None:
        stations = await census.stations_on(bus)
    for lane in TABLES:
        await Follower(Turns(connection), bus, lane, {}).catch_up(stations)


async def _next_within_a_while(batches: AsyncIterator[list[Message]]) -> list[Message] | None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_NEXT_WITHIN_S):
            return await anext(batches)
    return None
