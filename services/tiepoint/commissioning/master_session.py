"""The master's side of a test: what it has been told, and what it must put back."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from tiepoint.commissioning.procedure import declared_absent
from tiepoint.masters.base import Master, NoAnswerError
from tiepoint.masters.point_list import PointList
from tiepoint.runtime import clock
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Control, Pairs, Signal

_REST_S, _REST_BAND, _ASK_EVERY_S = 2.5, 0.005, 1.0


class Aim(NamedTuple):
    """Between which values a point was expected to be, and from which monotonic time on."""

    key: str
    low: float
    high: float
    since: float


class Finding(NamedTuple):
    """One line of the protocol: what was expected, what was observed, and how long that took."""

    expected: str
    observed: str
    passed: bool
    after_s: float | None = None
    aim: Aim | None = None
    proves_nothing: str = ""
    """Why a station that does not do its part would have passed this too, if it would."""
    at: float = 0
    """When it was made, on the monotonic clock."""


class MasterSession:
    """A master's session with the station under test. It reads points as values, and undoes its own commands."""

    def __init__(self, station: Station, master: Master, earlier: dict[int, float]) -> None:
        """`earlier` has the counts that stood before the test, as far as they are known from elsewhere."""
        self.station, self.master, self.points = station, master, PointList(station)
        self._earlier = dict(earlier)
        self.absent = declared_absent(station)
        self.changed: dict[int, float] = {}
        """The count to put back, for each command that may have changed something."""
        self.changed_curves: dict[int, Pairs] = {}
        """Likewise for each curve."""
        self.commanded_at = self._heard_out_at = -math.inf

    def value(self, point: Point) -> float | None:
        told = self.master.latest.get(point.ioa)
        return self.points.value(point, told.count) if told and told.valid else None

    def value_of(self, key: str) -> float | None:
        return self.value(self.points.by_key[key]) if key in self.points.by_key else None

    def reading(self, point: Point) -> str:
        if (value := self.value(point)) is not None:
            return self.points.in_words(point, value)
        return "marked invalid" if point.ioa in self.master.latest else "never sent"

    async def read_all(self) -> None:
        await self.master.connect()
        if not await self.master.interrogate():
            raise NoAnswerError("the station refused the interrogation")

    @contextlib.asynccontextmanager
    async def asking(self, needed: bool) -> AsyncIterator[None]:
        """Interrogates again and again, to see more than the deadbands let through."""
        done = asyncio.Event()

        async def ask() -> None:
            while needed and not done.is_set():
                await self.read_all()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(done.wait(), _ASK_EVERY_S)

        task = asyncio.create_task(ask())
        try:
            yield
            done.set()
            await task
        finally:
            task.cancel()

    async def at_rest(self, point: Point, within_s: float) -> float | None:
        """The point's value once it has stopped moving, or when the time is up."""
        band, give_up = _REST_BAND * self.station.plant.nominal(point.signal), clock.monotonic() + within_s
        await self.read_all()
        while True:
            before = self.value(point)
            await asyncio.sleep(_REST_S)
            await self.read_all()
            now = self.value(point)
            if now is None or (before is not None and abs(now - before) <= band) or clock.monotonic() > give_up:
                return now

    async def hear_the_station_out(self) -> None:
        """Before the link is given up. A station owes the master the measurements that show each command met, and
        cannot prove that it sent them unless the master stays to take them. An interrogation acknowledges them."""
        if self.commanded_at > self._heard_out_at and self.station.reporting.after_command:
            for key in (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER):
                if point := self.points.by_key.get(key):
                    await self.at_rest(point, self.station.deadline_s)
        self._heard_out_at = self.commanded_at
        await self.read_all()

    def earlier(self, command: Point) -> float:
        if command.ioa not in self._earlier:
            echo = self.points.echo(command)
            value = self.value(echo) if echo else None
            if value is None and command.control is Control.U_KV:
                value = self._present_voltage_kv(command)
            self._earlier[command.ioa] = self.points.count(command, value)
        return self._earlier[command.ioa]

    def _present_voltage_kv(self, command: Point) -> float:
        """A first voltage set-point cannot be taken back. The voltage as it is comes nearest to exchanging no Q."""
        kv = self.value_of(Signal.VOLTAGE_12) or self.station.reference_voltage_kv
        return max(command.min or kv, min(kv, command.max or kv))

    async def send(self, command: Point, count: float) -> bool:
        before, was_changed = self.earlier(command), command.ioa in self.changed
        if command.control is not Control.OPEN_BREAKER:
            self.changed[command.ioa] = before
        self.commanded_at = clock.monotonic()
        confirmed = await self.master.command(command.ioa, count)
        is_as_before = count == before if confirmed else not was_changed
        if is_as_before:
            self.changed.pop(command.ioa, None)
        return confirmed

    async def level_curve(self, command: Point, level: float) -> bool:
        """Gives every pair of a curve the same second number, so that it acts at any voltage, frequency or output."""
        was_changed, pairs = command.ioa in self.changed_curves, await self.master.read_curve(command.ioa)
        self.changed_curves.setdefault(command.ioa, pairs)
        if self.station.operator.positive_reactive == "absorbing" and command.control is not Control.P_OF_F_CURVE:
            level = -level
        confirmed = await self.master.write_curve(command.ioa, tuple((x, level) for x, _ in pairs))
        if not (confirmed or was_changed):
            del self.changed_curves[command.ioa]
        return confirmed

    async def restore(self) -> None:
        """What cannot be put back stays in `changed` or `changed_curves`, for the next try."""
        with contextlib.suppress(NoAnswerError):
            for ioa, count in reversed([*self.changed.items()]):
                await self.master.connect()
                await self.send(self.points.by_ioa[ioa], count)
            for ioa, pairs in [*self.changed_curves.items()]:
                await self.master.connect()
                if await self.master.write_curve(ioa, pairs):
                    del self.changed_curves[ioa]


async def first_time(holds: Callable[[], bool], give_up: float, stays_s: float = 0) -> float | None:
    """When `holds` became true for at least `stays_s`, if that began by `give_up`. Times are monotonic."""
    since = None
    while True:
        now = clock.monotonic()
        since = (since or now) if holds() else None
        if (since or now) > give_up:
            return None
        if since and now - since >= stays_s:
            return since
        await asyncio.sleep(0.05)
