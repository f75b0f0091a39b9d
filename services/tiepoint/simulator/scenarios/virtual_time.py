"""An event loop that never waits. When there is nothing to do, its clock jumps to the next timer."""

import asyncio
import selectors
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any, TypeVar

from tiepoint.runtime import clock

T = TypeVar("T")
Connector = Callable[[Callable[[], asyncio.Protocol], int], Coroutine[Any, Any, tuple[Any, Any]]]

_START = datetime(2027, 6, 1, 10, tzinfo=UTC)
_MOST_TURNS_AT_ONE_INSTANT = 20_000
_A_MOMENT_S = 1e-6


class _Selector(selectors.SelectSelector):
    """It passes the time that a real one would sleep."""

    now = 0.0
    _turns_at_this_instant = 0

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise RuntimeError("every task waits, and no timer is set")
        self._turns_at_this_instant = 0 if timeout else self._turns_at_this_instant + 1
        if self._turns_at_this_instant == _MOST_TURNS_AT_ONE_INSTANT:
            raise RuntimeError(f"a task spins at {self.now:.3f} s")
        # A timer that is due within the rounding of a float fires at once, and would be set again for ever.
        self.now += timeout or _A_MOMENT_S * (self._turns_at_this_instant == _MOST_TURNS_AT_ONE_INSTANT // 10)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """It opens no socket: `connector` makes each connection."""

    connector: Connector
    stepped_s = 0.0
    """By how much the time of day has been set forward."""

    def __init__(self) -> None:
        self._time = _Selector()
        super().__init__(self._time)

    def time(self) -> float:
        return self._time.now

    async def create_connection(  # type: ignore[override]
        self, protocol_factory: Callable[[], asyncio.Protocol], host: str, port: int
    ) -> tuple[Any, Any]:
        return await self.connector(protocol_factory, port)


def run(work: Coroutine[Any, Any, T]) -> T:
    """From second 0, with all of Tiepoint's clocks on the loop's time."""
    loop = VirtualLoop()
    with (
        clock.simulated(loop.time, _START, lambda: loop.stepped_s),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        return runner.run(work)


def running_loop() -> VirtualLoop:
    loop = asyncio.get_running_loop()
    assert isinstance(loop, VirtualLoop)
    return loop
