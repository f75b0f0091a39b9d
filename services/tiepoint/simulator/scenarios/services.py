"""Tiepoint as a scenario runs it: each service held as a replica holds it, in a stand-in for its process."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.replicas.station_runner import StationRunner
from tiepoint.runtime.service import Context, Service
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint.simulator.scenarios.memory_modbus import Network
from tiepoint_proto.events import TOOK_OVER
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort


class Process:
    """One replica of one service. Only the bus and its `state` folder outlive a kill."""

    def __init__(
        self,
        name: str,
        service: Callable[[Context], Service],
        station: Station,
        server: MemoryServer,
        state: Path | None,
        network: Network | None = None,
    ) -> None:
        self._name, self._service, self._station = name, service, station
        self._server, self._state, self.network = server, state, network
        self.replica = "replica"
        self.bus = MemoryBus(server, name)
        self._task: asyncio.Task[None] | None = None
        self._has_run = False

    @property
    def is_running(self) -> bool:
        return self._task is not None and not self._task.done()

    def start(self) -> None:
        if self.network:
            self.network.is_cut = False
        if self._state:
            self._state.mkdir(exist_ok=True)
        self.bus = MemoryBus(self._server, self._name)
        self._task = asyncio.create_task(self._serve(self.bus, resumed=self._has_run))
        self._has_run = True

    def cut_off(self) -> None:
        """The first half of a kill, so that no tidying up reaches the bus or a device."""
        if self.network:
            self.network.cut()
        self.bus.cut()
        if self._task:
            self._task.cancel()

    async def ended(self) -> None:
        if self._task:
            with contextlib.suppress(asyncio.CancelledError):
                await self._task

    async def _serve(self, bus: MemoryBus, *, resumed: bool) -> None:
        service = self._service(Context(bus, HostPort("127.0.0.1", 8080), state=self._state))
        logs = StationLogs(bus, [*service.follows, TOOK_OVER[self._name]], state=self._state)
        leased = asyncio.Event()
        leased.set()
        async with asyncio.TaskGroup() as tasks:
            beside = [tasks.create_task(logs.run())]
            if service.shared:
                beside.append(tasks.create_task(service.shared()))
            await StationRunner(self._name, self.replica, service, self._station, logs, resumed).run(leased)
            for task in beside:
                task.cancel()


async def kill(*processes: Process) -> None:
    """All at one instant."""
    for process in processes:
        process.cut_off()
    for process in processes:
        await process.ended()
