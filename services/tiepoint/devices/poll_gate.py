"""Paces the polls of all of a process's stations, so that commands go first, and says when polls are late.

Only a few stations begin a poll in each turn of the loop. A write takes a dozen turns, and with a whole fleet polling
in each of them, that would be seconds. So a process with more stations than it can poll keeps its turns short, and the
stations queue here: each is polled less often, in turn, and nothing piles up.

While decisions arrive for many stations at once, polls also wait for a moment, and leave the core to the writes.
"""

import asyncio
import logging
import math
from collections import deque

from tiepoint.runtime import clock, observe

logger = logging.getLogger("polls")

_AT_ONCE = 16
_BURST, _BURST_WITHIN_S = 8, 0.15
"""That many decisions in that time are a burst."""
_LOOK_AGAIN_S = 0.05
_JUDGED_EVERY_S = 10.0
_LATE, _IN_TIME_AGAIN = 1.2, 1.05
"""The time between polls, as a multiple of what the station files ask for."""


class PollGate:
    """Shared by all stations of one process."""

    def __init__(self) -> None:
        self._gates = asyncio.Semaphore(_AT_ONCE)
        self._decided_at = deque([-math.inf], maxlen=_BURST)
        self._judged_at = clock.monotonic()
        self._asked_s = self._taken_s = 0.0
        self._is_late = False

    def decided(self) -> None:
        """A station has a new target."""
        self._decided_at.append(clock.monotonic())

    async def pass_through(self, give_way_s: float) -> float:
        """Waits for a burst for at most `give_way_s`. Returns how long it all took, which tells how busy it is."""
        arrived = clock.monotonic()
        async with self._gates:
            await asyncio.sleep(0)
            while (now := clock.monotonic()) < min(self._decided_at[0] + _BURST_WITHIN_S, arrived + give_way_s):
                await asyncio.sleep(_LOOK_AGAIN_S)
        return now - arrived

    def polled(self, after_s: float, every_s: float) -> None:
        """A station that is to be polled `every_s` begins a poll `after_s` after its last."""
        self._asked_s += min(after_s, every_s)
        self._taken_s += after_s
        now = clock.monotonic()
        if now - self._judged_at >= _JUDGED_EVERY_S and self._asked_s:
            self._judge(self._taken_s / self._asked_s)
            self._judged_at, self._asked_s, self._taken_s = now, 0.0, 0.0

    def _judge(self, stretch: float) -> None:
        observe.measure("poll.stretch", stretch)
        if stretch > _LATE and not self._is_late:
            self._is_late = True
            logger.warning(
                "polls are late: they are %.1f times as far apart as `poll_every` asks. Commands still go first. "
                "Add a devices replica on another core, or poll less often",
                stretch,
            )
        elif stretch < _IN_TIME_AGAIN and self._is_late:
            self._is_late = False
            logger.info("polls are in time again")
