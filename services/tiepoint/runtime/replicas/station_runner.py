"""One station in one replica: from taking it over, through changes of its settings, to giving it up.

| State         | Lasts until                                                  | Then                                 |
| ------------- | ------------------------------------------------------------ | ------------------------------------ |
| waiting       | the replica's lease names the station                        | taking over                          |
| taking over   | its `…TookOver` event is stored, and becomes the log's fence | serving                              |
|               | the predecessor's lease or the bus shows another to have it  | ended                                |
| serving       | the work fails or returns, or its settings change            | starting over                        |
| starting over | the work has stopped; unless it was cancelled, 1 s more      | serving, under the same fence        |

In any state it ends when the log is overtaken, or when the replica cancels it. A station that was held before a restart
is served after 2 s even if it has not been taken over by then, so that the work goes on without the bus.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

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

_RESTART_AFTER_S = 1.0
_RESUME_AFTER_S = 2.0


class FleetRunner:
    """Runs the work that one replica does for the whole fleet. What that writes to must fence it."""

    def __init__(self, work: Callable[[Health], Coroutine[Any, Any, None]]) -> None:
        self._work = work
        self.ready = False
        self.problems: dict[str, str] = {}

    async def run(self, leased: asyncio.Event) -> None:
        await leased.wait()
        await self._work(self)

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
        self._starting_over = False
        """`Task.cancelling` cannot tell: each `asyncio.timeout` that runs out sets it for a moment."""
        self._failure: str | None = None

    @property
    def ready(self) -> bool:
        return self._log.ready and not self._starting_over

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
            self._starting_over = True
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
            async with asyncio.TaskGroup() as tasks:
                self._serving = tasks.create_task(self._serve())
            self._log.ready = self._starting_over = False

    async def _serve(self) -> None:
        assert self._service.serve
        try:
            await self._service.serve(self.station, self._log)
        except Exception as failure:
            cause = next(leaves(failure))
            known = isinstance(cause, BadInputError | FencedError)
            is_a_repeat = known and str(cause) == self._failure
            if not is_a_repeat:
                self._log.logger.error("starting over: %s", cause, exc_info=not known)
            self._failure, self._log.ready = str(cause), False
        is_cancelled = self._serving and self._serving.cancelling()
        if not is_cancelled:
            await asyncio.sleep(_RESTART_AFTER_S)


def leaves(failure: BaseException) -> Iterator[BaseException]:
    """The single exceptions in a group, however deeply they are nested."""
    if isinstance(failure, BaseExceptionGroup):
        for inner in failure.exceptions:
            yield from leaves(inner)
    else:
        yield failure
