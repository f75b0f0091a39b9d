"""Those who command a scenario's station. Each sends one command at a time, and again until it is confirmed."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from tiepoint.gateway.iec60870.connection import Connection
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime import clock
from tiepoint.runtime.log.command_intake import CommandIntake
from tiepoint.simulator.scenarios.station.master import Master, double, scaled, single
from tiepoint.simulator.scenarios.world import Step
from tiepoint_proto.vocabulary import Command, Control

_AGAIN_AFTER_S = 0.5
_CANCEL = -1

_FRAMES: dict[str, Callable[[float], list[bytes]]] = {
    "limit": lambda kw: [scaled(301, kw)],
    "lift": lambda _: [scaled(301, _CANCEL)],
    "percent": lambda percent: [scaled(302, percent)],
    "lift-percent": lambda _: [scaled(302, _CANCEL)],
    "cut": lambda on: [double(202, 2 if on else 1)],
    "q": lambda kvar: [scaled(305, 1), single(203, 1), scaled(303, -kvar)],
    "lfsm": lambda _: [single(206, 1)],
    "trip": lambda _: [double(201, 1)],
}
"""By HEDNO's point list, in which a positive Q is absorbed."""


@dataclass
class Sent:
    """What the sender knows of one step. Between the two times it may or may not be in force."""

    step: Step
    first_at: float
    confirmed_at: float = math.inf
    was_refused: bool = False
    """Only a trip is not sent again."""


class Parties:
    """The grid operator's master, and a trader who hands commands in as a console does."""

    def __init__(self) -> None:
        self.sent: list[Sent] = []
        self.outstation: Outstation | None = None
        self.link_is_down_until = 0.0
        self._master: Master | None = None
        self.intake: CommandIntake | None = None
        self._request: asyncio.Task[bool] | None = None
        self._turns = {"operator": asyncio.Lock(), "trader": asyncio.Lock()}

    async def run(self) -> None:
        while True:
            may_connect = self.outstation is not None and clock.monotonic() >= self.link_is_down_until
            if self.outstation and may_connect and not (self._master and self._master.is_open):
                self._master = Master(Connection(self.outstation))
            await asyncio.sleep(_AGAIN_AFTER_S)

    def hang_up(self) -> None:
        if self._master:
            self._master.hang_up()

    def lose_the_gateway(self) -> None:
        self.outstation = None
        if self._master:
            self._master.abort()

    def lose_the_console(self) -> None:
        self.intake = None
        if self._request:
            self._request.cancel()

    async def command(self, step: Step) -> None:
        async with self._turns[step.who]:
            if step.who == "operator":
                await self._over_the_link(step)
                return
            self.sent.append(sent := Sent(step, clock.monotonic()))
            command = Command(step.who, Control.LIMIT_KW, step.amount if step.what == "limit" else None)
            while not await self._manual_in(command):
                await asyncio.sleep(_AGAIN_AFTER_S)
            sent.confirmed_at = clock.monotonic()

    async def _manual_in(self, command: Command) -> bool:
        if self.intake is None:
            return False
        self._request = request = asyncio.create_task(self.intake.submit(command))
        await asyncio.wait([request])
        return not request.cancelled() and request.result()

    async def _over_the_link(self, step: Step) -> None:
        await self._connected()
        self.sent.append(sent := Sent(step, clock.monotonic()))
        for frame in _FRAMES[step.what](step.amount):
            while not (answer := await (await self._connected()).command(frame)):
                if step.what == "trip":
                    sent.was_refused = answer is False
                    return
        sent.confirmed_at = clock.monotonic()

    async def _connected(self) -> Master:
        while not (self._master and self._master.is_started):
            await asyncio.sleep(_AGAIN_AFTER_S / 5)
        return self._master
