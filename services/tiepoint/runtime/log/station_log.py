"""One station's part of the bus, as a service sees it: post events, recall a snapshot, follow the tail.

Theory of operation
-------------------
A service's state is a fold over a station's events. To fold them all at each start would take ever longer, and old ones
are trimmed from the bus. So some events are snapshots: each holds a whole state, and the last of a kind is never
trimmed. A service starts from the snapshot, and folds the tail, which is all that came after it.

The obvious order, to read the snapshot and then subscribe, misses an event that is stored between the two. Here the
subscription comes first, and the past is read inside it:

    async with log.follow(*kinds) as feed:              # 1. What arrives from now on waits in the feed.
        snapshot = await log.latest(TargetDecided)      # 2. The state, and the position that it has seen.
        await feed.rewind(snapshot.event.seen, *kinds)  # 3. What was stored since then joins the feed.
        async for stored in feed: ...                   # 4. Each event once, in the order of the log.

An event may now come twice, from the past and from the subscription. The feed keeps, for each kind, the position that
it has handed out, and drops what is not beyond it. One consumer (`StationLogs`) feeds all of a process's stations. All
this holds for the log's stream. Events of the samples' stream are heard live, without a position, and can be missed.

Posting does not wait. Each stream has an outbox, which stores a station's events in the order in which they were
posted. What becomes of them depends on the fence (`bus.connection`), the position of this replica's `…TookOver` event:

| State       | That event                | An event posted to the log's stream   | `latest` and `follow` |
| ----------- | ------------------------- | ------------------------------------- | --------------------- |
| taking over | is not stored yet         | waits                                 | wait                  |
| held        | is the last of its kind   | is stored                             | read                  |
| overtaken   | is followed by another's  | fails with `FencedError`              | read                  |
| never held  | was not stored after all  | fails with `FencedError`              | fail too              |
| unfenced    | is not used               | is stored, whoever holds the station  | read                  |

`latest` waits for the fence because only then can the predecessor add nothing more to the log. `overtaken` is set as
soon as a write is refused, or the successor's event is heard.

A fence cannot reach from one stream into another. So an event for the samples' stream is fenced on the last one that
this replica stored on the same subject. If another writer's has come between, it is stored only once the log has shown
that this replica still holds the station. A replaced replica's report thus never follows its successor's.
"""

import asyncio
import contextlib
import itertools
import logging
import uuid
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
from nats.aio.msg import Msg

from tiepoint.runtime import observe
from tiepoint.runtime.bus.connection import Bus, Fence, FencedError
from tiepoint.runtime.bus.consumer import Message
from tiepoint.runtime.bus.outbox import Outbox
from tiepoint.runtime.clock import StationClock
from tiepoint.runtime.flag import Flag
from tiepoint.runtime.log.local_copy import LocalCopy
from tiepoint_proto import events
from tiepoint_proto.events import ClockSynchronised, Envelope, Event, Lane, Moment
from tiepoint_proto.subjects import ANY, station_of, subject

E = TypeVar("E", bound=Event)
Kinds = Sequence[type[Event]]

_REPORTS_HELD = 3600
"""How many of one station's reports wait in memory for the bus. Its samples have a `Spool`."""


@dataclass(frozen=True, slots=True)
class Stored(Generic[E]):
    """An event as read from the bus. `seq` is its position, or 0 if it was heard live."""

    envelope: Envelope[E]
    seq: int
    stored_at: datetime

    @property
    def event(self) -> E:
        return self.envelope.event


@dataclass(frozen=True, slots=True)
class Posted:
    """An event on its way to the bus. `stored` gives its position once it is there."""

    envelope: Envelope[Any]
    stored: asyncio.Future[int]


class StationLog:
    """One station's events, for one service to post, look up and follow. It also carries the health of that work."""

    def __init__(self, station: str, bus: Bus, logs: "StationLogs", fence: asyncio.Future[Fence] | None) -> None:
        """`fence` gives its result once this replica has taken the station over. Without one, the log is unfenced."""
        self.station, self.bus, self._logs, self._fence = station, bus, logs, fence
        self.may_act = logs.may_act
        """Whether the replica's lease lets it write to the plant now."""
        self.local_copy = logs.local_copy
        self.overtaken = asyncio.Event()
        self.clock = StationClock()
        self.logger = logging.LoggerAdapter(logging.getLogger("station"), {"station": station})
        self.ready = False
        self.problem: str | None = None
        """Goes out with the heartbeat, and so reaches the operator's equipment-fault signal."""
        self.feeds: list[Feed] = []
        self._outboxes = {Lane.LOG: Outbox(), Lane.SAMPLES: Outbox(_REPORTS_HELD)}
        self._sample_ids = itertools.count(uuid.uuid4().int)
        """For the lane of samples. They count from a random start, as random ids would be a third of the record."""
        self._positions: dict[str, int] = {}
        """For each subject of the samples' stream, the position of the last event known there."""

    def post(self, event: Event, cause: str | None = None, *, moment: Moment | None = None) -> Posted:
        """Stores `event`, after all that were posted to its stream before it."""
        envelope = self.wrap(event, cause, moment)
        span = observe.span_of(envelope)

        async def store() -> int:
            place = subject(self.station, type(event))
            body = events.encode(envelope)
            try:
                with span as traceparent:
                    send = partial(self.bus.store, place, body, envelope.id, traceparent=traceparent)
                    if self._fence and event.lane is not Lane.LOG:
                        return await self._store_in_turn(place, event.lane, send)
                    return await send(await self._fenced())
            except FencedError:
                self.overtaken.set()
                raise

        return Posted(envelope, self._outboxes[event.lane].put(store))

    async def tell(self, event: Event) -> None:
        """Sends `event` once, without a fence and without waiting. While the bus is away it is lost."""
        await self.bus.tell(subject(self.station, type(event)), events.encode(self.wrap(event)))

    async def latest(self, kind: type[E]) -> Stored[E] | None:
        """The last that can be decoded, once all that this process has posted is there too."""
        await self._fenced()
        await self._outboxes[kind.lane].drain()
        message = await self.bus.last(subject(self.station, kind), kind.lane)
        if message is None:
            return None
        if stored := self.read(message):
            return stored
        readable = await self.since([kind], 0)
        return readable[-1] if readable else None

    async def since(self, kinds: Kinds, after: int) -> list[Stored[Any]]:
        """The stored events of these kinds past position `after`, in their order."""
        found = [
            self.read(message)
            for kind in kinds
            async for message in self.bus.all_on(subject(self.station, kind), kind.lane, after)
        ]
        return sorted(filter(None, found), key=lambda stored: stored.seq)

    @contextlib.asynccontextmanager
    async def follow(self, *kinds: type[Event]) -> AsyncIterator["Feed"]:
        """Events of these kinds from now on. Recall the past inside the block, so that none falls between."""
        feed = Feed(self, kinds)
        await self._logs.started.wait()
        async with contextlib.AsyncExitStack() as stack:
            self.feeds.append(feed)
            stack.callback(self.feeds.remove, feed)
            for kind in kinds:
                if kind.lane is not Lane.LOG:
                    stack.push_async_callback(await self.bus.listen(subject(self.station, kind), feed.hear))
            if synchronised := await self.latest(ClockSynchronised):
                self._deliver(synchronised)
            yield feed

    def receive(self, message: Message) -> None:
        """Takes one message of the log's tail."""
        fence = self._fence.result() if self._fence and self._fence.done() else None
        if fence and message.subject == fence.subject and message.seq > fence.position:
            self.overtaken.set()
        if stored := self.read(message):
            observe.heard(stored.envelope, message.traceparent)
            self._deliver(stored)

    def _deliver(self, stored: Stored[Any]) -> None:
        if isinstance(stored.event, ClockSynchronised):
            self.clock.synchronise(stored.envelope, stored.envelope.station_at)
        for feed in self.feeds:
            feed.put(stored)

    def read(self, message: Message) -> Stored[Any] | None:
        """Decodes a message. One that cannot be decoded becomes the station's `problem`."""
        try:
            return Stored(events.decode(message.body), message.seq, message.stored_at)
        except msgspec.DecodeError as error:
            self.problem = f"event {message.seq} on {message.subject} cannot be decoded: {error}"
            self.logger.error("%s", self.problem)
            return None

    async def close(self) -> None:
        for outbox in self._outboxes.values():
            await outbox.drain(2 if self.bus.connected else 0)
            outbox.close()

    async def is_overtaken(self) -> bool:
        """Asks the bus whether this replica's `…TookOver` event is no longer the last."""
        if not self._fence or not self._fence.done() or self._fence.exception():
            return False
        fence = self._fence.result()
        last = await self.bus.last(fence.subject)
        return last is None or last.seq != fence.position

    async def _store_in_turn(self, place: str, lane: Lane, send: Callable[[Fence], Awaitable[int]]) -> int:
        """A fence reaches no other stream. There, only who holds the station may follow another's event."""
        while True:
            try:
                self._positions[place] = await send(Fence(place, self._positions.get(place, 0)))
                return self._positions[place]
            except FencedError:
                await self._fenced()
                last = await self.bus.last(place, lane)
                if await self.is_overtaken():
                    raise
                self._positions[place] = last.seq if last else 0

    async def _fenced(self) -> Fence | None:
        """The fence, once it is known."""
        return await asyncio.shield(self._fence) if self._fence else None

    def wrap(self, event: Event, cause: str | None = None, moment: Moment | None = None) -> Envelope[Any]:
        moment = moment or self.clock.now()
        return Envelope(
            moment.at,
            moment.boot,
            moment.mono,
            v=events.SCHEMA_VERSION,
            id=f"{next(self._sample_ids):032x}" if event.lane is Lane.SAMPLES else uuid.uuid4().hex,
            station=self.station,
            station_at=self.clock.time_at(moment),
            cause=cause,
            event=event,
        )


class Feed:
    """A queue of one station's events, which hands out each once and in order, whether recalled or newly arrived."""

    def __init__(self, log: StationLog, kinds: Kinds) -> None:
        self._log = log
        self._handed: dict[type[Event], int] = dict.fromkeys(kinds, 0)
        """For each kind that is followed, the position up to which it has been handed out."""
        self._waiting: deque[Stored[Any]] = deque()
        self._arrived = Flag()

    async def latest(self, kind: type[E]) -> Stored[E] | None:
        """The snapshot. The feed goes on after it."""
        if stored := await self._log.latest(kind):
            self._handed[kind] = stored.seq
        return stored

    async def rewind(self, after: int, *kinds: type[Event]) -> None:
        """Go on from position `after` for these kinds."""
        # Each kind is read separately; past `head` the live tail alone gives the order between them.
        head = await self._log.bus.head()
        past = [stored for stored in await self._log.since(kinds, after) if stored.seq <= head]
        self._handed |= dict.fromkeys(kinds, after)
        self._waiting = deque(sorted([*past, *self._waiting], key=lambda stored: stored.seq))

    async def take(self, timeout_s: float | None = None) -> list[Stored[Any]]:
        """All that has arrived, or nothing once the time is up."""
        if not self._waiting:
            self._arrived.clear()
            await self._arrived.wait(timeout_s)
        fresh = []
        while self._waiting:
            stored = self._waiting.popleft()
            kind = type(stored.event)
            was_heard_live = not stored.seq
            if was_heard_live or stored.seq > self._handed[kind]:
                self._handed[kind] = stored.seq
                fresh.append(stored)
        return fresh

    async def __aiter__(self) -> AsyncIterator[Stored[Any]]:
        while True:
            for stored in await self.take():
                yield stored

    def put(self, stored: Stored[Any]) -> None:
        if type(stored.event) in self._handed:
            self._waiting.append(stored)
            self._arrived.set()

    def hear(self, live: Msg) -> None:
        message = Message(0, self._log.clock.now().at, live.subject, live.data)
        if stored := self._log.read(message):
            self.put(stored)


class StationLogs:
    """The logs of all the stations that a process serves, and the one consumer that feeds them."""

    def __init__(
        self, bus: Bus, kinds: Kinds, may_act: Callable[[], bool] = lambda: True, state: Path | None = None
    ) -> None:
        """`state` is the replica's own folder."""
        self._bus, self.may_act, self.local_copy = bus, may_act, LocalCopy(state)
        followed: set[type[Event]] = {*kinds, ClockSynchronised}
        self._subjects = [subject(ANY, kind) for kind in followed if kind.lane is Lane.LOG]
        self.logs: dict[str, StationLog] = {}
        self.started = asyncio.Event()

    def open(self, station: str, fence: asyncio.Future[Fence] | None = None) -> StationLog:
        self.logs[station] = StationLog(station, self._bus, self, fence)
        return self.logs[station]

    async def run(self) -> None:
        head = await self._bus.head()
        self.started.set()
        async for batch in self._bus.tail(Lane.LOG, self._subjects, head):
            for message in batch:
                if log := self.logs.get(station_of(message.subject)):
                    log.receive(message)


def unfenced_log(bus: Bus, station: str) -> StationLog:
    """A log for one who does not hold the station, to post to and look up in. Nothing feeds it: do not `follow` it."""
    return StationLogs(bus, []).open(station)
