"""`tiepoint up`: every service as a process, restarted when it dies, stopped in an order that loses nothing."""

import asyncio
import contextlib
import logging
import os
import shutil
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from tiepoint.runtime import embedded
from tiepoint.runtime.bus import Bus
from tiepoint.runtime.children import Child
from tiepoint.runtime.data_folder import DataFolder, Process, Running, Servers
from tiepoint.runtime.heartbeats import SERVICES, Roll
from tiepoint.runtime.sockets import listening_socket
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import listeners
from tiepoint_proto.values import HostPort

logger = logging.getLogger("supervisor")

_STOP_ORDER = (
    ("gateway", "console"),
    ("arbiter", "devices", "telemetry", "watchdog"),
    ("audit",),
    ("nats", "postgres"),
)
_BAD_INPUT = 2
_RESTART_EVERY_S = 2.0
_SAY_WAITING_AFTER_S = 20
_REVIVE_AFTER_S, _ROOM_BYTES = 15, 1 << 20


class Stack:
    def __init__(
        self,
        stations: list[Station],
        folder: DataFolder,
        http: HostPort,
        prepare_record: Callable[[DataFolder, str], Awaitable[str]],
    ) -> None:
        """`prepare_record` sets up the embedded database, and returns the URL by which the audit is to write."""
        self.stations, self.folder, self.http, self._prepare_record = stations, folder, http, prepare_record
        self.children: dict[str, Child] = {}
        self.nats_url = self.db_url = ""
        self._ready = False
        self._roll = Roll()

    @contextlib.asynccontextmanager
    async def running(self, nats_url: str | None = None, db_url: str | None = None) -> AsyncIterator["Stack"]:
        """Enters once every station listens and has tried its devices."""
        self.folder.create()
        async with self.folder.locked():
            self._check_ports()
            try:
                await self._start(nats_url, db_url)
                async with Bus(self.nats_url, "up").running() as bus, asyncio.TaskGroup() as tasks:
                    supervising = [tasks.create_task(self._supervise()), tasks.create_task(self._revive_the_bus())]
                    await self._wait_until_ready(bus)
                    yield self
                    for task in supervising:
                        task.cancel()
            finally:
                for names in _STOP_ORDER:
                    await asyncio.gather(*(self.children[name].stop() for name in names if name in self.children))

    def _check_ports(self) -> None:
        for station in self.stations:
            for key, address in listeners(station).items():
                listening_socket(address, f"station {station.id}: {key}").close()
        listening_socket(self.http, "--http").close()

    async def _start(self, nats_url: str | None, db_url: str | None) -> None:
        # A restarted service must see the settings that the others have, whatever happened to the files since.
        snapshot = self.folder.write("stations.json", events.encode(self.stations))
        self.folder.remember(Servers(nats_url, db_url))
        self.nats_url = nats_url or await self._start_server(embedded.nats_server(self.folder))
        shared = {"TIEPOINT_STATIONS": str(snapshot), "TIEPOINT_NATS": self.nats_url, "TIEPOINT_HTTP": str(self.http)}
        for name in SERVICES:
            if name != "audit":
                self._start_service(name, shared)
        self.db_url = db_url or await self._start_server(await embedded.postgres_server(self.folder))
        writer_url = db_url or await self._prepare_record(self.folder, self.db_url)
        record = {"TIEPOINT_DB": writer_url, "TIEPOINT_SIGNING_KEY": str(self.folder.signing_key)}
        self._start_service("audit", shared | record)
        self._announce()

    async def _start_server(self, server: embedded.Server) -> str:
        self.children[server.child.name] = server.child
        await server.start()
        return server.url

    def _start_service(self, name: str, environment: dict[str, str]) -> None:
        command = [sys.executable, "-P", "-m", "tiepoint", "run", name]
        self.children[name] = Child(name, command, environment, keep_fd=self.folder.lock_fd)
        self.children[name].start()

    async def _wait_until_ready(self, bus: Bus) -> None:
        roll, started = self._roll, time.monotonic()
        await roll.listen(bus)
        while late := [n for n in SERVICES if not all(roll.ever_heard(n, each.id) for each in self.stations)]:
            if time.monotonic() - started > _SAY_WAITING_AFTER_S:
                logger.warning("still waiting for %s", ", ".join(late))
                started = time.monotonic()
            await asyncio.sleep(0.05)
        self._ready = True
        self._announce()

    async def _supervise(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            for child in self.children.values():
                if child.alive or time.monotonic() - child.started_at < _RESTART_EVERY_S:
                    continue
                status = await child.wait()
                if status == _BAD_INPUT and not self._ready:
                    raise BadInputError(f"{child.name} could not start, for the reason above")
                logger.warning("%s ended with status %s; starting it again", child.name, status)
                child.restarts += 1
                child.start()
                self._announce()

    async def _revive_the_bus(self) -> None:
        """After a write has failed, NATS stores nothing more until it is restarted, even once there is room again."""
        while nats := self.children.get("nats"):
            await asyncio.sleep(1)
            stalled_s = min(self._roll.stalled_s, time.monotonic() - nats.started_at)
            if stalled_s > _REVIVE_AFTER_S and shutil.disk_usage(self.folder.path).free > _ROOM_BYTES:
                logger.warning("nats has stored nothing for %.0f s, although the disk has room; stopping it", stalled_s)
                await nats.stop()
                await asyncio.sleep(_RESTART_EVERY_S)

    def _announce(self) -> None:
        processes = [
            Process(child.name, child.process.pid if child.process else None, child.restarts)
            for child in self.children.values()
        ]
        stations = [station.id for station in self.stations]
        try:
            self.folder.announce(
                Running(os.getpid(), self._ready, str(self.http), self.nats_url, self.db_url, stations, processes)
            )
        except OSError as error:
            logger.error("cannot write to %s: %s", self.folder.path, error.strerror)
