"""Plays the grid operator against a station, through the c104 process."""

import asyncio
import contextlib
import itertools
import json
import sys
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

from tiepoint.runtime.children import Child
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort

INTERROGATED = 20
_ON_THIS_HOST = {"0.0.0.0": "127.0.0.1", "::": "127.0.0.1"}


class NoAnswerError(Exception):
    """Says why."""


@dataclass(frozen=True)
class Told:
    """One value as the master got it."""

    ioa: int
    type: str
    count: float
    valid: bool
    cause: int
    at: float
    """On this host's monotonic clock."""


class Master:
    """A request returns whether the station confirmed it, or raises `NoAnswerError`."""

    def __init__(self, station: Station, address: HostPort | None = None) -> None:
        self._types = {point.ioa: point.type for point in station.profile.points}
        listen = station.operator.listen
        self.address = address or HostPort(_ON_THIS_HOST.get(listen.host, listen.host), listen.port)
        arguments = [self.address.host, str(self.address.port), str(station.operator.common_address)]
        command = [sys.executable, "-P", "-m", "tiepoint.testbench.master_process", *arguments]
        # c104 synchronises a station to the time of day in the process's zone.
        self._child = Child("master", command, {"TZ": station.operator.time_zone})
        self._numbers, self._waiting = itertools.count(), dict[int, asyncio.Future[bool | str]]()
        self._session: contextlib.AsyncExitStack | None = None
        self.told: list[Told] = []
        self.latest: dict[int, Told] = {}

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator["Master"]:
        try:
            await self.connect()
            yield self
        finally:
            await self.disconnect()

    async def connect(self) -> None:
        """Does nothing while it is connected."""
        if not (self._session and self._child.alive):
            await self.disconnect()
            self._session = session = contextlib.AsyncExitStack()
            process, lines = session.enter_context(self._child.start(piped=True)), asyncio.StreamReader()
            session.push_async_callback(self._child.stop)
            pipe, _ = await asyncio.get_running_loop().connect_read_pipe(
                lambda: asyncio.StreamReaderProtocol(lines), process.stdout
            )
            session.callback(pipe.close)
            session.callback(asyncio.create_task(self._read(lines)).cancel)
        await self._ask(do="connect")

    async def disconnect(self) -> None:
        if session := self._session:
            self._session = None
            with contextlib.suppress(BrokenPipeError):
                await session.aclose()

    async def interrogate(self) -> bool:
        return await self._ask(do="interrogate")

    async def synchronise(self) -> bool:
        return await self._ask(do="synchronise")

    async def command(self, ioa: int, count: float) -> bool:
        return await self._ask(do="command", ioa=ioa, type=self._types[ioa], count=count)

    async def _ask(self, **request: object) -> bool:
        process, number = self._child.process, next(self._numbers)
        if not (self._session and self._child.alive and process and process.stdin):
            raise NoAnswerError("the master is not running")
        self._waiting[number] = waiting = asyncio.get_running_loop().create_future()
        try:
            process.stdin.write(json.dumps({"number": number, **request}).encode() + b"\n")
            process.stdin.flush()
            answer = await waiting
        finally:
            del self._waiting[number]
        if isinstance(answer, str):
            raise NoAnswerError(f"{self.address}: {answer}")
        return bool(answer)

    async def _read(self, lines: asyncio.StreamReader) -> None:
        async for line in lines:
            message = json.loads(line) if line.startswith(b"{") else {}
            if "ioa" in message:
                self.told.append(Told(**message, at=time.monotonic()))
                self.latest[message["ioa"]] = self.told[-1]
            elif (waiting := self._waiting.get(message.get("number", -1))) and not waiting.done():
                waiting.set_result(message["answer"])
        for waiting in self._waiting.values():
            if not waiting.done():
                waiting.set_result("the master ended")
