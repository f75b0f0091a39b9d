"""The connection to NATS JetStream. Every call here waits out an outage instead of failing."""

import asyncio
import base64
import contextlib
import copy
import json
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from tiepoint.runtime import clock, observe
from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.consumer import Arrivals, Message, consumer_config, pull
from tiepoint.runtime.urls import nats_urls, trusting
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS, lane_of

logger = logging.getLogger("bus")
# asyncio says this of the client at the end of every connection over TLS.
logging.getLogger("asyncio").addFilter(lambda record: "from eof_received() has no effect" not in record.getMessage())

Stop = Callable[[], Awaitable[None]]

_TIMEOUT_S = 2
_RETRY_S = 0.2
_REACH_WITHIN_S = 15
_OLDEST_SERVER = 2, 12
"""An older one ignores a header or setting that it does not know, such as a fence on another subject."""
_NO_MESSAGE, _WRONG_LAST_SEQUENCE = 10037, 10071


class FencedError(Exception):
    """Another writer got there first, so what this one knows is out of date."""


class BusLostError(Exception):
    """What this process knows of the bus no longer holds, and only a restart mends that."""


class Fence(NamedTuple):
    """A write is stored only while the last message on `subject`, in the same stream, is at `position`."""

    subject: str
    position: int


class Bus:
    def __init__(self, url: str, name: str) -> None:
        self._urls, ca = nats_urls(url)
        self._name, self._tls = name, trusting(ca) if ca else None
        self.client = Client()
        self.site: str | None = None
        self._connected, self._came_back, self._closed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._pulls: set[Arrivals] = set()
        self._complaint = ""
        self._storing: dict[str, float] = {}

    @property
    def stalled_s(self) -> float:
        """How long the oldest event that is being stored has waited. With a full disk, the bus answers all else."""
        return clock.monotonic() - next(iter(self._storing.values())) if self._storing else 0

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    def at(self, site: str) -> "Bus":
        """For reading the streams of a site whose NATS is a leaf node of this one."""
        view = copy.copy(self)
        view.site = site
        return view

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Bus"]:
        """Connects in the background: a service has work to do even while the bus is away."""
        connecting, owner = asyncio.create_task(self._connect()), asyncio.current_task()
        assert owner
        connecting.add_done_callback(lambda _: connecting.cancelled() or owner.cancel())
        try:
            yield self
        except asyncio.CancelledError:
            if connecting.done() and not connecting.cancelled():
                owner.uncancel()
                connecting.result()
            raise
        finally:
            connecting.cancel()
            self._complaint = "closing"
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self.client.close(), 1)

    @contextlib.asynccontextmanager
    async def reached(self, within_s: float = _REACH_WITHIN_S) -> AsyncIterator["Bus"]:
        """For a command that someone waits for."""
        async with self.running():
            try:
                await asyncio.wait_for(self._connected.wait(), within_s)
            except TimeoutError:
                raise BadInputError(f"cannot use {self._place}: {self._complaint or 'no answer'}") from None
            yield self

    async def until_closed(self) -> None:
        """The client gives up for good when the server ends a connection with an error, such as a revoked password."""
        await self._closed.wait()
        raise BusLostError(f"{self._place} closed the connection: {self.client.last_error}")

    async def store(
        self, subject: str, body: bytes, message_id: str, fence: Fence | None = None, traceparent: str | None = None
    ) -> int:
        """Returns the position once stored."""
        headers = {"Nats-Msg-Id": message_id} | ({"traceparent": traceparent} if traceparent else {})
        if fence:
            headers["Nats-Expected-Last-Subject-Sequence-Subject"] = fence.subject
            headers["Nats-Expected-Last-Subject-Sequence"] = str(fence.position)
        self._storing[message_id] = clock.monotonic()
        try:
            answer = await self.ask(subject, body, headers, expected=(_WRONG_LAST_SEQUENCE,))
        finally:
            self._storing.pop(message_id, None)
        if "error" not in answer:
            return int(answer["seq"])
        # A retry of a fenced publish that did succeed is refused too.
        last = await self.last(subject, lane_of(subject))
        if last and last.body == body:
            return last.seq
        raise FencedError(f"another process has written to {fence.subject if fence else subject}")

    async def tell(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> None:
        """Without waiting, and not at all while the bus is away."""
        if self.connected:
            with contextlib.suppress(nats.errors.Error, OSError):
                await self.client.publish(subject, body, headers=headers)

    async def request(self, subject: str, body: bytes, within_s: float, headers: dict[str, str] | None = None) -> bytes:
        """One try. The client waits with `asyncio.wait_for`, which loses a cancellation that meets the reply."""
        task = asyncio.current_task()
        assert task
        cancellations = task.cancelling()
        try:
            return (await self.client.request(subject, body, within_s, headers=headers)).data
        finally:
            if task.cancelling() > cancellations:
                raise asyncio.CancelledError

    async def listen(self, subject: str, receive: Callable[[Msg], object]) -> Stop:
        """Live messages only."""

        async def deliver(message: Msg) -> None:
            receive(message)

        async def stop() -> None:
            with contextlib.suppress(nats.errors.Error, OSError):
                await subscription.unsubscribe()

        await self._connected.wait()
        subscription = await self.client.subscribe(subject, cb=deliver)
        return stop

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
        return await self.api(f"STREAM.INFO.{STREAMS[lane]}", request)

    async def head(self, lane: Lane = Lane.LOG) -> int:
        return int((await self.info(lane))["state"]["last_seq"])

    async def making(self, lane: Lane) -> str:
        return str((await self.info(lane))["config"]["metadata"][streams.MAKING])

    async def api(self, endpoint: str, request: dict[str, Any], expected: Sequence[int] = ()) -> dict[str, Any]:
        await self._connected.wait()
        return await self._api(endpoint, request, expected)

    async def last_on_each(self, lane: Lane, subjects: Sequence[str]) -> list[Message]:
        """In their order, with any that were stored meanwhile."""
        while True:
            found, consumer = list[Message](), await self._consumer(lane, subjects, None)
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
        stream, made, last = STREAMS[lane], await self.making(lane), None
        while True:
            if lane is Lane.SAMPLES:  # A crash can cost this stream its end, whose positions are then used again.
                since = last.stored_at + timedelta(microseconds=2) if last else None
                after = min(after, await self.first_since(lane, since) - 1 if since else await self.head(lane))
            consumer = await self._consumer(lane, subjects, after)
            if await self.making(lane) != made:
                raise BusLostError(f"the stream {stream} was set up anew")
            if lane is Lane.LOG and not await self._still_has(after, last):
                raise BusLostError(f"the stream {stream} has lost its end")
            async with self._pulling(consumer, every_s) as batches:
                async for batch in batches:
                    if batch:
                        after = (last := batch[-1]).seq
                        observe.measure("consumer.lag", last.pending, stream=stream, site=self.site or "")
                    yield batch

    async def ask(
        self, subject: str, body: bytes, headers: dict[str, str] | None = None, expected: Sequence[int] = ()
    ) -> dict[str, Any]:
        """JetStream's answer, once that is a success or one of the `expected` errors."""
        await self._connected.wait()
        return await self._ask(subject, body, headers, expected)

    async def _still_has(self, position: int, last: Message | None) -> bool:
        """A log that was cut short uses its positions again. One that was only trimmed has nothing there."""
        if await self.head() < position:
            return False
        found = await self._get(Lane.LOG, seq=last.seq) if last else None
        return found is None or last is None or found.body == last.body

    async def _consumer(self, lane: Lane, subjects: Sequence[str], after: int | None) -> dict[str, Any]:
        request = {"stream_name": STREAMS[lane], "config": consumer_config(subjects, after)}
        return await self.api(f"CONSUMER.CREATE.{STREAMS[lane]}", request)

    @contextlib.asynccontextmanager
    async def _pulling(self, consumer: dict[str, Any], every_s: float) -> AsyncIterator[AsyncIterator[list[Message]]]:
        place = self._endpoint(f"CONSUMER.MSG.NEXT.{consumer['stream_name']}.{consumer['name']}")
        self._pulls.add(arrived := Arrivals())
        try:
            async with contextlib.aclosing(pull(self.client, place, arrived, every_s)) as batches:
                yield batches
        finally:
            self._pulls.discard(arrived)

    async def _get(self, lane: Lane, **request: object) -> Message | None:
        answer = await self.api(f"STREAM.MSG.GET.{STREAMS[lane]}", request, expected=(_NO_MESSAGE,))
        if not (found := answer.get("message")):
            return None
        body = base64.b64decode(found.get("data", ""))
        return Message(found["seq"], datetime.fromisoformat(found["time"]), found["subject"], body)

    def _endpoint(self, endpoint: str) -> str:
        return f"$JS.{self.site}.API.{endpoint}" if self.site else f"$JS.API.{endpoint}"

    async def _api(self, endpoint: str, request: dict[str, Any], expected: Sequence[int]) -> dict[str, Any]:
        return await self._ask(self._endpoint(endpoint), json.dumps(request).encode(), None, expected)

    async def _ask(
        self, subject: str, body: bytes, headers: dict[str, str] | None, expected: Sequence[int]
    ) -> dict[str, Any]:
        while True:
            # Never hand a request to a client that is reconnecting: it would buffer one copy per retry.
            if self.connected:
                try:
                    reply = await self.request(subject, body, _TIMEOUT_S, headers)
                except (nats.errors.Error, OSError) as error:
                    await self._complain(error)
                else:
                    answer: dict[str, Any] = json.loads(reply)
                    if "error" not in answer or answer["error"].get("err_code") in expected:
                        self._complaint = ""
                        return answer
                    await self._complain(Exception(answer["error"].get("description")))
            await asyncio.sleep(_RETRY_S)

    async def _connect(self) -> None:
        first = urlsplit(self._urls[0])
        user = unquote(first.username or "")
        while not self.client.is_connected:
            try:
                await self.client.connect(
                    self._urls,
                    name=f"tiepoint {self._name}",
                    inbox_prefix=f"_INBOX.{user if user.isalnum() else self._name}",
                    # From a URL, the client would take a password with its escapes.
                    user=user if first.password else None,
                    password=first.password and unquote(first.password),
                    tls=self._tls,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=_RETRY_S,  # type: ignore[arg-type]
                    ping_interval=2,
                    max_outstanding_pings=3,
                    error_cb=self._complain,
                    reconnected_cb=self._reconnected,
                    closed_cb=self._was_closed,
                )
            except (nats.errors.Error, OSError) as error:
                await self._complain(error)
                await asyncio.sleep(1)
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST_SERVER:
            raise BadInputError(
                f"{self._place} is NATS {version.major}.{version.minor}, which lacks what Tiepoint needs of JetStream; "
                f"use {'.'.join(map(str, _OLDEST_SERVER))} or later, such as the nats-server that comes with Tiepoint"
            )
        while True:  # A server that restarts has forgotten the leases' stream.
            self._came_back.clear()
            for lane in reversed(STREAMS):
                await self._ensure(lane)
            self._connected.set()
            await self._came_back.wait()

    async def _ensure(self, lane: Lane) -> None:
        """A user that may not set a stream up gets no answer, and looks again whether another has."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TIMEOUT_S + _RETRY_S / 2):
                    return await streams.ensure(self._api, lane)

    async def _reconnected(self) -> None:
        logger.info("the bus is back")
        self._complaint = ""
        self._came_back.set()
        for arrived in self._pulls:
            arrived.put_nowait(None)

    async def _was_closed(self) -> None:
        self._closed.set()

    async def _complain(self, error: Exception) -> None:
        if not self._complaint:
            self._complaint = str(error) or type(error).__name__
            logger.warning("%s does not answer (%s); trying again", self._place, self._complaint)

    @property
    def _place(self) -> str:
        address = urlsplit(self._urls[0]).netloc.rpartition("@")[2]
        return f"the bus of site {self.site}" if self.site else f"the bus at {address}"
