"""The stations' states as they are now, folded from the bus.

Theory of operation
-------------------
A process follows only the stations that it names, and the server sends it no sample of any other. Receiving a sample
costs many times more than decoding it, and waking up for it more still. So all stations share one consumer for each
stream, which is read four times a second. The rarer events come for the whole fleet, and those of other stations are
dropped unread.

When the stations to follow change, each stream's reader goes through three steps:

1. It leaves its consumer, and keeps its position.
2. For each new station, it folds the last event of each kind up to that position.
3. It reads on from there with a new consumer. The new stations are known once that has brought those of their last
   events that lay beyond the position.
"""

import asyncio
import contextlib
import math
import time
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from datetime import UTC, datetime

import msgspec

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.events import Lane
from tiepoint_proto.state import State
from tiepoint_proto.subjects import ANY, station_of, subject
from tiepoint_proto.vocabulary import Signal

ChartPoint = tuple[float, float, float | None]
"""Seconds since 1970, the power, and the limit."""

CHART_S = 600
_EVERY_S = 0.25
_BEHIND_AFTER_S = 3.0
_KINDS = (
    *(events.TargetDecided, events.LinkChanged, events.DeviceChanged, events.HealthChanged, events.TripPulsed),
    *(events.CommandRefused, events.AlarmsChanged, events.ScheduleChanged, events.Sampled, events.MarginMeasured),
)
_LANES = (Lane.LOG, Lane.SAMPLES)
_MOST_LOOKED_UP_BY_NAME = 25
"""The server compares each subject of a consumer with every other, so for more stations the whole fleet is read."""
_MOST_SAMPLES_CAUGHT_UP = 5000
"""A reader whose stations were silent has an old position, and needs no new station's samples since then."""


class LiveStates:
    """The present state of each station that is followed, and a chart of its power and limit over ten minutes."""

    def __init__(self, bus: Bus, stations: Iterable[str] = (ANY,)) -> None:
        """By default it follows the whole fleet."""
        self._bus = bus
        self._wanted = set(stations)
        self._followed = dict.fromkeys(_LANES, frozenset[str]())
        self._known = dict.fromkeys(_LANES, frozenset[str]())
        self._states: dict[str, State] = {}
        self._charts: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))
        """Time, P and the limit, in turn."""
        self._heard_at = dict.fromkeys(_LANES, -math.inf)

    @property
    def is_current(self) -> bool:
        return time.monotonic() - min(self._heard_at.values()) < _BEHIND_AFTER_S

    def knows(self, station: str) -> bool:
        """Whether a station that is followed by name has been caught up with, and the bus still answers."""
        return station in self._known[Lane.LOG] and station in self._known[Lane.SAMPLES] and self.is_current

    @contextlib.contextmanager
    def following(self, station: str) -> Iterator[None]:
        self._wanted.add(station)
        try:
            yield
        finally:
            self._wanted.discard(station)

    def state(self, station: str) -> State:
        state = self._state(station)
        state.at = datetime.now(UTC)
        return state

    def chart(self, station: str) -> list[ChartPoint]:
        values, since = self._charts.get(station, ()), time.time() - CHART_S
        points = zip(values[::3], values[1::3], values[2::3], strict=True)
        return [(t, p_kw, None if math.isnan(limit_kw) else limit_kw) for t, p_kw, limit_kw in points if t >= since]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for lane in _LANES:
                tasks.create_task(self._follow(lane))

    async def read_once(self) -> None:
        """In place of `run`: folds the last event of each kind, and follows nothing."""
        for lane in _LANES:
            self._fold(await self._last_events(lane, self._wanted), self._wanted)

    async def _follow(self, lane: Lane) -> None:
        after = await self._bus.head(lane)
        while True:
            if lane is Lane.SAMPLES:
                after = max(after, await self._bus.head(lane) - _MOST_SAMPLES_CAUGHT_UP)
            new = self._turn_to_the_wanted(lane)
            followed = self._followed[lane]
            last_events = await self._last_events(lane, new)
            self._fold([each for each in last_events if each.seq <= after], new)
            caught_up_at = last_events[-1].seq if last_events else 0
            subjects = _subjects(lane, sampled=followed, otherwise=[ANY])
            async with contextlib.aclosing(self._bus.tail(lane, subjects, after, _EVERY_S)) as batches:
                async for batch in batches:
                    self._fold(batch, followed)
                    self._heard_at[lane] = time.monotonic()
                    after = batch[-1].seq if batch else after
                    if after < caught_up_at:
                        continue
                    self._known[lane] = followed
                    if self._wanted != followed:
                        break

    def _turn_to_the_wanted(self, lane: Lane) -> frozenset[str]:
        """Returns the new stations. A state is dropped once neither reader has it, as each recalls only its part."""
        before, self._followed[lane] = self._followed[lane], frozenset(self._wanted)
        self._known[lane] &= self._followed[lane]
        for station in before.difference(*self._followed.values()):
            self._states.pop(station, None)
            self._charts.pop(station, None)
        return self._followed[lane] - before

    async def _last_events(self, lane: Lane, stations: Collection[str]) -> list[Message]:
        if not stations:
            return []
        names = stations if len(stations) <= _MOST_LOOKED_UP_BY_NAME else [ANY]
        found = await self._bus.last_on_each(lane, _subjects(lane, sampled=names, otherwise=names))
        return [each for each in found if ANY in stations or station_of(each.subject) in stations]

    def _state(self, station: str) -> State:
        if station not in self._states:
            self._states[station] = State(station=station, at=datetime.now(UTC))
        return self._states[station]

    def _fold(self, messages: list[Message], stations: Collection[str]) -> None:
        """What cannot be decoded is set aside and alarmed by the audit."""
        for message in messages:
            station = station_of(message.subject)
            if station not in stations and ANY not in stations:
                continue
            try:
                envelope = events.decode(message.body)
            except msgspec.DecodeError:
                continue
            state = self._state(station)
            state.fold(envelope)
            if type(envelope.event) is events.Sampled and (power := state.signals.get(Signal.ACTIVE_POWER)):
                self._draw(state, power.at.timestamp(), power.value)

    def _draw(self, state: State, t: float, p_kw: float) -> None:
        chart, limit_kw = self._charts[state.station], state.target.limit_kw
        is_a_new_second = not chart or int(t) != int(chart[-3])
        if is_a_new_second:
            chart.extend((round(t, 2), p_kw, math.nan if limit_kw is None else limit_kw))
            if len(chart) > 3 * (CHART_S + 60):
                del chart[: -3 * CHART_S]


def _subjects(lane: Lane, sampled: Collection[str], otherwise: Collection[str]) -> list[str]:
    """The samples of the stations `sampled`, and the other kinds of event of the stations `otherwise`."""
    return [
        subject(station, kind)
        for kind in _KINDS
        if kind.lane is lane
        for station in (sampled if kind is events.Sampled else otherwise)
    ]
