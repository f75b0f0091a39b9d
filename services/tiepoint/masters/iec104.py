"""An IEC 60870-5-104 master, through the c104 process."""

import asyncio
import contextlib
import itertools
import json
import sys

from tiepoint.masters.base import Master, NoAnswerError
from tiepoint.runtime.children import Child
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort


class Iec104Master(Master):
    """A master that starts `c104_process`, and exchanges numbered requests and answers with it as JSON lines."""

    protocol = "IEC 60870-5-104"

    def __init__(self, station: Station, address: HostPort) -> None:
        super().__init__(address)
        self._types = {point.ioa: point.type for point in station.profile.points}
        link = station.operator
        self._selected = {each.ioa for each in station.profile.points if link.select_of(each) == "required"}
        arguments = [address.host, str(address.port), str(link.common_address), str(int(bool(self._selected)))]
        command = [sys.executable, "-P", "-m", "tiepoint.masters.c104_process", *arguments]
        # c104 synchronises a station to the time of day in the process's zone.
        self._child = Child("master", command, {"TZ": station.operator.time_zone})
        self._numbers, self._waiting = itertools.count(), dict[int, asyncio.Future[bool | str]]()

    async def connect(self) -> None:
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

    async def interrogate(self) -> bool:
        return await self._ask(do="interrogate")

    async def synchronise(self) -> bool:
        return await self._ask(do="synchronise")

    async def command(self, ioa: int, count: float) -> bool:
        return await self._ask(do="command", ioa=ioa, type=self._types[ioa], count=count, select=ioa in self._selected)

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
                self._hear(**message)
            elif (waiting := self._waiting.get(message.get("number", -1))) and not waiting.done():
                waiting.set_result(message["answer"])
        for waiting in self._waiting.values():
            if not waiting.done():
                waiting.set_result("the master ended")
