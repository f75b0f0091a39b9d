"""Stores one station's events in the order they were posted, however long the bus is away."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from tiepoint.runtime.bus.connection import FencedError

Send = Callable[[], Awaitable[int]]


class Outbox:
    """A queue of writes, of which each is sent only when the one before it has been stored or fenced off."""

    def __init__(self, capacity: int | None = None) -> None:
        """Past `capacity`, the oldest waiting event is dropped."""
        self._waiting: deque[tuple[Send, asyncio.Future[int]]] = deque(maxlen=capacity)
        self._sending: asyncio.Task[None] | None = None

    def put(self, send: Send) -> asyncio.Future[int]:
        """Returns the position to come. Cancelling that future does not take the write back."""
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        if len(self._waiting) == self._waiting.maxlen:
            _, dropped = self._waiting[0]
            dropped.cancel()
        self._waiting.append((send, stored))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send())
        return stored

    async def drain(self, timeout_s: float | None = None) -> None:
        """Waits for what has been put so far."""
        if self._sending and not self._sending.done():
            end_of_queue = self.put(lambda: asyncio.sleep(0, 0))
            await asyncio.wait([end_of_queue], timeout=timeout_s)

    def close(self) -> None:
        if self._sending:
            self._sending.cancel()

    async def _send(self) -> None:
        while self._waiting:
            send, stored = self._waiting.popleft()
            try:
                position = await send()
            except FencedError as error:
                if not stored.done():
                    stored.set_exception(error)
                    stored.exception()  # Most posters do not wait.
            else:
                if not stored.done():
                    stored.set_result(position)
