"""What one console does for a station that it holds: hand in commands, keep the schedule, and keep the alarms."""

import asyncio
import contextlib
from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from msgspec.structs import replace

from tiepoint.console.alarms.rules import Alarms, conditions
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import FencedError
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint.runtime.log.command_intake import NOT_STORED, STORE_WITHIN_S, CommandIntake, InDoubtError
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import AlarmsChanged, Event, Moment, RequestReceived, ScheduleChanged, Scheduled
from tiepoint_proto.questions import Acknowledge, HandIn, OrderByTelephone, Schedule, ShowChart, ShowState, Withdraw
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import BY_TELEPHONE, NO_PARTIES, OPERATOR, Command, Control, Role

Request = HandIn | OrderByTelephone | Schedule | Withdraw | Acknowledge
Look = ShowState | ShowChart

MOST_SCHEDULED = 200
"""For each party at each station."""
_EVERY_S = 1.0
_IN_DOUBT = "it may or may not be carried out; send it again"


class Ticker:
    """One timer for all of a replica's stations, so that the process wakes once a second and not once for each."""

    def __init__(self) -> None:
        self._tick = asyncio.Event()

    async def wait(self) -> None:
        await self._tick.wait()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            self._tick.set()
            self._tick.clear()


class HeldStation:
    """A station that this replica holds, with its command intake, its scheduled limits and its alarm list."""

    def __init__(self, station: Station, log: StationLog, live_states: LiveStates) -> None:
        self._station, self._log, self._live_states = station, log, live_states
        self.intake = CommandIntake(log, RequestReceived)
        self._alarms = Alarms(())
        self._schedule: dict[str, Scheduled] = {}
        self._scheduling = asyncio.Lock()

    async def open(self) -> None:
        await self.intake.open()
        if alarms := await self._log.latest(AlarmsChanged):
            self._alarms = Alarms(alarms.event.listed)
        if schedule := await self._log.latest(ScheduleChanged):
            self._schedule = {each.command.slot: each for each in schedule.event.schedule}

    async def run(self, ticker: Ticker) -> None:
        log = self._log
        while True:
            if self._live_states.knows(log.station):
                found = list(conditions(self._station, self._live_states.state(log.station)))
                for changed in self._alarms.observe(found, log.clock.now()):
                    log.post(changed)
            if self._schedule:
                async with self._scheduling:
                    with contextlib.suppress(RefusalError):
                        await self._keep_the_schedule()
            await ticker.wait()

    async def answer(self, station: str, question: Request | Look) -> object:
        if not isinstance(question, Look):
            await self.carry_out(question)
            return None
        states = self._live_states
        if not states.knows(station):
            raise RefusalError(503, f"the state of {station} is not known yet")
        return states.state(station) if isinstance(question, ShowState) else states.chart(station)

    async def carry_out(self, request: Request) -> None:
        match request:
            case HandIn(command, arrived, by):
                self._require_allowed(command)
                await self._hand_in(command, by, arrived)
            case OrderByTelephone(percent, caller, arrived, by):
                if not self._station.profile.telephone_orders:
                    raise RefusalError(400, f"the profile of station {self._station.id} has no orders by telephone")
                await self._hand_in(
                    Command(OPERATOR, Control.LIMIT_PERCENT, percent, BY_TELEPHONE), by, arrived, caller
                )
            case Acknowledge(ids, by):
                if unknown := [name for name in ids if name not in self._alarms]:
                    raise RefusalError(404, f"the alarm {unknown[0]} is not listed any more")
                await self._store(self._alarms.acknowledge(ids, by))
            case Schedule(entry):
                self._require_allowed(entry.command)
                await self._add(entry)
            case Withdraw(party, name, by):
                await self._withdraw(party, name, by)

    async def _hand_in(
        self, command: Command, by: str, arrived: Moment | None = None, caller: str | None = None
    ) -> None:
        self._require_ahead(command.until)
        try:
            if not await self.intake.submit(command, arrived, by=by, caller=caller):
                raise RefusalError(503, f"{NOT_STORED}; it will not be carried out")
        except InDoubtError as doubt:
            raise RefusalError(504, f"{doubt}, so {_IN_DOUBT}") from None

    async def _add(self, entry: Scheduled) -> None:
        self._require_ahead(entry.command.until)
        if sum(each.command.party == entry.command.party for each in self._schedule.values()) >= MOST_SCHEDULED:
            raise RefusalError(400, f"a party can have at most {MOST_SCHEDULED} scheduled limits at a station")
        await self._store([self._change("added", entry, entry.by)])

    async def _withdraw(self, party: str, name: str, by: str) -> None:
        async with self._scheduling:
            if not (entry := self._schedule.get(name)) or entry.command.party != party:
                raise RefusalError(404, "there is no such scheduled limit; it may have ended")
            if entry.begun or entry.start <= self._now():
                await self._hand_in(replace(entry.command, value=None, until=None), by)
            await self._store([self._change("withdrawn", entry, by)])

    async def _keep_the_schedule(self) -> None:
        """A crash between the command and its mark only repeats the command."""
        for entry in list(self._schedule.values()):
            if entry.command.until and entry.command.until <= self._now():
                self._log.post(self._change("ended", entry, entry.by))
            elif not entry.begun and entry.start <= self._now() and self._log.bus.connected:
                await self._hand_in(entry.command, entry.by)
                self._log.post(self._change("begun", replace(entry, begun=True), entry.by))

    def _change(
        self, change: Literal["added", "begun", "withdrawn", "ended"], entry: Scheduled, by: str
    ) -> ScheduleChanged:
        self._schedule[entry.command.slot] = entry
        if change in ("withdrawn", "ended"):
            del self._schedule[entry.command.slot]
        return ScheduleChanged(change, entry, by, tuple(self._schedule.values()))

    async def _store(self, changes: Iterable[Event]) -> None:
        try:
            async with asyncio.timeout(STORE_WITHIN_S):
                for change in changes:
                    await asyncio.shield(self._log.post(change).stored)
        except (TimeoutError, FencedError):
            raise RefusalError(504, f"the bus has not stored it yet, so {_IN_DOUBT}") from None

    def _require_allowed(self, command: Command) -> None:
        """An aggregator hands its commands in here too, and has only its own party's rights."""
        station = self._station
        if command.party in NO_PARTIES:
            raise RefusalError(403, f"nobody else may command as {command.party}")
        if command.duties:
            if station.role_of(command.party) is not Role.AGGREGATOR:
                raise RefusalError(403, f"station {station.id} has no party {command.party} with role aggregator")
            if not station.services:
                raise RefusalError(400, f"the file of station {station.id} has no [services] section")
            if not any(device.asset == command.slot for device in station.devices):
                raise RefusalError(400, f"station {station.id} has no {command.slot} that Tiepoint controls")
            if command.duties.peak_shaving and not station.services.peak_kw:
                raise RefusalError(400, f"station {station.id} has no services.peak_kw")

    def _require_ahead(self, until: datetime | None) -> None:
        if until and until <= self._now():
            raise RefusalError(400, "until is in the past, by the station's time")

    def _now(self) -> datetime:
        return self._log.clock.time_at(self._log.clock.now())
