"""One process of one service: it keeps its lease, and holds its share of the stations on one loop.

Every second, and sooner after a change, it goes through one round. `leases` has the rules.

1. It stores its heartbeat, and reads those of the service's other replicas.
2. If its lease had lapsed, it stops the stations that another has taken over meanwhile. For a large share, asking about
   each may take several rounds.
3. It lets the stations that this heartbeat named be taken over (`station_runner`).
4. It starts each station that it should hold, and stops each that it should not.
5. It saves which stations it holds. After a restart it begins with those, if the bus does not answer.

If the bus does not answer in step 1 or 2, the round goes on at step 5.
"""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from tiepoint.runtime import observe
from tiepoint.runtime.bus.streams import LEASE_S
from tiepoint.runtime.fleet import heartbeats, settings
from tiepoint.runtime.fleet.heartbeats import FLEET, Heartbeat, host_name
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.replicas import presence, saved_state
from tiepoint.runtime.replicas.leases import Lease, should_hold
from tiepoint.runtime.replicas.station_runner import FleetRunner, StationRunner
from tiepoint.runtime.service import Context, Service
from tiepoint_proto.events import TOOK_OVER

logger = logging.getLogger("replica")

_EVERY_S, _WHILE_STARTING_S = 1.0, 0.1
_ANSWER_WITHIN_S = 1.5
_STEADY_AFTER_S = 3.0


class _Held(NamedTuple):
    """A station that the replica holds, or the fleet's work. `leased` is set once a stored heartbeat names it."""

    runner: StationRunner | FleetRunner
    task: asyncio.Task[None]
    leased: asyncio.Event


class Replica:
    """One of the processes that run a service, with a runner for each station that falls to it."""

    def __init__(self, name: str, service: Service, context: Context) -> None:
        self._name, self._service, self._context, self._bus = name, service, context, context.bus
        self.id = f"{host_name()}_{secrets.token_hex(4)}"
        self._before_restart = self._saved = saved_state.recall(context.state)
        self._lease = Lease()
        follows = [*service.follows, TOOK_OVER[name]] if service.serve else []
        self._logs = StationLogs(self._bus, follows, lambda: self._lease.holds(time.monotonic()), context.state)
        self._held: dict[str, _Held] = {}
        self._in_doubt: dict[str, _Held] = {}
        """Those that were held when the lease lapsed, until the bus has said whether another has taken them over."""
        self._shows_presence = False
        self._others: list[Heartbeat] = []
        self._revision: int | None = None if service.serve else 0
        """Of the settings. None until they have been read, where the service needs them."""
        self._wake = asyncio.Event()
        self._joined_at: float | None = None
        """When its lease was first renewed."""
        self._changed_at = self._lapsed_at = 0.0

    async def run(self, first: Callable[[], Awaitable[object]] | None = None) -> None:
        """`first` is done before the settings are read."""
        async with self._bus.running():
            try:
                async with asyncio.TaskGroup() as self._tasks:
                    self._tasks.create_task(self._bus.until_closed())
                    self._tasks.create_task(self._watch_presence())
                    if self._service.serve:
                        self._tasks.create_task(self._logs.run())
                        self._tasks.create_task(self._follow_settings(first))
                    if self._service.shared:
                        self._tasks.create_task(self._service.shared())
                    await self._keep_the_lease()
            finally:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0.5 if self._bus.connected else 0):
                        await heartbeats.release(self._bus, self._name, self.id)

    async def _watch_presence(self) -> None:
        self._shows_presence = await presence.show(self._bus, self._name, self.id)
        if self._shows_presence:
            await presence.watch(self._bus, lambda: self._others, ended=self._wake.set)

    async def _follow_settings(self, first: Callable[[], Awaitable[object]] | None) -> None:
        if first:
            await first()
        async for revision in settings.follow(self._bus, self._context.stations):
            self._revision = revision
            for name, (runner, task, _) in self._held.items():
                if name not in self._context.stations:
                    _cancel_once(task)
                elif isinstance(runner, StationRunner) and runner.station is not self._context.stations[name]:
                    runner.change(self._context.stations[name])
            self._context.settings_known.set()
            self._note_a_change()

    async def _keep_the_lease(self) -> None:
        while True:
            began = time.monotonic()
            self._wake.clear()
            try:
                await self._renew(began)
            except TimeoutError:
                self._lease.unanswered(time.monotonic())
                self._resume()
            await self._save()
            observe.measure("stations.held", len(self._held))
            has_just_changed = began < self._changed_at + LEASE_S
            is_starting = has_just_changed and not all(each.runner.ready for each in self._held.values())
            next_round_at = began + (_WHILE_STARTING_S if is_starting else _EVERY_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(next_round_at - time.monotonic()):
                    await self._wake.wait()

    async def _renew(self, began: float) -> None:
        bus = self._bus
        held = list(self._held.values())
        heartbeat = self._heartbeat(began)
        async with asyncio.timeout(_ANSWER_WITHIN_S):
            if self._joined_at is None and self._before_restart.replica:
                await heartbeats.release(bus, self._name, self._before_restart.replica)
            await heartbeats.renew(bus, heartbeat)
            if self._joined_at and self._lease.lapsed(time.monotonic()):
                self._lapsed_at, self._in_doubt = time.monotonic(), dict(self._held)
            self._lease.stored(began)
            others = [each for each in await heartbeats.leases(bus, self._name) if each.replica != self.id]
            await asyncio.gather(*map(self._stop_if_overtaken, self._in_doubt))
        self._joined_at = self._joined_at or began
        self._lease.renewed(began)
        for each in held:
            each.leased.set()
        # After an outage every lease has run out, and the others need a moment to renew theirs.
        presumed = self._others if began < self._lapsed_at + LEASE_S / 2 else []
        self._others = list({each.replica: each for each in (*presumed, *others)}.values())
        if self._revision is not None:
            self._share_out(self._heartbeat(began))
        stations = None if self._revision is None else self._context.stations
        self._context.health_file.renewed(heartbeat, self._others, stations)

    async def _stop_if_overtaken(self, name: str) -> None:
        runner, task, _ = self._in_doubt[name]
        if not task.done() and await runner.is_overtaken():
            logger.warning("%s was taken over while the lease had run out", name)
            _cancel_once(task)
            await asyncio.wait([task])
        del self._in_doubt[name]

    def _heartbeat(self, now: float) -> Heartbeat:
        runners = {name: each.runner for name, each in self._held.items()}
        ready = frozenset(name for name, runner in runners.items() if runner.ready)
        stations = self._context.stations.values() if self._others else ()
        # The time for which this process stood still is no stall of the bus, for which `up` would restart NATS.
        running_s = 0 if self._lease.lapsed(now) else max(0, now - self._lapsed_at)
        return Heartbeat(
            service=self._name,
            replica=self.id,
            seed=self._saved.seed,
            steady=self._joined_at is not None and now - self._joined_at > _STEADY_AFTER_S,
            ready=ready,
            starting=frozenset(runners) - ready,
            unable=frozenset(station.id for station in stations if not self._service.can_serve(station)),
            problems={name: problem for each in runners.values() for name, problem in each.problems.items()},
            stalled_s=min(self._bus.stalled_s, running_s),
            shows_presence=self._shows_presence,
            revision=self._revision or 0,
        )

    def _share_out(self, me: Heartbeat) -> None:
        for name in self._context.stations if self._service.serve else self._service.parts():
            wanted = not self._others or should_hold(name, me, self._others)
            held = self._held.get(name)
            if wanted and not held:
                self._hold(name)
            elif held and not wanted and not held.task.cancelling():
                logger.info("handing %s over", "the work" if name == FLEET else name)
                held.task.cancel()

    def _resume(self) -> None:
        """Without the bus, a restarted gateway still owes the master its fault signal, and a router its power."""
        if self._revision is None and self._before_restart.held and not self._held:
            self._context.settings_known.set()
            self._context.stations.update({station.id: station for station in self._before_restart.held})
            for station in self._before_restart.held:
                self._hold(station.id)

    def _hold(self, name: str) -> None:
        service, leased = self._service, asyncio.Event()
        runner: StationRunner | FleetRunner
        if service.for_the_fleet:
            runner = FleetRunner(name, service.for_the_fleet)
        else:
            resumed = any(station.id == name for station in self._before_restart.held)
            runner = StationRunner(self._name, self.id, service, self._context.stations[name], self._logs, resumed)
        task = self._tasks.create_task(runner.run(leased))
        self._held[name] = _Held(runner, task, leased)
        task.add_done_callback(lambda _: self._forget(name))
        self._note_a_change()

    def _forget(self, name: str) -> None:
        del self._held[name]
        self._note_a_change()

    def _note_a_change(self) -> None:
        self._changed_at = time.monotonic()
        self._wake.set()

    async def _save(self) -> None:
        held = [each.runner.station for each in self._held.values() if isinstance(each.runner, StationRunner)]
        knows_its_share = self._joined_at and self._revision is not None
        if knows_its_share and (self.id, held) != (self._saved.replica, self._saved.held):
            self._saved = saved_state.SavedState(self.id, self._saved.seed, held)
            await asyncio.to_thread(saved_state.keep, self._context.state, self._saved)


def _cancel_once(task: asyncio.Task[None]) -> None:
    """A second cancellation would cut its tidying up short."""
    if not task.cancelling():
        task.cancel()
