"""Stores one station's events in the order they were posted, however long the bus is away."""

import asyncio
from collections import deque
from typing import NamedTuple

from tiepoint.runtime.bus import Bus, FencedError


class Letter(NamedTuple):
    subject: str
    body: bytes
    id: str
    after: int | None
    stored: asyncio.Future[int]


class Outbox:
    def __init__(self, bus: Bus, capacity: int | None = None) -> None:
        """Past `capacity`, the oldest waiting event is dropped."""
        self._bus = bus
        self._waiting: deque[Letter] = deque(maxlen=capacity)
        self._sending: asyncio.Task[None] | None = None

    def put(self, subject: str, body: bytes, message_id: str, after: int | None) -> asyncio.Future[int]:
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting.append(Letter(subject, body, message_id, after, stored))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send())
        return stored

    async def drain(self, timeout_s: float) -> None:
        if self._sending:
            await asyncio.wait([self._sending], timeout=timeout_s)

    def close(self) -> None:
        if self._sending:
            self._sending.cancel()

    async def _send(self) -> None:
        while self._waiting:
            letter = self._waiting.popleft()
            try:
                position = await self._bus.store(letter.subject, letter.body, letter.id, letter.after)
            except FencedError as error:
                if not letter.stored.done():
                    letter.stored.set_exception(error)
            else:
                if not letter.stored.done():
                    letter.stored.set_result(position)
