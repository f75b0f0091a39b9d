"""One station's part of the bus, as a service sees it: post events, recall a snapshot, follow the tail."""

import asyncio
import contextlib
import logging
import uuid
from collections import deque
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

import msgspec

from tiepoint.runtime.bus import Bus, Message
from tiepoint.runtime.clock import StationClock
from tiepoint.runtime.outbox import Outbox
from tiepoint_proto import events
from tiepoint_proto.events import ClockSynchronised, Envelope, Event, Lane, Moment
from tiepoint_proto.subjects import ANY_STATION, station_of, subject

E = TypeVar("E", bound=Event)
Kinds = Sequence[type[Event]]

_SAMPLES_HELD = 3600
"""How many samples of one station wait in memory for the bus."""


@dataclass(frozen=True, slots=True)
class Stored(Generic[E]):
    """`seq` is 0 for an event that was heard live."""

    envelope: Envelope[E]
    seq: int
    stored_at: datetime

    @property
    def event(self) -> E:
        return self.envelope.event


@dataclass(frozen=True, slots=True)
class Posted:
    envelope: Envelope[Any]
    stored: asyncio.Future[int]


class StationLog:
    def __init__(self, station: str, bus: Bus, switchboard: "Switchboard") -> None:
        self.station, self.bus, self._switchboard = station, bus, switchboard
        self.clock = StationClock()
        self.logger = logging.getLogger(station)
        self.ready = False
        self.problem: str | None = None
        """Goes out with the heartbeat, and so reaches the operator's equipment-fault signal."""
        self.feeds: list[Feed] = []
        self._outboxes = {Lane.LOG: Outbox(bus), Lane.SAMPLES: Outbox(bus, _SAMPLES_HELD)}

    def post(
        self, event: Event, cause: str | None = None, *, moment: Moment | None = None, after: int | None = None
    ) -> Posted:
        """Stores `event`, after all that were posted before it. `after` fences it: see `Bus.store`."""
        envelope = self._wrap(event, cause, moment)
        place = subject(self.station, type(event))
        return Posted(envelope, self._outboxes[event.lane].put(place, events.encode(envelope), envelope.id, after))

    async def tell(self, event: Event) -> None:
        await self.bus.tell(subject(self.station, type(event)), events.encode(self._wrap(event, None, None)))

    async def latest(self, kind: type[E]) -> Stored[E] | None:
        message = await self.bus.last(subject(self.station, kind), kind.lane)
        return self.read(message) if message else None

    async def since(self, kinds: Kinds, after: int) -> list[Stored[Any]]:
        found = []
        for kind in kinds:
            position = after
            while message := await self.bus.next(subject(self.station, kind), position):
                position = message.seq
                found.append(self.read(message))
        return sorted(filter(None, found), key=lambda stored: stored.seq)

    @contextlib.asynccontextmanager
    async def follow(self, *kinds: type[Event]) -> AsyncIterator["Feed"]:
        """Events of these kinds from now on. Recall the past inside the block, so that none falls between."""
        feed = Feed(self, kinds)
        await self._switchboard.started.wait()
        async with contextlib.AsyncExitStack() as stack:
            self.feeds.append(feed)
            stack.callback(self.feeds.remove, feed)
            for kind in kinds:
                if kind.lane is not Lane.LOG:
                    stack.push_async_callback(await self.bus.listen(subject(self.station, kind), feed.hear))
            if synchronised := await self.latest(ClockSynchronised):
                self.deliver(synchronised)
            yield feed

    def deliver(self, stored: Stored[Any]) -> None:
        if isinstance(stored.event, ClockSynchronised):
            self.clock.synchronise(stored.envelope, stored.envelope.station_at)
        for feed in self.feeds:
            feed.put(stored)

    def read(self, message: Message) -> Stored[Any] | None:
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

    def _wrap(self, event: Event, cause: str | None, moment: Moment | None) -> Envelope[Any]:
        moment = moment or self.clock.now()
        return Envelope(
            moment.at,
            moment.boot,
            moment.mono,
            v=events.SCHEMA_VERSION,
            id=uuid.uuid4().hex,
            station=self.station,
            station_at=self.clock.time_at(moment),
            cause=cause,
            event=event,
        )


class Feed:
    """Hands out each event once and in order, whether it was recalled or arrived meanwhile."""

    def __init__(self, log: StationLog, kinds: Kinds) -> None:
        self._log = log
        self._handed: dict[type[Event], int] = dict.fromkeys(kinds, 0)
        self._waiting: deque[Stored[Any]] = deque()
        self._arrived = asyncio.Event()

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
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._arrived.wait()
        fresh = []
        while self._waiting:
            stored = self._waiting.popleft()
            kind = type(stored.event)
            if not stored.seq or stored.seq > self._handed[kind]:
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

    def hear(self, body: bytes) -> None:
        if stored := self._log.read(Message(0, self._log.clock.now().at, "a live subject", body)):
            self.put(stored)


class Switchboard:
    """One consumer for the whole process, however many stations it serves."""

    def __init__(self, bus: Bus, kinds: Kinds) -> None:
        self._bus = bus
        followed: set[type[Event]] = {*kinds, ClockSynchronised}
        self._subjects = [subject(ANY_STATION, kind) for kind in followed if kind.lane is Lane.LOG]
        self.logs: dict[str, StationLog] = {}
        self.started = asyncio.Event()

    def open(self, station: str) -> StationLog:
        self.logs[station] = StationLog(station, self._bus, self)
        return self.logs[station]

    async def run(self) -> None:
        head = await self._bus.head()
        self.started.set()
        async for batch in self._bus.tail(Lane.LOG, self._subjects, head):
            for message in batch:
                if (log := self.logs.get(station_of(message.subject))) and (stored := log.read(message)):
                    log.deliver(stored)
