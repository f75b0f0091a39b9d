"""A stand-in for the recorder and its database. The chains, the signature and the check of the log are real."""

from collections.abc import AsyncIterator
from typing import Any

from msgspec.structs import replace

from tiepoint.audit.evidence.chain import TABLES, Row
from tiepoint.audit.evidence.checkpoints import Key, Mark, Signed, origin, sign
from tiepoint.runtime import clock
from tiepoint.runtime.log.recall import recall_if_lost
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, Envelope, Lane, TargetDecided

_KEY = Key.from_private_bytes(bytes(32))


class MemoryRecord:
    """It is an `Excerpt` of all that it has recorded."""

    opening: Signed | None = None
    retention: Signed | None = None
    closing_number, size, must_be_signed = 1, 0, True

    def __init__(self, station: str, server: MemoryServer) -> None:
        self._server, self._origin = server, origin(station)
        self.context: list[bytes] = []
        self.log: list[Envelope[Any]] = []
        self._rows: dict[Lane, list[Row]] = {lane: [] for lane in TABLES}
        self._heads = {lane: self._origin.head(lane) for lane in TABLES}
        self._positions = dict.fromkeys(TABLES, 0)
        self._has_gone_back = False

    async def catch_up(self) -> None:
        if self._has_gone_back:
            self._has_gone_back = False
            await self._recall()
        for lane in TABLES:
            for message in self._server.streams[lane][self._positions[lane] :]:
                head = self._heads[lane] = self._heads[lane].after(message.body)
                self._rows[lane].append((head.n, message.body, head.hash))
                self._positions[lane] = message.seq
                self.log += [events.decode(message.body)] if lane is Lane.LOG else []

    def log_is_cut(self, kept: int) -> None:
        self._has_gone_back |= kept < self._positions[Lane.LOG]
        self._positions[Lane.LOG] = min(self._positions[Lane.LOG], kept)

    async def checkpoints(self) -> AsyncIterator[list[Signed]]:
        log, samples = (Mark.of(self._heads[lane]) for lane in TABLES)
        yield [sign(replace(self._origin, number=1, at=clock.now().at, events=log, samples=samples), _KEY, None)]

    async def rows(self, lane: Lane) -> AsyncIterator[list[Row]]:
        yield self._rows[lane]

    async def _recall(self) -> None:
        if places := [n for n, each in enumerate(self.log) if isinstance(each.event, TargetDecided)]:
            decision, *later = self.log[places[-1] :]
            log = unfenced_log(MemoryBus(self._server, "audit"), decision.station)
            await recall_if_lost(
                log, "the database", decision, [e for e in later if isinstance(e.event, CommandConfirmed)]
            )
