"""A stand-in for the NATS server, as far as the services of a scenario use it.

It replaces the client underneath `Bus`, and answers JetStream's own requests, so that the real code does the retries
and the fencing. tests/simulator/scenarios/test_memory_bus.py holds it and a real server to the same contract.
"""

import asyncio
import base64
import json
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Sequence
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

import nats.errors
from nats.aio.msg import Msg

from tiepoint.runtime import clock
from tiepoint.runtime.bus.connection import Bus, Stop
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS, lane_of

_ROUND_TRIP_S = 0.001
_NO_MESSAGE, _WRONG_LAST_SEQUENCE = 10037, 10071
_LONG_AGO = "2000-01-01T00:00:00+00:00"
_LANES = {stream: lane for lane, stream in STREAMS.items()}
_lane_of = cache(lane_of)


class MemoryServer:
    """The streams. While it is stalled, requests wait, and are served after their senders have given up."""

    def __init__(self) -> None:
        self.streams: dict[Lane, list[Message]] = defaultdict(list)
        self.listeners: list[tuple[str, Callable[[str, bytes], object]]] = []
        self.log_has_grown = asyncio.Event()
        self._last: dict[str, Message] = {}
        self._positions: dict[str, tuple[Lane, int]] = {}
        """By message id."""
        self._stalled: list[Callable[[], None]] | None = None

    def stall(self) -> None:
        self._stalled = self._stalled or []

    def resume(self) -> None:
        waiting, self._stalled = self._stalled or [], None
        for serve in waiting:
            serve()

    def lose_the_end(self, kept: int) -> None:
        """As when the log's file is cut short. Its positions are used again."""
        del self.streams[Lane.LOG][kept:]
        self._last = {each.subject: each for stream in self.streams.values() for each in stream}
        self._positions = {name: at for name, at in self._positions.items() if at[0] is not Lane.LOG or at[1] <= kept}

    def receive(self, subject: str, body: bytes, headers: dict[str, str], reply: asyncio.Future[bytes]) -> None:
        if self._stalled is not None:
            self._stalled.append(lambda: self.receive(subject, body, headers, reply))
            return
        if subject.startswith("$JS.API."):
            answer = self._api(subject, json.loads(body))
        else:
            answer = self._store(subject, body, headers)
        if not reply.done():
            reply.set_result(json.dumps(answer).encode())

    def spread(self, subject: str, body: bytes) -> None:
        for pattern, hear in self.listeners:
            if fnmatchcase(subject, pattern):
                hear(subject, body)

    def _store(self, subject: str, body: bytes, headers: dict[str, str]) -> dict[str, Any]:
        if fenced := headers.get("Nats-Expected-Last-Subject-Sequence-Subject"):
            position = self._last[fenced].seq if fenced in self._last else 0
            if position != int(headers["Nats-Expected-Last-Subject-Sequence"]):
                return {"error": {"err_code": _WRONG_LAST_SEQUENCE}}
        message_id, lane = headers["Nats-Msg-Id"], _lane_of(subject)
        if message_id not in self._positions:
            stream = self.streams[lane]
            stream.append(Message(len(stream) + 1, clock.now().at, subject, body))
            self._last[subject], self._positions[message_id] = stream[-1], (lane, len(stream))
            self.spread(subject, body)
            if lane is Lane.LOG:
                self.log_has_grown.set()
                self.log_has_grown = asyncio.Event()
        return {"seq": self._positions[message_id][1]}

    def _api(self, subject: str, request: dict[str, Any]) -> dict[str, Any]:
        stream = self.streams[_LANES[subject.rpartition(".")[2]]]
        if ".STREAM.INFO." in subject:
            return {"state": {"last_seq": len(stream)}, "created": _LONG_AGO, "ts": clock.now().at.isoformat()}
        if "last_by_subj" in request:
            found = self._last.get(request["last_by_subj"])
        else:
            later = stream[request["seq"] - 1 :]
            found = next((each for each in later if fnmatchcase(each.subject, request["next_by_subj"])), None)
        if found is None:
            return {"error": {"err_code": _NO_MESSAGE}}
        place = {"seq": found.seq, "subject": found.subject, "time": found.stored_at.isoformat()}
        return {"message": place | {"data": base64.b64encode(found.body).decode()}}


class MemoryBus(Bus):
    """One process's connection to a `MemoryServer`."""

    def __init__(self, server: MemoryServer, name: str) -> None:
        super().__init__("nats://127.0.0.1", name)
        self._server = server
        self._is_cut = False
        self._is_back = asyncio.Event()
        self._connected.set()

    @property
    def connected(self) -> bool:
        return not self._is_cut

    def cut(self) -> None:
        """The process has died, or has lost its way to the server. What it has sent still arrives."""
        self._is_cut = True
        self._is_back.clear()

    def mend(self) -> None:
        self._is_cut = False
        self._is_back.set()

    async def request(self, subject: str, body: bytes, within_s: float, headers: dict[str, str] | None = None) -> bytes:
        loop = asyncio.get_running_loop()
        reply: asyncio.Future[bytes] = loop.create_future()
        loop.call_later(_ROUND_TRIP_S, self._server.receive, subject, body, headers or {}, reply)
        try:
            async with asyncio.timeout(within_s):
                return await reply
        except TimeoutError:
            raise nats.errors.TimeoutError from None

    async def tell(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> None:
        if self.connected:
            self._server.spread(subject, body)

    async def listen(self, subject: str, receive: Callable[[Msg], object], queue: str = "") -> Stop:
        def hear(heard_on: str, body: bytes) -> None:
            if self.connected:
                receive(Msg(self.client, heard_on, data=body))

        async def stop() -> None:
            self._server.listeners.remove((subject, hear))

        self._server.listeners.append((subject, hear))
        return stop

    async def tail(
        self, lane: Lane, subjects: Sequence[str], after: int, every_s: float = 0
    ) -> AsyncGenerator[list[Message], None]:
        assert lane is Lane.LOG, "no other stream is followed in a scenario"
        stream = self._server.streams[lane]
        while True:
            if len(stream) <= after:
                await self._server.log_has_grown.wait()
            if self._is_cut:
                await self._is_back.wait()
            news, after = stream[after:], len(stream)
            if batch := [each for each in news if any(fnmatchcase(each.subject, pattern) for pattern in subjects)]:
                yield batch
