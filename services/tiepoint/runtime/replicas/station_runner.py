"""One station in one replica: from taking it over, through changes of its settings, to giving it up.

| State         | Lasts until                                                  | Then                                 |
| ------------- | ------------------------------------------------------------ | ------------------------------------ |
| waiting       | the replica's lease names the station                        | taking over                          |
| taking over   | its `…TookOver` event is stored, and becomes the log's fence | serving                              |
|               | the predecessor's lease or the bus shows another to have it  | ended                                |
| serving       | the work fails or returns                                    | pausing                              |
|               | its settings change, and the work has stopped                | serving, under the same fence        |
| pausing       | 1, 2, 4 and from then on 8 s are up, or its settings change  | serving, under the same fence        |

A failure that repeats is logged once, and stays in the replica's heartbeat until the station is ready again.

In any state it ends when the log is overtaken, or when the replica cancels it. A station that was held before a restart
is served after 2 s even if it has not been taken over by then, so that the work goes on without the bus.
"""

import asyncio
import contextlib
import traceback
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from tiepoint.runtime import clock
from tiepoint.runtime.bus.connection import Fence, FencedError
from tiepoint.runtime.bus.consumer import Message
from tiepoint.runtime.fleet.heartbeats import still_holds
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.service import Health, Service
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import TOOK_OVER
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import subject

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 8.0
"""Kept short, as the grid operator cannot command a station meanwhile."""
_RECOVERED_AFTER_S = 60.0
_RESUME_AFTER_S = 2.0


class FleetRunner:
    """Runs one part of the work that is done for the whole fleet. What that writes to must fence it."""

    def __init__(self, part: str, work: Callable[[str, Health], Coroutine[Any, Any, None]]) -> None:
        self._part, self._work = part, work
        self.ready = False
        self.problems: dict[str, str] = {}

    async def run(self, leased: asyncio.Event) -> None:
        await leased.wait()
        await self._work(self._part, self)

    async def is_overtaken(self) -> bool:
        return False


class StationRunner:
    """Takes one station over, and keeps one service's work for it running until another replica has it."""

    def __init__(
        self, name: str, replica: str, service: Service, station: Station, logs: StationLogs, resumed: bool
    ) -> None:
        """A `resumed` station was held before a restart. Its work begins even if the bus stores nothing."""
        self._name, self._replica, self._service, self._logs = name, replica, service, logs
        self.station, self._resumed = station, resumed
        self._fence: asyncio.Future[Fence] = asyncio.get_running_loop().create_future()
        self._log = logs.open(station.id, self._fence)
        self._serving: asyncio.Task[None] | None = None
        self._starting_over = asyncio.Event()
        """Set by new settings. `Task.cancelling` cannot tell: a timeout sets that too, and so does a failed group."""
        self._failure: str | None = None
        self._reported: set[str] = set()
        """The failures that have been logged since the work last went well."""
        self._pause_s = 0.0

    @property
    def ready(self) -> bool:
        return self._log.ready and not self._starting_over.is_set()

    @property
    def problems(self) -> dict[str, str]:
        problem = self._log.problem
        if not problem and not self.ready:
            problem = self._failure
        return {self.station.id: problem} if problem else {}

    def change(self, station: Station) -> None:
        before, self.station = self.station, station
        if self._serving and self._service.depends_on(station) != self._service.depends_on(before):
            self._log.logger.info("starting over with new settings")
            self._starting_over.set()
            self._serving.cancel()

    async def run(self, leased: asyncio.Event) -> None:
        """`leased` is set once the replica's lease names the station. It returns when another replica has it."""
        try:
            async with asyncio.TaskGroup() as tasks:
                working = tasks.create_task(self._take_over(leased)), tasks.create_task(self._keep_serving())
                await self._log.overtaken.wait()
                self._log.logger.warning("another replica holds it")
                for task in working:
                    task.cancel()
        finally:
            try:
                if not self._fence.done():
                    self._fence.set_exception(FencedError("it was never taken over"))
                    self._fence.exception()
                await self._log.close()
            finally:
                del self._logs.logs[self.station.id]

    async def is_overtaken(self) -> bool:
        return await self._log.is_overtaken()

    async def _take_over(self, leased: asyncio.Event) -> None:
        """Of two that try at once the bus lets one, and a later one finds the station in the first one's lease."""
        log, kind = self._log, TOOK_OVER[self._name]
        await leased.wait()
        await self._logs.started.wait()
        place = subject(log.station, kind)
        taking = log.wrap(kind(self._replica))
        last = await log.bus.last(place)
        with contextlib.suppress(FencedError):
            if not await self._is_held_by_another(last):
                if_still_the_last = Fence(place, last.seq if last else 0)
                position = await log.bus.store(place, events.encode(taking), taking.id, if_still_the_last)
                self._fence.set_result(Fence(place, position))
                return
        log.overtaken.set()

    async def _is_held_by_another(self, took_over: Message | None) -> bool:
        """Whether the replica that took the station over last is another, whose lease still names it."""
        stored = self._log.read(took_over) if took_over else None
        if stored is None or stored.event.replica == self._replica:
            return False
        return await still_holds(self._log.bus, self._name, stored.event.replica, self._log.station)

    async def _keep_serving(self) -> None:
        await asyncio.wait([self._fence], timeout=_RESUME_AFTER_S if self._resumed else None)
        while True:
            began = clock.monotonic()
            async with asyncio.TaskGroup() as tasks:
                self._serving = tasks.create_task(self._serve())
            self._log.ready = False
            if not self._starting_over.is_set():
                await self._pause(served_s=clock.monotonic() - began)
            if self._starting_over.is_set():
                self._starting_over.clear()
                self._reported, self._pause_s = set(), 0

    async def _serve(self) -> None:
        assert self._service.serve
        began = clock.monotonic()
        try:
            await self._service.serve(self.station, self._log)
        except Exception as failure:
            cause = next(leaves(failure))
            if self._log.ready and clock.monotonic() - began > _RECOVERED_AFTER_S:
                self._reported.clear()
            self._report(cause)

    def _report(self, cause: BaseException) -> None:
        """Logs a failure once. The words of an unforeseen one may differ each time, so it is told by its place."""
        is_foreseen = isinstance(cause, BadInputError | FencedError)
        kind = str(cause) if is_foreseen else repr(traceback.extract_tb(cause.__traceback__)[-1])
        self._failure = str(cause) or type(cause).__name__
        if kind not in self._reported:
            self._reported.add(kind)
            self._log.logger.error("starting over: %s", self._failure, exc_info=not is_foreseen)

    async def _pause(self, served_s: float) -> None:
        """Twice as long as the last time, unless the work has lasted. New settings end it."""
        if served_s > _RECOVERED_AFTER_S:
            self._pause_s = 0
        self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._pause_s):
                await self._starting_over.wait()


def leaves(failure: BaseException) -> Iterator[BaseException]:
    """The single exceptions in a group, however deeply they are nested."""
    if isinstance(failure, BaseExceptionGroup):
        for inner in failure.exceptions:
            yield from leaves(inner)
    else:
        yield failure
