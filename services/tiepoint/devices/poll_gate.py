"""Lets only a few stations begin a poll in each turn of the loop.

A write takes a dozen turns. With a whole fleet polling in each of them, that would be seconds.
"""

import asyncio

from tiepoint.runtime import clock

_AT_ONCE = 16


class PollGate:
    """Shared by all stations of one process."""

    def __init__(self) -> None:
        self._gates = asyncio.Semaphore(_AT_ONCE)

    async def pass_through(self) -> float:
        """Returns how long that took, which tells how busy the process is."""
        arrived = clock.monotonic()
        async with self._gates:
            await asyncio.sleep(0)
        return clock.monotonic() - arrived
