"""Tiepoint as a scenario runs it: the arbiter and the devices service, each held as a replica holds it."""

import asyncio
import contextlib
from pathlib import Path

from tiepoint.arbiter import service as arbiter
from tiepoint.devices import service as devices
from tiepoint.runtime.holding import Holding
from tiepoint.runtime.log import Switchboard
from tiepoint.runtime.service import Context
from tiepoint.testbench.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint.testbench.scenarios.memory_modbus import Network
from tiepoint_proto.events import TOOK_OVER
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort

_SERVICES = {"arbiter": arbiter.service, "devices": devices.service}


class Services:
    """They are killed and started together. Only the bus and the `state` folder outlive them."""

    def __init__(self, station: Station, server: MemoryServer, network: Network, state: Path | None) -> None:
        self._station, self._server, self._network, self._state = station, server, network, state
        self._buses: list[MemoryBus] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._has_run = False

    def start(self) -> None:
        self._network.is_cut = False
        self._buses = [MemoryBus(self._server, name) for name in _SERVICES]
        self._tasks = [
            asyncio.create_task(self._serve(name, bus, resumed=self._has_run))
            for name, bus in zip(_SERVICES, self._buses, strict=True)
        ]
        self._has_run = True

    async def kill(self) -> None:
        """They are cut off first, so that no tidying up reaches the bus or a device."""
        self._network.cut()
        for bus in self._buses:
            bus.cut()
        for task in self._tasks:
            task.cancel()
        for task in self._tasks:
            with contextlib.suppress(asyncio.CancelledError):
                await task

    async def _serve(self, name: str, bus: MemoryBus, *, resumed: bool) -> None:
        service = _SERVICES[name](Context(bus, HostPort("127.0.0.1", 8080), state=self._state))
        switchboard = Switchboard(bus, [*service.follows, TOOK_OVER[name]])
        leased = asyncio.Event()
        leased.set()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(switchboard.run())
            if service.shared:
                tasks.create_task(service.shared())
            await Holding(name, "replica", service, self._station, switchboard, resumed).run(leased)
