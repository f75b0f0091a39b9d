"""One station as its masters see it, whatever they speak: their connections on one side, the bus on the other."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime
from typing import Any, Protocol

from tiepoint.gateway.image import Change, DueReport, Image
from tiepoint.gateway.monitor import Monitor
from tiepoint.gateway.terminations import Terminations
from tiepoint.runtime import observe
from tiepoint.runtime.bus.calls import answering
from tiepoint.runtime.log.command_intake import CommandIntake
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint_proto.events import (
    GATEWAY_STARTED,
    ClockSynchronised,
    CommandReceived,
    CommandTerminated,
    LinkChanged,
    MeasurementsRefreshed,
    MeasurementsReported,
    Moment,
    ReceiptSent,
    StatusAcknowledged,
    StatusQueueOverflowed,
    StatusReported,
)
from tiepoint_proto.questions import Points, Traffic
from tiepoint_proto.station import Station
from tiepoint_proto.values import is_within

FOLLOWS = (StatusReported, MeasurementsReported, MeasurementsRefreshed, CommandTerminated)
_STARTING_S = 10.0
_SILENT_S = 4.0


class Channel(Protocol):
    """One master's connection, in any protocol."""

    peer: str
    closed: bool

    @property
    def started(self) -> bool: ...
    @property
    def heard_at(self) -> float: ...
    def flush(self) -> None: ...
    def close(self, reason: str) -> None: ...


class Outstation:
    """The protocol-neutral side of a station's link.

    It admits masters, records the state of the link, hands commands in one at a time, and keeps the process image
    up to date from telemetry's reports.
    """

    def __init__(self, station: Station, log: StationLog) -> None:
        self.station, self.clock, self.log = station, log.clock, log
        self.image = Image(station, log.clock.now().at)
        self.monitor = Monitor(station, self.image)
        self.intake = CommandIntake(log, CommandReceived)
        self.terminations = Terminations(station)
        self._connections: list[Channel] = []
        self.on_change: Callable[[], None] = lambda: None
        self._commands: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._link_up: bool | None = None
        """As the log has it. None until it is known."""
        self._freshest: Moment | None = None
        self._last_receipt_sent = 0

    async def run(self) -> None:
        self._silence = asyncio.get_running_loop().call_later(_STARTING_S, self._lose_contact)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._hand_in_commands())
                tasks.create_task(self._follow_telemetry())
                tasks.create_task(self.intake.undecided.forget_the_decided())
        finally:
            self._silence.cancel()
            self.terminations.close()
            for connection in list(self._connections):
                connection.close("the gateway stopped")
            observe.measure("link.up", math.nan, station=self.station.id)

    # From the master

    def admit(self, connection: Channel) -> bool:
        link = self.station.operator
        if link.allow and not is_within(connection.peer, link.allow):
            self.log.logger.warning("turned away %s, which is not in operator.allow", connection.peer)
            return False
        if len(self._connections) >= link.max_connections:
            # A master that reconnects must not wait for its own half-open connections to time out.
            idlest = min(self._connections, key=lambda other: (other.started, other.heard_at))
            idlest.close("a new connection took its place")
        self._connections.append(connection)
        return True

    def changed(self, connection: Channel, reason: str) -> None:
        """A connection was started, stopped or closed."""
        self.log.logger.info("%s: %s", connection.peer, reason)
        if connection.closed:
            self._connections.remove(connection)
        if connection.started and self.station.operator.redundant:
            for other in [each for each in self._connections if each.started and each is not connection]:
                other.close("another connection of the redundancy group was started")
        if connection.started or self._link_up is not None:
            self._record_link(reason)

    def _record_link(self, reason: str) -> None:
        """Only changes: saying "down" again after a restart would start the router's timer anew."""
        up = any(connection.started for connection in self._connections)
        observe.measure("link.up", int(up), station=self.station.id)
        if up != self._link_up:
            self._link_up = up
            self.log.post(LinkChanged(up, reason))

    def synchronise_clock(self, time: datetime) -> None:
        now = self.clock.now()
        step_s = (time - self.clock.time_at(now)).total_seconds()
        self.clock.synchronise(now, time)
        self.log.post(ClockSynchronised(round(step_s, 3)), moment=now)

    @property
    def commands_waiting(self) -> int:
        return self._commands.qsize()

    def queue_command(self, hand_in: Callable[[], Awaitable[None]]) -> None:
        """`hand_in` is awaited once the commands before it are done, whichever connection they came on."""
        self._commands.put_nowait(hand_in)

    async def _hand_in_commands(self) -> None:
        while True:
            hand_in = await self._commands.get()
            await hand_in()

    # To the master

    def sent(self, changes: Iterable[Change]) -> None:
        """Records the first time that each receipt goes out."""
        for change in changes:
            point = change.reading.point
            if point.receipt_of and change.reading.value and change.number > self._last_receipt_sent:
                self._last_receipt_sent = change.number
                self.log.post(ReceiptSent(point.key), change.cause)

    def acknowledged(self, changes: Iterable[Change], due: dict[str, DueReport]) -> None:
        """Records how far the status changes are delivered, so that a restart goes on from there."""
        if delivered := list(self.image.acknowledge(changes, due)):
            self.log.post(StatusAcknowledged(delivered[-1].position))

    async def _follow_telemetry(self) -> None:
        log = self.log
        async with log.follow(*FOLLOWS) as feed, answering(log.bus, "gateway", log.station, self._answer_console):
            await self.intake.open()
            link = await log.latest(LinkChanged)
            if self._link_up is None and link:
                self._link_up = link.event.up
            self._record_link(GATEWAY_STARTED)
            if snapshot := await log.latest(StatusReported):
                self.image.update(snapshot.event.statuses, snapshot.envelope.station_at)
            acknowledged = await log.latest(StatusAcknowledged)
            await feed.rewind(acknowledged.event.position if acknowledged else 0, StatusReported)
            while True:
                news, was_in_contact = await feed.take(), self.image.in_contact
                for stored in news:
                    self._take_in(stored)
                if was_in_contact and all(isinstance(stored.event, MeasurementsRefreshed) for stored in news):
                    self.on_change()  # Fresh values make nothing due, and they come with every poll.
                else:
                    self._flush()

    async def _answer_console(self, _: str, question: Points | Traffic) -> object:
        return self.monitor.points() if isinstance(question, Points) else self.monitor.frames()

    def _take_in(self, stored: Stored[Any]) -> None:
        event, envelope, image = stored.event, stored.envelope, self.image
        if isinstance(event, CommandTerminated):
            self._flush()  # The changes that show the command's effect go before its termination.
            self.terminations.take_in(event)
            return
        if isinstance(event, StatusReported):
            overflowed = image.overflowed
            image.queue(event.changes, event.changed_at or envelope.station_at, stored.seq, envelope.cause)
            image.update(event.statuses, envelope.station_at)
            if image.overflowed and not overflowed:
                self.log.logger.warning("the queue of status changes is full; the oldest are dropped")
                self.log.post(StatusQueueOverflowed(self.station.operator.queue_length))
            return
        # A report that waited out a bus outage still makes its points due, but its values are history.
        if self._freshest is None or envelope.seconds_since(self._freshest) >= 0:
            self._freshest = envelope
            image.update(event.values, envelope.station_at)
        if isinstance(event, MeasurementsReported):
            image.mark_due(event.values, event.why)
        else:
            image.set_contact(True)
            self.log.ready = True
            self._silence.cancel()
            self._silence = asyncio.get_running_loop().call_later(_SILENT_S, self._lose_contact)

    def _lose_contact(self) -> None:
        self.log.logger.warning("nothing is heard from telemetry; the master is told that all points are invalid")
        self.image.set_contact(False)
        self._freshest = None
        self.log.ready = True
        self._flush()

    def _flush(self) -> None:
        self.on_change()
        for connection in list(self._connections):
            connection.flush()
