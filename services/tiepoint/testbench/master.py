"""Plays the grid operator against a station, through the c104 process."""

import asyncio
import contextlib
import json
import sys
from collections.abc import AsyncIterator
from typing import NamedTuple

from tiepoint.runtime.children import Child
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station


class Told(NamedTuple):
    """One value as the master got it, in counts."""

    ioa: int
    value: float
    valid: bool
    cause: int


class Master:
    def __init__(self, station: Station) -> None:
        self._types = {point.ioa: point.type for point in station.profile.points}
        self._address = listen = station.operator.listen
        arguments = [listen.host, str(listen.port), str(station.operator.common_address)]
        command = [sys.executable, "-P", "-m", "tiepoint.testbench.master_process", *arguments]
        # c104 synchronises a station to the time of day in the process's zone.
        self._child = Child("master", command, {"TZ": station.operator.time_zone})
        self._answers: asyncio.Queue[bool] = asyncio.Queue()
        self.told: list[Told] = []
        self.latest: dict[int, Told] = {}

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator["Master"]:
        with self._child.start(piped=True) as process:
            lines = asyncio.StreamReader()
            pipe, _ = await asyncio.get_running_loop().connect_read_pipe(
                lambda: asyncio.StreamReaderProtocol(lines), process.stdout
            )
            reading = asyncio.create_task(self._read(lines))
            try:
                if not await self._answers.get():
                    raise BadInputError(f"the test master could not connect to {self._address}")
                yield self
            finally:
                reading.cancel()
                pipe.close()
                await self._child.stop()

    async def interrogate(self) -> bool:
        return await self._ask(do="interrogate")

    async def synchronise(self) -> bool:
        return await self._ask(do="synchronise")

    async def command(self, ioa: int, count: int) -> bool:
        """True if the station confirmed it."""
        return await self._ask(do="command", ioa=ioa, type=self._types[ioa], count=count)

    async def _ask(self, **request: object) -> bool:
        assert self._child.process
        assert self._child.process.stdin
        self._child.process.stdin.write(json.dumps(request).encode() + b"\n")
        self._child.process.stdin.flush()
        return await self._answers.get()

    async def _read(self, lines: asyncio.StreamReader) -> None:
        async for line in lines:
            message = json.loads(line) if line.startswith(b"{") else {}
            if "done" in message:
                self._answers.put_nowait(message["done"])
            elif message:
                self.told.append(Told(**message))
                self.latest[message["ioa"]] = self.told[-1]
        self._answers.put_nowait(False)
