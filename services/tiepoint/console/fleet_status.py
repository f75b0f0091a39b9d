"""What the page shows of the stations, read straight from the bus, so that no console has to be running."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from tiepoint.console import views
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import settings
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station

_ANSWER_WITHIN_S, _CURRENT_WITHIN_S = 2, 20


async def follow(url: str, only: str | None, show: Callable[[list[Any] | None], None], *, again: bool) -> bool:
    """Calls `show` once, or with `again` each second. True if the bus answered.

    `show` gets each station's summary, or the detail of the station `only`, or None while the state is not known.
    """
    stations: dict[str, Station] = {}
    has_settings = asyncio.Event()

    async def follow_settings() -> None:
        async for _ in settings.follow(bus, stations):
            has_settings.set()

    def is_current() -> bool:
        return has_settings.is_set() and states.is_current

    async with Bus(url, "cli").running() as bus, asyncio.TaskGroup() as tasks:
        states = LiveStates(bus)
        following = tasks.create_task(states.run()), tasks.create_task(follow_settings())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_WITHIN_S) as deadline:
                await bus.head()
                deadline.reschedule(asyncio.get_running_loop().time() + _CURRENT_WITHIN_S)
                while not is_current():
                    await asyncio.sleep(0.01)
        while True:
            answered = is_current()
            show(_views(stations, states, only) if answered else None)
            if not again:
                break
            await asyncio.sleep(1)
        for task in following:
            task.cancel()
    return answered


def _views(stations: dict[str, Station], states: LiveStates, only: str | None) -> list[Any]:
    if only:
        name = choose(only, stations, "", "station")
        return [views.detail(stations[name], states.state(name))]
    summaries = (views.summary(station, states.state(name)) for name, station in stations.items())
    return sorted(summaries, key=views.problems_first)
