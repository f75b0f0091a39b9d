"""The connection to NATS JetStream. Every call here waits out an outage instead of failing."""

import asyncio
import base64
import contextlib
import json
import logging
import time
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS, subjects_of

logger = logging.getLogger(__name__)

_TIMEOUT_S = 2
_RETRY_S = 0.2
_PULL = 500
_NO_MESSAGE, _NAME_IN_USE, _NO_STREAM, _WRONG_LAST_SEQUENCE = 10037, 10058, 10059, 10071
_LANE_SETTINGS: dict[Lane, dict[str, object]] = {
    # A publish is retried for as long as the bus is away, and must still be recognised when it comes back.
    Lane.LOG: {"duplicate_window": 24 * 3600 * 10**9},
    Lane.SAMPLES: {"duplicate_window": 120 * 10**9, "persist_mode": "async"},
}


class FencedError(Exception):
    """Another writer got there first, so what this one knows is out of date."""


class Message(NamedTuple):
    seq: int
    stored_at: datetime
    subject: str
    body: bytes


class Bus:
    def __init__(self, url: str, name: str) -> None:
        self._url, self._name = url, name
        self._client = Client()
        self._connected = asyncio.Event()
        self._pulls: set[asyncio.Queue[Msg | None]] = set()
        self._complaint = ""
        self._storing: dict[str, float] = {}

    @property
    def stalled_s(self) -> float:
        """How long the oldest event that is being stored has waited. With a full disk, the bus answers all else."""
        return time.monotonic() - next(iter(self._storing.values())) if self._storing else 0

    @property
    def connected(self) -> bool:
        return self._client.is_connected

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Bus"]:
        """Connects in the background: a service has work to do even while the bus is away."""
        connecting = asyncio.create_task(self._connect())
        try:
            yield self
        finally:
            connecting.cancel()
            self._complaint = "closing"
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self._client.close(), 1)

    async def store(self, subject: str, body: bytes, message_id: str, after: int | None = None) -> int:
        """Returns the position once stored. With `after`, only if that is the subject's last position."""
        headers = {"Nats-Msg-Id": message_id}
        if after is not None:
            headers["Nats-Expected-Last-Subject-Sequence"] = str(after)
        self._storing[message_id] = time.monotonic()
        try:
            answer = await self._ask(subject, body, headers, expected=(_WRONG_LAST_SEQUENCE,))
        finally:
            self._storing.pop(message_id, None)
        if "error" not in answer:
            return int(answer["seq"])
        # A retry of a fenced publish that did succeed is refused too.
        last = await self.last(subject)
        if last and last.body == body:
            return last.seq
        raise FencedError(f"another process has written to {subject}")

    async def tell(self, subject: str, body: bytes) -> None:
        """To whoever listens now. Nothing is kept for later."""
        if self.connected:
            with contextlib.suppress(nats.errors.Error, OSError):
                await self._client.publish(subject, body)

    async def listen(self, subject: str, receive: Callable[[bytes], None]) -> Callable[[], Awaitable[None]]:
        """Live messages only. Returns the way to stop."""

        async def deliver(message: Msg) -> None:
            receive(message.data)

        async def stop() -> None:
            with contextlib.suppress(nats.errors.Error, OSError):
                await subscription.unsubscribe()

        await self._connected.wait()
        subscription = await self._client.subscribe(subject, cb=deliver)
        return stop

    async def last(self, subject: str, lane: Lane = Lane.LOG) -> Message | None:
        return await self._get(lane, last_by_subj=subject)

    async def next(self, subject: str, after: int) -> Message | None:
        return await self._get(Lane.LOG, next_by_subj=subject, seq=after + 1)

    async def first_since(self, lane: Lane, time: datetime) -> int:
        """The position of the first message stored at or after `time`, or of the next to come."""
        head = await self.head(lane)
        first = await self._get(lane, start_time=time.isoformat())
        return first.seq if first else head + 1

    async def info(self, lane: Lane, **request: object) -> dict[str, Any]:
        return await self.api(f"STREAM.INFO.{STREAMS[lane]}", request)

    async def head(self, lane: Lane = Lane.LOG) -> int:
        return int((await self.info(lane))["state"]["last_seq"])

    async def api(self, endpoint: str, request: dict[str, Any], expected: Sequence[int] = ()) -> dict[str, Any]:
        return await self._ask(f"$JS.API.{endpoint}", json.dumps(request).encode(), None, expected)

    async def tail(self, lane: Lane, subjects: Sequence[str], after: int) -> AsyncGenerator[list[Message], None]:
        """Every message past `after`, once and in order, in batches of whatever has arrived."""
        while True:
            async with contextlib.aclosing(self._pull(lane, subjects, after)) as batches:
                async for batch in batches:
                    after = batch[-1].seq
                    yield batch

    async def _pull(self, lane: Lane, subjects: Sequence[str], after: int) -> AsyncGenerator[list[Message], None]:
        """Ends at the first sign of a lost message, so that the caller starts again from what it has."""
        config = {
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": after + 1,
            "filter_subjects": list(subjects),
            "ack_policy": "none",
            "mem_storage": True,
            "num_replicas": 1,
            "inactive_threshold": 10 * 10**9,
        }
        stream = STREAMS[lane]
        consumer = await self.api(f"CONSUMER.CREATE.{stream}", {"stream_name": stream, "config": config})
        arrived: asyncio.Queue[Msg | None] = asyncio.Queue()
        inbox = self._client.new_inbox()
        subscription = await self._client.subscribe(inbox, cb=arrived.put)
        self._pulls.add(arrived)
        request = json.dumps({"batch": _PULL, "expires": 2 * 10**9}).encode()
        delivered = outstanding = 0
        try:
            while True:
                if not outstanding:
                    await self._client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer['name']}", request, inbox)
                    outstanding = _PULL
                async with asyncio.timeout(2 + _TIMEOUT_S):
                    messages = [await arrived.get()]
                messages += [arrived.get_nowait() for _ in range(arrived.qsize())]
                batch = []
                for message in messages:
                    if message is None:
                        return
                    if not message.reply:
                        # An expired pull says how much it still owed: less than we wait for means a loss.
                        if (message.headers or {}).get("Nats-Pending-Messages") != str(outstanding):
                            return
                        outstanding = 0
                        continue
                    metadata = message.metadata
                    delivered, outstanding = delivered + 1, outstanding - 1
                    if metadata.sequence.consumer != delivered:
                        return
                    batch.append(Message(metadata.sequence.stream, metadata.timestamp, message.subject, message.data))
                if batch:
                    yield batch
        except (TimeoutError, nats.errors.Error):
            return
        finally:
            self._pulls.discard(arrived)
            with contextlib.suppress(nats.errors.Error, OSError):
                await subscription.unsubscribe()

    async def _get(self, lane: Lane, **request: object) -> Message | None:
        answer = await self.api(f"STREAM.MSG.GET.{STREAMS[lane]}", request, expected=(_NO_MESSAGE,))
        if not (found := answer.get("message")):
            return None
        body = base64.b64decode(found.get("data", ""))
        return Message(found["seq"], datetime.fromisoformat(found["time"]), found["subject"], body)

    async def _ask(
        self, subject: str, body: bytes, headers: dict[str, str] | None, expected: Sequence[int], early: bool = False
    ) -> dict[str, Any]:
        while True:
            if not early:
                await self._connected.wait()
            # Never hand a request to a client that is reconnecting: it would buffer one copy per retry.
            if self.connected:
                try:
                    reply = await self._client.request(subject, body, _TIMEOUT_S, headers=headers)
                except (nats.errors.Error, OSError) as error:
                    await self._complain(error)
                else:
                    answer: dict[str, Any] = json.loads(reply.data)
                    if "error" not in answer or answer["error"].get("err_code") in expected:
                        self._complaint = ""
                        return answer
                    await self._complain(Exception(answer["error"].get("description")))
            await asyncio.sleep(_RETRY_S)

    async def _connect(self) -> None:
        while not self._client.is_connected:
            try:
                await self._client.connect(
                    self._url.split(","),
                    name=f"tiepoint {self._name}",
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=_RETRY_S,  # type: ignore[arg-type]
                    ping_interval=2,
                    max_outstanding_pings=3,
                    error_cb=self._complain,
                    reconnected_cb=self._reconnected,
                )
            except (nats.errors.Error, OSError) as error:
                await self._complain(error)
                await asyncio.sleep(1)
        for lane in STREAMS:
            await self._ensure_stream(lane)
        self._connected.set()

    async def _ensure_stream(self, lane: Lane) -> None:
        """No age or size limit: only the audit removes events, and only those that it has stored."""

        async def ask(verb: str, request: dict[str, Any], *expected: int) -> dict[str, Any]:
            endpoint = f"$JS.API.STREAM.{verb}.{STREAMS[lane]}"
            return await self._ask(endpoint, json.dumps(request).encode(), None, expected, early=True)

        subjects = subjects_of(lane)
        config = (await ask("INFO", {}, _NO_STREAM)).get("config")
        if config is None:
            new = {"name": STREAMS[lane], "subjects": subjects, "metadata": {"tiepoint.id": uuid.uuid4().hex}}
            await ask("CREATE", new | _LANE_SETTINGS[lane], _NAME_IN_USE)
        elif not set(subjects) <= set(config["subjects"]):
            await ask("UPDATE", config | {"subjects": sorted({*subjects, *config["subjects"]})})

    async def _reconnected(self) -> None:
        logger.info("the bus is back")
        self._complaint = ""
        for arrived in self._pulls:
            arrived.put_nowait(None)

    async def _complain(self, error: Exception) -> None:
        if not self._complaint:
            self._complaint = str(error) or type(error).__name__
            place = urlsplit(self._url.split(",")[0]).netloc.rpartition("@")[2]
            logger.warning("the bus at %s does not answer (%s); trying again", place, self._complaint)
