"""One process of one service: it keeps its lease, and holds its share of the stations on one loop."""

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
from tiepoint.runtime.replicas import saved_state
from tiepoint.runtime.replicas.leases import Lease, should_hold
from tiepoint.runtime.replicas.station_runner import FleetRunner, StationRunner
from tiepoint.runtime.service import Context, Service
from tiepoint_proto.events import TOOK_OVER

logger = logging.getLogger("replica")

_EVERY_S, _WHILE_STARTING_S = 1.0, 0.1
_ANSWER_WITHIN_S = 1.5
_STEADY_AFTER_S = 3.0


class _Held(NamedTuple):
    holding: StationRunner | FleetRunner
    task: asyncio.Task[None]
    leased: asyncio.Event


class Replica:
    def __init__(self, name: str, service: Service, context: Context) -> None:
        self._name, self._service, self._context, self._bus = name, service, context, context.bus
        self.id = f"{host_name()}_{secrets.token_hex(4)}"
        self._before = self._memory = saved_state.recall(context.state)
        self._lease = Lease()
        follows = [*service.follows, TOOK_OVER[name]] if service.serve else []
        self._logs = StationLogs(self._bus, follows, lambda: self._lease.holds(time.monotonic()), context.state)
        self._held: dict[str, _Held] = {}
        self._others: list[Heartbeat] = []
        self._revision: int | None = None if service.serve else 0
        self._wake = asyncio.Event()
        self._joined_at: float | None = None
        self._changed_at = self._lapsed_at = 0.0

    async def run(self, first: Callable[[], Awaitable[object]] | None = None) -> None:
        """`first` is done before the settings are read."""
        async with self._bus.running():
            try:
                async with asyncio.TaskGroup() as self._tasks:
                    self._tasks.create_task(self._bus.until_closed())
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

    async def _follow_settings(self, first: Callable[[], Awaitable[object]] | None) -> None:
        if first:
            await first()
        async for revision in settings.follow(self._bus, self._context.stations):
            self._revision = revision
            for name, (holding, task, _) in self._held.items():
                if name not in self._context.stations:
                    task.cancelling() or task.cancel()
                elif isinstance(holding, StationRunner) and holding.station is not self._context.stations[name]:
                    holding.change(self._context.stations[name])
            self._context.settings_known.set()
            self._stir()

    async def _keep_the_lease(self) -> None:
        while True:
            began = time.monotonic()
            self._wake.clear()
            try:
                await self._renew(began)
            except TimeoutError:
                self._lease.unanswered(time.monotonic())
                self._resume()
            await self._remember()
            observe.measure("stations.held", len(self._held))
            quick = began < self._changed_at + LEASE_S and not all(each.holding.ready for each in self._held.values())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(began + (_WHILE_STARTING_S if quick else _EVERY_S) - time.monotonic()):
                    await self._wake.wait()

    async def _renew(self, began: float) -> None:
        bus, held, heartbeat = self._bus, list(self._held.values()), self._heartbeat(began)
        async with asyncio.timeout(_ANSWER_WITHIN_S):
            if self._joined_at is None and self._before.replica:
                await heartbeats.release(bus, self._name, self._before.replica)
            await heartbeats.renew(bus, heartbeat)
            others = [each for each in await heartbeats.leases(bus, self._name) if each.replica != self.id]
            if self._joined_at and self._lease.lapsed(time.monotonic()):
                self._lapsed_at = time.monotonic()
                overtaken = await asyncio.gather(*(each.holding.is_overtaken() for each in held))
                if lost := [each.task for each, gone in zip(held, overtaken, strict=True) if gone]:
                    logger.warning("%d stations were taken over while the lease had run out", len(lost))
                    await asyncio.wait([task for task in lost if task.cancelling() or task.cancel()] or lost)
        self._joined_at = self._joined_at or began
        self._lease.renewed(began)
        for each in held:
            each.leased.set()
        # After an outage every lease has run out, and the others need a moment to renew theirs.
        presumed = self._others if began < self._lapsed_at + LEASE_S / 2 else []
        self._others = list({each.replica: each for each in (*presumed, *others)}.values())
        if self._revision is not None:
            self._share_out(self._heartbeat(began))

    def _heartbeat(self, now: float) -> Heartbeat:
        holdings = {name: each.holding for name, each in self._held.items()}
        ready = frozenset(name for name, holding in holdings.items() if holding.ready)
        stations = self._context.stations.values() if self._others else ()
        return Heartbeat(
            service=self._name,
            replica=self.id,
            seed=self._memory.seed,
            steady=self._joined_at is not None and now - self._joined_at > _STEADY_AFTER_S,
            ready=ready,
            starting=frozenset(holdings) - ready,
            unable=frozenset(station.id for station in stations if not self._service.can_serve(station)),
            problems={name: problem for each in holdings.values() for name, problem in each.problems.items()},
            stalled_s=self._bus.stalled_s,
            revision=self._revision or 0,
        )

    def _share_out(self, me: Heartbeat) -> None:
        for name in self._context.stations if self._service.serve else [FLEET]:
            wanted, held = not self._others or should_hold(name, me, self._others), self._held.get(name)
            if wanted and not held:
                self._hold(name)
            elif held and not wanted and not held.task.cancelling():
                logger.info("handing %s over", "the work" if name == FLEET else name)
                held.task.cancel()

    def _resume(self) -> None:
        """Without the bus, a restarted gateway still owes the master its fault signal, and a router its power."""
        if self._revision is None and self._before.held and not self._held:
            self._context.settings_known.set()
            self._context.stations.update({station.id: station for station in self._before.held})
            for station in self._before.held:
                self._hold(station.id)

    def _hold(self, name: str) -> None:
        service, leased = self._service, asyncio.Event()
        holding: StationRunner | FleetRunner
        if service.for_the_fleet:
            holding = FleetRunner(service.for_the_fleet)
        else:
            resumed = any(station.id == name for station in self._before.held)
            holding = StationRunner(self._name, self.id, service, self._context.stations[name], self._logs, resumed)
        self._held[name] = _Held(holding, task := self._tasks.create_task(holding.run(leased)), leased)
        task.add_done_callback(lambda _: self._let_go(name))
        self._stir()

    def _let_go(self, name: str) -> None:
        del self._held[name]
        self._stir()

    def _stir(self) -> None:
        self._changed_at = time.monotonic()
        self._wake.set()

    async def _remember(self) -> None:
        held = [each.holding.station for each in self._held.values() if isinstance(each.holding, StationRunner)]
        if (
            self._joined_at
            and self._revision is not None
            and (self.id, held) != (self._memory.replica, self._memory.held)
        ):
            self._memory = saved_state.SavedState(self.id, self._memory.seed, held)
            await asyncio.to_thread(saved_state.keep, self._context.state, self._memory)
