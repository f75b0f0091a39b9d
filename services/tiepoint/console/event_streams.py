"""The streams of events that a console has open. However many there are, they share one consumer of the bus.

The bus allows a stream only so many consumers, and one that was left lives on for a while. With one for each client,
opening and closing streams would use them up, and no service could then start. So one consumer fills a buffer of the
latest events, and a client that is further behind catches up by asking for one message at a time, which takes none.
"""

import asyncio
import contextlib
import math
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import AsyncIterator

from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, events_subject, station_of, subjects_of

MOST_FOR_A_TOKEN, MOST_IN_ALL = 8, 256
_LOOK_EVERY_S, _IDLE_S = 0.25, 30.0
_BUFFERED, _CAUGHT_UP_AT_ONCE = 5000, 200


class EventStreams:
    """Counts the open streams, and feeds them. The bus is followed only while some are open."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._open = Counter[str]()
        self._is_wanted = asyncio.Event()
        self._latest: list[Message] = []
        self._latest_after: int | None = None
        """The buffer has every event past this position. None while the bus is not followed."""

    def admit(self, token: str) -> None:
        """Counts a stream until `release`. Raises `RefusalError` if there are too many."""
        if self._open[token] >= MOST_FOR_A_TOKEN:
            raise RefusalError(429, f"a token can have {MOST_FOR_A_TOKEN} streams open; close one first")
        if self._open.total() >= MOST_IN_ALL:
            raise RefusalError(429, f"this console has {MOST_IN_ALL} streams open, which is its most; try again later")
        self._open[token] += 1
        self._is_wanted.set()

    def release(self, token: str) -> None:
        self._open -= Counter([token])

    async def read(self, station: str, after: int) -> AsyncIterator[list[Message]]:
        """A station's events past `after`, or with `ANY` the fleet's, once and in order. A batch may be empty."""
        while True:
            if self._latest_after is not None and after < self._latest_after:
                batch, after = await self._catch_up(station, after, self._latest_after)
                yield batch
                continue
            batch = self._latest[bisect_right(self._latest, after, key=lambda each: each.seq) :]
            after = batch[-1].seq if batch else after
            yield [each for each in batch if station in (ANY, station_of(each.subject))]
            await asyncio.sleep(_LOOK_EVERY_S)

    async def run(self) -> None:
        while await self._is_wanted.wait():
            self._latest_after = after = await self._bus.head()
            idle_at = math.inf
            following = self._bus.tail(Lane.LOG, subjects_of(Lane.LOG), after, _LOOK_EVERY_S)
            async with contextlib.aclosing(following) as batches:
                async for batch in batches:
                    self._keep(batch)
                    idle_at = math.inf if self._open else min(idle_at, time.monotonic() + _IDLE_S)
                    if time.monotonic() > idle_at:
                        self._is_wanted.clear()
                        break
            self._latest, self._latest_after = [], None

    def _keep(self, batch: list[Message]) -> None:
        self._latest += batch
        if len(self._latest) > _BUFFERED:
            self._latest_after = self._latest[-_BUFFERED - 1].seq
            del self._latest[:-_BUFFERED]

    async def _catch_up(self, station: str, after: int, up_to: int) -> tuple[list[Message], int]:
        """The next events, and the position that has been reached."""
        batch = []
        async for message in self._bus.all_on(events_subject(station), Lane.LOG, after):
            if message.seq > up_to:
                break
            batch.append(message)
            if len(batch) == _CAUGHT_UP_AT_ONCE:
                return batch, message.seq
        return batch, up_to
