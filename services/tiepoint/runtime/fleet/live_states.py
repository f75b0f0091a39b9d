"""Every station's state as it is now, folded from the bus. Each replica follows the whole fleet."""

import asyncio
import contextlib
import math
import time
from array import array
from collections import defaultdict
from datetime import UTC, datetime

import msgspec

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.events import Lane
from tiepoint_proto.state import State
from tiepoint_proto.subjects import ANY, subject
from tiepoint_proto.vocabulary import Signal

CHART_S = 600
_EVERY_S = 0.25
_BEHIND_AFTER_S = 3.0
_KINDS = (
    *(events.TargetDecided, events.LinkChanged, events.DeviceChanged, events.HealthChanged, events.TripPulsed),
    *(events.CommandRefused, events.AlarmsChanged, events.ScheduleChanged, events.Sampled, events.MarginMeasured),
)
_SUBJECTS = {
    lane: [subject(ANY, kind) for kind in _KINDS if kind.lane is lane] for lane in (Lane.LOG, Lane.SAMPLES)
}  # fmt: skip


class LiveStates:
    """Each station's present state, and a chart of its power and limit over the last ten minutes."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._states: dict[str, State] = {}
        self._charts: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))
        """Time, P and the limit, in turn."""
        self._heard_at = dict.fromkeys(_SUBJECTS, -math.inf)

    @property
    def is_current(self) -> bool:
        return time.monotonic() - min(self._heard_at.values()) < _BEHIND_AFTER_S

    def state(self, station: str) -> State:
        now = datetime.now(UTC)
        if station not in self._states:
            self._states[station] = State(station=station, at=now)
        state = self._states[station]
        state.at = now
        return state

    def chart(self, station: str) -> list[tuple[float, float, float]]:
        values, since = self._charts.get(station, ()), time.time() - CHART_S
        return [each for each in zip(values[::3], values[1::3], values[2::3], strict=True) if each[0] >= since]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for lane in _SUBJECTS:
                tasks.create_task(self._follow(lane))

    async def _follow(self, lane: Lane) -> None:
        after = await self._bus.head(lane)
        latest = await self._bus.last_on_each(lane, _SUBJECTS[lane])
        self._fold(lane, [message for message in latest if message.seq <= after])
        async for batch in self._bus.tail(lane, _SUBJECTS[lane], after, _EVERY_S):
            self._fold(lane, batch)

    def _fold(self, lane: Lane, messages: list[Message]) -> None:
        """What cannot be decoded is set aside and alarmed by the audit."""
        self._heard_at[lane] = time.monotonic()
        for message in messages:
            with contextlib.suppress(msgspec.DecodeError):
                envelope = events.decode(message.body)
                state = self.state(envelope.station)
                state.fold(envelope)
                if lane is Lane.SAMPLES and (power := state.signals.get(Signal.ACTIVE_POWER)):
                    self._draw(state, power.at.timestamp(), power.value)

    def _draw(self, state: State, t: float, p_kw: float) -> None:
        chart, limit_kw = self._charts[state.station], state.target.limit_kw
        is_a_new_second = not chart or int(t) != int(chart[-3])
        if is_a_new_second:
            chart.extend((round(t, 2), p_kw, math.nan if limit_kw is None else limit_kw))
            if len(chart) > 3 * (CHART_S + 60):
                del chart[: -3 * CHART_S]
