"""Any console takes a request, and the one that holds the station hands it in."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Literal

import msgspec
import nats.errors
from nats.aio.msg import Msg

from tiepoint.runtime import clock
from tiepoint.runtime.bus import Bus
from tiepoint.runtime.commands import STORE_WITHIN_S, Desk, InDoubtError
from tiepoint.runtime.log import StationLog
from tiepoint_proto.events import Moment
from tiepoint_proto.subjects import desk_subject
from tiepoint_proto.vocabulary import Command

Outcome = Literal["stored", "refused", "past", "unknown"]

_RETRY_S = 0.1


class Desks:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._here: dict[str, tuple[Desk, StationLog]] = {}

    @contextlib.asynccontextmanager
    async def holding(self, desk: Desk, log: StationLog) -> AsyncIterator[None]:
        async def answer(request: Msg) -> None:
            with contextlib.suppress(msgspec.DecodeError):
                command, arrived = msgspec.json.decode(request.data, type=tuple[Command, Moment])
                await self._bus.tell(request.reply, msgspec.json.encode(await _hand_in(desk, log, command, arrived)))

        async with asyncio.TaskGroup() as tasks:
            stop = await self._bus.listen(desk_subject(log.station), lambda request: tasks.create_task(answer(request)))
            self._here[log.station] = desk, log
            try:
                yield
            finally:
                del self._here[log.station]
                await stop()

    async def submit(self, station: str, command: Command) -> Outcome:
        """While no console holds the station, it waits for one."""
        arrived = clock.now()
        while (left_s := STORE_WITHIN_S - clock.now().seconds_since(arrived)) > 0:
            if station in self._here:
                return await _hand_in(*self._here[station], command, arrived)
            try:
                if self._bus.connected:
                    body = msgspec.json.encode((command, arrived))
                    reply = await self._bus.request(desk_subject(station), body, left_s + 1)
                    outcome: Outcome = msgspec.json.decode(reply)
                    return outcome
            except nats.errors.NoRespondersError:
                pass
            except (nats.errors.Error, OSError):
                return "unknown"
            await asyncio.sleep(_RETRY_S)
        return "refused"


async def _hand_in(desk: Desk, log: StationLog, command: Command, arrived: Moment) -> Outcome:
    if command.until and command.until <= log.clock.time_at(log.clock.now()):
        return "past"
    try:
        return "stored" if await desk.submit(command, arrived) else "refused"
    except InDoubtError:
        return "unknown"
