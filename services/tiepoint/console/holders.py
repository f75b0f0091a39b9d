"""Any console shows any station of its bus, though each follows only those that it holds.

| The station is held by                        | Its state comes from                                             |
| --------------------------------------------- | ---------------------------------------------------------------- |
| this replica                                  | its own `LiveStates`                                             |
| another                                       | that one's answer. For a list, all replicas are asked at once    |
| nobody, or one that does not answer in 1 s    | the last event of each kind on the bus, and its chart is empty   |

So a replica that dies makes an answer slower until its stations are taken over, and leaves no station out.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Collection, Mapping

import msgspec

from tiepoint.console import views
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import heartbeats
from tiepoint.runtime.fleet.live_states import ChartPoint, LiveStates
from tiepoint_proto.questions import ShowChart, ShowRows, ShowState
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import SEVERAL
from tiepoint_proto.values import from_text

_ANSWER_WITHIN_S, _BUS_ANSWERS_WITHIN_S = 1.0, 5.0
_READ_AT_MOST_EVERY_S = 0.5
_NOT_KNOWN = "the bus does not answer, so the stations' state is not known"


class Holders:
    """Gets a station's present state from whichever replica holds it. Each method may raise `RefusalError`."""

    def __init__(self, bus: Bus, stations: Mapping[str, Station], own: LiveStates) -> None:
        self._bus, self._stations, self._own = bus, stations, own
        self._unheld = _Unheld(bus)

    async def state(self, station: str) -> State:
        self._require_the_bus()
        if self._own.knows(station):
            return self._own.state(station)
        with contextlib.suppress(RefusalError):
            answer = await calls.ask(self._bus, "console", station, ShowState(), _ANSWER_WITHIN_S)
            return msgspec.json.decode(answer, type=State, dec_hook=from_text)
        return (await self._unheld.read([station])).state(station)

    async def chart(self, station: str) -> list[ChartPoint]:
        self._require_the_bus()
        if self._own.knows(station):
            return self._own.chart(station)
        with contextlib.suppress(RefusalError):
            answer = await calls.ask(self._bus, "console", station, ShowChart(), _ANSWER_WITHIN_S)
            return msgspec.json.decode(answer, type=list[ChartPoint])
        return []

    async def rows(self, stations: Collection[Station]) -> list[views.Row]:
        self._require_the_bus()
        missing = {station.id: station for station in stations}
        rows = self._own_rows(missing)
        for row in rows:
            del missing[row.summary.id]
        if missing:
            for row in await self._rows_of_the_others(missing):
                if missing.pop(row.summary.id, None):
                    rows.append(row)
        if missing:
            states = await self._unheld.read(missing)
            rows += [views.row(station, states.state(name)) for name, station in missing.items()]
        return rows

    async def keep_answering(self) -> None:
        """Gives the other replicas the rows of this one's stations."""

        async def answer(_: str, question: ShowRows) -> list[views.Row]:
            return self._own_rows(question.stations)

        async with calls.answering(self._bus, "console", SEVERAL, answer):
            await asyncio.Future()

    def _own_rows(self, names: Collection[str]) -> list[views.Row]:
        own = (name for name in names if name in self._stations and self._own.knows(name))
        return [views.row(self._stations[name], self._own.state(name)) for name in own]

    async def _rows_of_the_others(self, names: Collection[str]) -> list[views.Row]:
        rows: dict[str, views.Row] = {}
        with contextlib.suppress(TimeoutError, RefusalError):
            async with asyncio.timeout(_ANSWER_WITHIN_S):
                unheard = len(await heartbeats.leases(self._bus, "console"))
                asking = calls.ask_all(self._bus, "console", SEVERAL, ShowRows(tuple(names)))
                async with contextlib.aclosing(asking) as answers:
                    async for answer in answers:
                        rows |= {row.summary.id: row for row in msgspec.json.decode(answer, type=list[views.Row])}
                        unheard -= 1
                        if unheard <= 0 or len(rows) == len(names):
                            break
        return list(rows.values())

    def _require_the_bus(self) -> None:
        if not self._own.is_current:
            raise RefusalError(503, _NOT_KNOWN)


class _Unheld:
    """Reads from the bus what no replica tells. Each reading takes a consumer, so those who ask at once share one."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._turn = bus, asyncio.Lock()
        self._asked_for: set[str] = set()
        self._read: set[str] = set()
        self._states = LiveStates(bus, ())
        self._read_at = -math.inf

    async def read(self, stations: Collection[str]) -> LiveStates:
        self._asked_for.update(stations)
        try:
            async with asyncio.timeout(_BUS_ANSWERS_WITHIN_S), self._turn:
                fresh_for_s = self._read_at + _READ_AT_MOST_EVERY_S - time.monotonic()
                if fresh_for_s <= 0 or not self._read.issuperset(stations):
                    await asyncio.sleep(max(0, fresh_for_s))
                    names, self._asked_for = self._asked_for.union(stations), set()
                    states = LiveStates(self._bus, names)
                    await states.read_once()
                    self._read, self._states, self._read_at = names, states, time.monotonic()
                return self._states
        except TimeoutError:
            raise RefusalError(503, _NOT_KNOWN) from None
