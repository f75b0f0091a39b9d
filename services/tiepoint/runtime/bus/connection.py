"""Stores messages in NATS JetStream and reads them back. Fencing keeps a replaced writer from storing any.

Theory of operation
-------------------
A stream is a list of messages that grows only at its end. Each message has a subject, and a position that counts from
1. Every call here waits out an outage instead of failing (`transport`), so a write may be sent many times, and may
arrive long after it was meant to. Two things make that safe.

1. **An id makes a repeat harmless.** The server stores a message's id once, for as long as it remembers it (`streams`).
2. **A fence makes a stale writer harmless.** A `Fence` says: store this only if the last message on that subject is
   still at that position. The server checks and stores in one step.

The obvious way to have one writer is to take a lease, look at it, and then write. But a process can stand still between
the look and the write, and the write can wait in a socket, while the lease runs out and a successor begins. Only the
place that stores the write can tell that it is too late. So a lease says who should write (`replicas.leases`), and a
fence decides who can:

    position 7   A stores its `…TookOver` event, and from then on writes with the fence (that subject, 7)
    position 8   A stores a decision: the last on that subject is at 7
    position 9   B stores its `…TookOver` event with the fence (that subject, 7). Of two that try, one succeeds
    refused      A wakes up and sends a decision: the last on that subject is at 9

| The server's answer to a write                                 | `store`                                          |
| -------------------------------------------------------------- | ------------------------------------------------ |
| its position                                                   | returns it                                       |
| none, or an error such as a full disk                          | sends it again                                   |
| the fence has moved, and this message is its subject's last    | returns its position: an earlier try was stored  |
| the fence has moved, and it is not                             | raises `FencedError`                             |

`FencedError` says that the message will not be stored from now on. It does not prove that no earlier try was, as
another message may have followed that one. And a fence reaches only subjects of the stream that is written to:
`log.station_log` and `log.spool` say what is done for the samples' stream.

A reader keeps its own position, and the server keeps none for it. `tail` reads through a throw-away consumer, and makes
a new one from that position whenever a message may have been lost. Before it reads on, it checks that the position
still means what it did. If the stream was set up anew, or that of commands and decisions has lost its end, it raises
`BusLostError`. In the samples' stream, which may lose its end in a crash, the reader finds its place again by time.
"""

import asyncio
import base64
import copy
import logging
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from tiepoint.runtime import clock, observe
from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.consumer import Message, consumer_config
from tiepoint.runtime.bus.transport import BusLostError, Stop, Transport
from tiepoint.runtime.bus.windows import Windows
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS, lane_of

__all__ = ["Bus", "BusLostError", "Fence", "FencedError", "Stop"]

_NO_MESSAGE, _WRONG_LAST_SEQUENCE = 10037, 10071
_ASK_AGAIN_AFTER_S = 0.2
_lane_of = lru_cache(1 << 16)(lane_of)

logger = logging.getLogger("bus")


class FencedError(Exception):
    """Another writer got there first, so what this one knows is out of date."""


class Fence(NamedTuple):
    """A condition on a write: the last message on `subject`, in the same stream, must be at `position`.

    Position 0 asks that the subject has no message.
    """

    subject: str
    position: int

    @property
    def headers(self) -> dict[str, str]:
        return {
            "Nats-Expected-Last-Subject-Sequence-Subject": self.subject,
            "Nats-Expected-Last-Subject-Sequence": str(self.position),
        }


class Bus(Transport):
    """The bus as a process uses it: streams to store messages in, to look them up in, and to follow."""

    def __init__(self, url: str, name: str) -> None:
        super().__init__(url, name)
        self._windows = Windows()
        self._storing: Counter[Lane] = Counter()
        """How many messages wait to be stored in each stream."""
        self._moved_at: dict[Lane, float] = {}
        """When each stream last stored one of them, or else when they began to wait."""

    @property
    def stalled_s(self) -> float:
        """For how long a stream has stored none of the messages that wait for it. A long queue that moves is no stall.

        With a full disk, the bus answers all else.
        """
        now = clock.monotonic()
        return max((now - self._moved_at[lane] for lane, count in self._storing.items() if count), default=0)

    def at(self, site: str) -> "Bus":
        """For reading the streams of a site whose NATS is a leaf node of this one."""
        view = copy.copy(self)
        view.site = site
        return view

    async def store(
        self, subject: str, body: bytes, message_id: str, fence: Fence | None = None, traceparent: str | None = None
    ) -> int:
        """Returns the message's position once it is stored. Raises `FencedError` if the fence has moved."""
        headers = {"Nats-Msg-Id": message_id}
        if traceparent:
            headers["traceparent"] = traceparent
        if fence:
            headers |= fence.headers
        lane = _lane_of(subject)
        if not self._storing[lane]:
            self._moved_at[lane] = clock.monotonic()
        self._storing[lane] += 1
        try:
            answer = await self.ask(
                subject, body, headers, [_WRONG_LAST_SEQUENCE], self._windows.to_store(subject, lane)
            )
        finally:
            self._storing[lane] -= 1
        if "error" not in answer:
            self._moved_at[lane] = clock.monotonic()
            return int(answer["seq"])
        # A retry of a fenced publish that did succeed is refused too.
        last = await self.last(subject, lane)
        if last and last.body == body:
            return last.seq
        raise FencedError(f"another process has written to {fence.subject if fence else subject}")

    async def last(self, subject: str, lane: Lane = Lane.LOG) -> Message | None:
        return await self._get(lane, last_by_subj=subject)

    async def all_on(self, subject: str, lane: Lane = Lane.LOG, after: int = 0) -> AsyncIterator[Message]:
        while message := await self._get(lane, next_by_subj=subject, seq=after + 1):
            after = message.seq
            yield message

    async def first_from(self, lane: Lane, position: int) -> Message | None:
        return await self._get(lane, next_by_subj=">", seq=max(position, 1))

    async def first_since(self, lane: Lane, time: datetime) -> int:
        """The position of the first message stored at or after `time`, or of the next to come."""
        head = await self.head(lane)
        first = await self._get(lane, start_time=time.isoformat())
        return first.seq if first else head + 1

    async def info(self, lane: Lane, **request: object) -> dict[str, Any]:
        return await self.api(f"STREAM.INFO.{STREAMS[lane]}", request, window=self._windows.to_look_up(lane))

    async def head(self, lane: Lane = Lane.LOG) -> int:
        """The position of the last message that was stored, or 0."""
        return int((await self.info(lane))["state"]["last_seq"])

    async def stream_id(self, lane: Lane) -> str:
        """The id that the stream was given when it was set up."""
        return str((await self.info(lane))["config"]["metadata"][streams.STREAM_ID])

    async def last_on_each(self, lane: Lane, subjects: Sequence[str]) -> list[Message]:
        """The last message on each subject, in the stream's order, with any that were stored meanwhile."""
        while True:
            found: list[Message] = []
            consumer = await self._consumer(lane, subjects, None)
            if not consumer["num_pending"]:
                return found
            async with self._pulling(consumer, 0) as batches:
                async for batch in batches:
                    found += batch
                    if not batch[-1].pending:
                        return found

    async def tail(
        self, lane: Lane, subjects: Sequence[str], after: int, every_s: float = 0
    ) -> AsyncGenerator[list[Message], None]:
        """Every message past `after`, once and in order, in batches of whatever has arrived. See `pull`."""
        stream = STREAMS[lane]
        made = await self.stream_id(lane)
        last: Message | None = None
        while True:
            if lane is Lane.SAMPLES:
                after = min(after, await self._samples_read_up_to(last))
            consumer = await self._consumer(lane, subjects, after)
            if await self.stream_id(lane) != made:
                raise BusLostError(f"the stream {stream} was set up anew")
            if lane is Lane.LOG and not await self._still_has(after, last):
                raise BusLostError(f"the stream {stream} has lost its end")
            async with self._pulling(consumer, every_s) as batches:
                async for batch in batches:
                    if batch:
                        last = batch[-1]
                        after = last.seq
                        observe.measure("consumer.lag", last.pending, stream=stream, site=self.site or "")
                    yield batch

    async def _samples_read_up_to(self, last: Message | None) -> int:
        """Goes by the time of the `last` one read: a crash can cost this stream its end, whose positions are reused."""
        if last is None:
            return await self.head(Lane.SAMPLES)
        just_after = last.stored_at + timedelta(microseconds=2)
        return await self.first_since(Lane.SAMPLES, just_after) - 1

    async def _still_has(self, position: int, last: Message | None) -> bool:
        """A log that was cut short uses its positions again. One that was only trimmed has nothing there."""
        if await self.head() < position:
            return False
        if last is None:
            return True
        found = await self._get(Lane.LOG, seq=last.seq)
        return found is None or found.body == last.body

    async def _consumer(self, lane: Lane, subjects: Sequence[str], after: int | None) -> dict[str, Any]:
        request = {"stream_name": STREAMS[lane], "config": consumer_config(subjects, after)}
        return await self.api(f"CONSUMER.CREATE.{STREAMS[lane]}", request)

    async def _get(self, lane: Lane, **request: object) -> Message | None:
        """A loaded server has been seen to answer with a message that was not asked for. Then it is asked again."""
        endpoint, window = f"STREAM.MSG.GET.{STREAMS[lane]}", self._windows.to_look_up(lane)
        while found := (await self.api(endpoint, request, [_NO_MESSAGE], window)).get("message"):
            body = base64.b64decode(found.get("data", ""))
            message = Message(found["seq"], datetime.fromisoformat(found["time"]), found["subject"], body)
            if _answers(message, request):
                return message
            logger.warning("asked for %s, the bus gave message %d on %s", request, message.seq, message.subject)
            await asyncio.sleep(_ASK_AGAIN_AFTER_S)
        return None


def _answers(message: Message, request: dict[str, Any]) -> bool:
    """Whether it can be the one that was asked for, by its subject or by its position."""
    if pattern := request.get("last_by_subj") or request.get("next_by_subj"):
        tokens = zip(pattern.split("."), message.subject.split("."), strict=False)
        is_on_the_subject = all(wanted in (token, "*", ">") for wanted, token in tokens)
        return is_on_the_subject and message.seq >= request.get("seq", 0)
    return bool(message.seq == request.get("seq", message.seq))
