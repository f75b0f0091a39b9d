"""Keeps one process connected to NATS, and repeats a request to JetStream until it is answered.

| State        | Entered when                                | A request to JetStream                            |
| ------------ | ------------------------------------------- | ------------------------------------------------- |
| connecting   | `running` begins                            | waits                                             |
| connected    | a server has answered and the streams exist | is sent, and sent again until it is answered      |
| reconnecting | the connection breaks, or pings go unheard  | waits; the client tries again for ever            |
| closed       | the server ends it with an error            | waits for ever; `until_closed` raises             |

So an outage is only a delay, and a caller that cannot wait sets its own timeout. `tell` and `request` try only once.
"""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.consumer import Arrivals, Message, pull
from tiepoint.runtime.bus.windows import UNBOUNDED, Window
from tiepoint.runtime.urls import nats_urls, trusting
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS

logger = logging.getLogger("bus")
# asyncio says this of the client at the end of every connection over TLS.
logging.getLogger("asyncio").addFilter(lambda record: "from eof_received() has no effect" not in record.getMessage())

Stop = Callable[[], Awaitable[None]]

_TIMEOUT_S = 2
_RETRY_S = 0.2
_REACH_WITHIN_S = 15
_OLDEST_SERVER = 2, 12
"""An older one ignores a header or setting that it does not know, such as a fence on another subject."""
_decode = msgspec.json.Decoder(dict[str, Any]).decode


class BusLostError(Exception):
    """What this process knows of the bus no longer holds, and only a restart mends that."""


class Transport:
    """A connection to NATS that outlasts outages. `connection.Bus` adds storing and reading to it."""

    def __init__(self, url: str, name: str) -> None:
        self._urls, ca = nats_urls(url)
        self._name = name
        self._tls = trusting(ca) if ca else None
        self.client = Client()
        self.site: str | None = None
        """The site whose JetStream is asked, if it is not this server's own."""
        self._connected = asyncio.Event()
        """Set after the first connection, once the streams exist. An outage does not clear it."""
        self._came_back = asyncio.Event()
        self._closed = asyncio.Event()
        self._pulls: set[Arrivals] = set()
        self._complaint = ""
        """What is wrong. While it is set, no further error is logged."""

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Connects in the background: a service has work to do even while the bus is away."""
        connecting = asyncio.create_task(self._connect())
        owner = asyncio.current_task()
        assert owner
        # `_connect` ends only by failing. That interrupts the block, and its error is raised below.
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
    async def reached(self, within_s: float = _REACH_WITHIN_S) -> AsyncIterator[Self]:
        """Like `running`, but fails unless the bus answers in time: for a command that someone waits for."""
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

    async def tell(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> None:
        """Publishes without waiting for an answer, and not at all while the bus is away."""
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

    async def listen(self, subject: str, receive: Callable[[Msg], object], queue: str = "") -> Stop:
        """Hands `receive` each message from now on, stored or not. Returns what stops that.

        Of those who listen in the same `queue`, only one gets a message.
        """

        async def deliver(message: Msg) -> None:
            receive(message)

        async def stop() -> None:
            with contextlib.suppress(nats.errors.Error, OSError):
                await subscription.unsubscribe()

        await self._connected.wait()
        subscription = await self.client.subscribe(subject, queue, cb=deliver)
        return stop

    async def ask(
        self,
        subject: str,
        body: bytes,
        headers: dict[str, str] | None = None,
        expected: Sequence[int] = (),
        window: Window = UNBOUNDED,
    ) -> dict[str, Any]:
        """JetStream's answer, once that is a success or one of the `expected` errors."""
        await self._connected.wait()
        return await self._ask(subject, body, headers, expected, window)

    async def api(
        self, endpoint: str, request: dict[str, Any], expected: Sequence[int] = (), window: Window = UNBOUNDED
    ) -> dict[str, Any]:
        """`ask`, for an endpoint of JetStream's API."""
        await self._connected.wait()
        return await self._api(endpoint, request, expected, window)

    @contextlib.asynccontextmanager
    async def _pulling(self, consumer: dict[str, Any], every_s: float) -> AsyncIterator[AsyncIterator[list[Message]]]:
        """A consumer's batches. They end at a reconnection, as messages may have been lost."""
        place = self._endpoint(f"CONSUMER.MSG.NEXT.{consumer['stream_name']}.{consumer['name']}")
        arrived = Arrivals()
        self._pulls.add(arrived)
        try:
            async with contextlib.aclosing(pull(self.client, place, arrived, every_s)) as batches:
                yield batches
        finally:
            self._pulls.discard(arrived)

    def _endpoint(self, endpoint: str) -> str:
        return f"$JS.{self.site}.API.{endpoint}" if self.site else f"$JS.API.{endpoint}"

    async def _api(
        self, endpoint: str, request: dict[str, Any], expected: Sequence[int], window: Window = UNBOUNDED
    ) -> dict[str, Any]:
        return await self._ask(self._endpoint(endpoint), json.dumps(request).encode(), None, expected, window)

    async def _ask(
        self, subject: str, body: bytes, headers: dict[str, str] | None, expected: Sequence[int], window: Window
    ) -> dict[str, Any]:
        while True:
            try:
                async with window:
                    # Never hand a request to a client that is reconnecting: it would buffer one copy per retry.
                    reply = await self.request(subject, body, _TIMEOUT_S, headers) if self.connected else None
            except (nats.errors.Error, OSError) as error:
                await self._complain(error)
            else:
                if reply is not None:
                    answer = _decode(reply)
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
