"""`tiepoint up`: every service as a process, restarted when it dies, stopped in an order that loses nothing.

The bus starts first, then the services that control, then the database and the audit: control does not wait for the
record. Only where the replicas' saved state is gone does the audit go before them. The stack is ready once each service
has been heard for each station. It stops from the outside in, as `_STOP_ORDER` lists.

| When a process ends                     | The supervisor                                         |
| --------------------------------------- | ------------------------------------------------------ |
| The audit, on bad input                 | goes on without a record, and tries again every 20 s   |
| Another, on bad input before readiness  | gives up, and stops the stack                          |
| In any other way                        | starts it again, at most every 2 s                     |
"""

import asyncio
import contextlib
import logging
import os
import shutil
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.children import Child
from tiepoint.runtime.fleet import settings
from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE, FLEET, SERVICES, Membership
from tiepoint.runtime.sockets import listening_socket
from tiepoint.stack import embedded
from tiepoint.stack.data_folder import DataFolder, Process, Running, Servers
from tiepoint.stack.reserve import Reserve
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import listeners
from tiepoint_proto.values import HostPort

logger = logging.getLogger("supervisor")

_STOP_ORDER = (
    ("gateway", "console", "aggregator"),
    ("arbiter", "devices", "telemetry", "watchdog"),
    ("audit",),
    ("nats", "postgres"),
)
_BAD_INPUT = 2
_RESTART_EVERY_S = 2.0
_BUS_ANSWERS_WITHIN_S = 3
_SAY_WAITING_AFTER_S = 20
_TRY_TO_RECORD_EVERY_S, _AUDIT_CHECKS_WITHIN_S = 20, 10
_DATABASE_ANSWERS_WITHIN_S = 15
_STALLED_AFTER_S, _ROOM_BYTES = 15, 1 << 20


class Stack:
    """The supervisor of the servers and services that run on one data folder."""

    def __init__(
        self,
        path: Path,
        files: dict[Path, Station],
        folder: DataFolder,
        http: HostPort,
        prepare_record: Callable[[DataFolder, str], Awaitable[str]],
        environment: dict[str, str] | None = None,
    ) -> None:
        """`prepare_record` sets up the embedded database, and returns the URL by which the audit is to write."""
        self.folder, self.http, self._prepare_record = folder, http, prepare_record
        self._path, self.files, self._environment = path, files, environment or {}
        self.stations: dict[str, Station] = {}
        self.children: dict[str, Child] = {}
        self.nats_url = self.db_url = ""
        self._ready = False
        self._membership = Membership()
        self._advice = ""
        self._reserve = Reserve(folder)

    @contextlib.asynccontextmanager
    async def running(self, given: Servers | None = None) -> AsyncIterator["Stack"]:
        """Enters once every station listens and has tried its devices."""
        given = given or Servers()
        self.folder.create()
        async with self.folder.locked():
            self._check_ports()
            try:
                self.folder.remember(given)
                if given.nats_url:
                    self.nats_url = given.nats_url
                else:
                    self.nats_url = await self._start_server(embedded.nats_server(self.folder, given.site))
                async with Bus(self.nats_url, "up").running() as bus, asyncio.TaskGroup() as tasks:
                    applying = tasks.create_task(
                        settings.apply_at_start(bus, self._path, self.files, prune=not given.nats_url)
                    )
                    await asyncio.wait([applying], timeout=_BUS_ANSWERS_WITHIN_S)
                    await self._start_services(given, bus)
                    supervising = [
                        tasks.create_task(self._supervise()),
                        tasks.create_task(self._restart_a_stalled_bus()),
                        tasks.create_task(self._keep_trying_to_record(given)),
                    ]
                    if not given.nats_url:
                        supervising.append(tasks.create_task(self._reserve.keep(bus)))
                    self.stations = await applying
                    supervising.append(tasks.create_task(self._follow_settings(bus)))
                    await self._wait_until_ready(bus)
                    yield self
                    for task in supervising:
                        task.cancel()
            finally:
                for names in _STOP_ORDER:
                    await asyncio.gather(*(self.children[name].stop() for name in names if name in self.children))

    def _check_ports(self) -> None:
        for station in self.files.values():
            for key, address in listeners(station).items():
                listening_socket(address, f"station {station.id}: {key}").close()
        listening_socket(self.http, "--http").close()

    async def _start_services(self, given: Servers, bus: Bus) -> None:
        has_recorded = (self.folder.path / "postgres" / "data").exists()
        if has_recorded and not given.site and not (self.folder.path / "state").exists():
            # With the replicas' saved state gone, only the database can tell whether the log is whole.
            await self._start_recording(given, is_optional=True)
            await self._wait_for_the_audit(bus)
        for name in SERVICES:
            if name != "audit":
                self._start_service(name, given)
        if self._environment.get("TIEPOINT_PORTFOLIO"):
            self._start_service("aggregator", given)
        if not given.site and "audit" not in self.children:
            await self._start_recording(given, is_optional=has_recorded)
        self._announce()

    def _start_service(self, name: str, given: Servers, **own: str) -> None:
        environment = {"TIEPOINT_HTTP": str(self.http), "TIEPOINT_STATE": str(self.folder.path / "state")}
        environment |= self._environment | {"TIEPOINT_STATIONS": ""}
        environment["TIEPOINT_SITE"] = given.site.name if given.site else ""
        environment["TIEPOINT_NATS"] = given.nats_url or embedded.url_of_service(self.nats_url, name)
        command = [sys.executable, "-P", "-m", "tiepoint", "run", name]
        self.children[name] = Child(name, command, environment | own, keep_fd=self.folder.lock_fd)
        self.children[name].start()

    async def _start_recording(self, given: Servers, *, is_optional: bool) -> None:
        """Control needs only the bus, so a database that once worked and is now damaged does not stop the stack."""
        try:
            if not (given.db_url or "postgres" in self.children):
                self.db_url = await self._start_server(await embedded.postgres_server(self.folder))
            self.db_url = given.db_url or self.db_url
            async with asyncio.timeout(_DATABASE_ANSWERS_WITHIN_S if is_optional else None):
                writer_url = given.db_url or await self._prepare_record(self.folder, self.db_url)
        except TimeoutError:
            self._cannot_record(f"the database does not answer yet; see {self.folder.path / 'postgres.log'}")
            return
        except BadInputError as error:
            if not is_optional:
                raise
            home = self.folder.path / "postgres"
            self._cannot_record(
                f"{str(error).rstrip('.')}. Mend {home} from a backup, or move it away to begin a new record"
            )
            return
        self._start_service("audit", given, TIEPOINT_DB=writer_url, TIEPOINT_SIGNING_KEY=str(self.folder.signing_key))

    def _cannot_record(self, advice: str) -> None:
        if advice != self._advice:
            logger.error("nothing is being recorded: %s. Control goes on, and the bus keeps the events", advice)
        self._advice = advice

    async def _keep_trying_to_record(self, given: Servers) -> None:
        recorded_at = time.monotonic()
        while not given.site:
            await asyncio.sleep(1)
            has_no_room = self._reserve.is_short and not given.db_url
            if has_no_room and "audit" in self.children:
                self._cannot_record("the disk is nearly full. Make room, and recording goes on by itself")
                await self.children.pop("audit").stop()
                self._announce()
            elif "audit" in self.children:
                recorded_at = time.monotonic()
            elif not has_no_room and time.monotonic() - recorded_at > _TRY_TO_RECORD_EVERY_S:
                await self._start_recording(given, is_optional=True)
                recorded_at = time.monotonic()
                self._announce()

    async def _wait_for_the_audit(self, bus: Bus) -> None:
        membership = Membership()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_AUDIT_CHECKS_WITHIN_S):
                await membership.listen(bus)
                while self._is_alive("audit") and not membership.ever_heard("audit", FLEET):
                    await asyncio.sleep(0.05)

    def _is_alive(self, name: str) -> bool:
        return name in self.children and self.children[name].alive

    async def _start_server(self, server: embedded.Server) -> str:
        """A server that fails to start has stopped itself, and is not supervised."""
        await server.start()
        self.children[server.child.name] = server.child
        return server.url

    async def _wait_until_ready(self, bus: Bus) -> None:
        started = time.monotonic()
        await self._membership.listen(bus)

        def is_late(name: str) -> bool:
            if name not in self.children:
                return False
            return not all(self._membership.ever_heard(name, station) for station in self.stations)

        while late := list(filter(is_late, EVERY_SERVICE)):
            if time.monotonic() - started > _SAY_WAITING_AFTER_S:
                logger.warning("still waiting for %s", ", ".join(late))
                started = time.monotonic()
            await asyncio.sleep(0.05)
        self._ready = True
        self._announce()

    async def _follow_settings(self, bus: Bus) -> None:
        async for _ in settings.follow(bus, self.stations):
            self._announce()

    async def _supervise(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            for child in list(self.children.values()):
                if child.alive or time.monotonic() - child.started_at < _RESTART_EVERY_S:
                    continue
                status = await child.wait()
                if status == _BAD_INPUT and child.name == "audit":
                    del self.children["audit"]
                    key = self.folder.signing_key
                    self._cannot_record(f"see above. Put {key} back from a backup, or move it away to get a new key")
                    self._announce()
                    continue
                if status == _BAD_INPUT and not self._ready:
                    raise BadInputError(f"{child.name} could not start, for the reason above")
                logger.warning("%s ended with status %s; starting it again", child.name, status)
                child.restarts += 1
                child.start()
                self._announce()

    async def _restart_a_stalled_bus(self) -> None:
        """After a write has failed, NATS stores nothing more until it is restarted, even once there is room again."""
        while nats := self.children.get("nats"):
            await asyncio.sleep(1)
            stalled_s = min(self._membership.stalled_s, time.monotonic() - nats.started_at)
            if stalled_s > _STALLED_AFTER_S and shutil.disk_usage(self.folder.path).free > _ROOM_BYTES:
                logger.warning("nats has stored nothing for %.0f s, although the disk has room; stopping it", stalled_s)
                await nats.stop()
                await asyncio.sleep(_RESTART_EVERY_S)

    def _announce(self) -> None:
        processes = [
            Process(child.name, child.process.pid if child.process else None, child.restarts)
            for child in self.children.values()
        ]
        stations = sorted(self.stations)
        try:
            self.folder.announce(
                Running(os.getpid(), self._ready, str(self.http), self.nats_url, self.db_url, stations, processes)
            )
        except OSError as error:
            logger.error("cannot write to %s: %s", self.folder.path, error.strerror)
