"""The state machine of the application layer of 104 and 101: what a master's request means, and what is sent next.

Theory of operation
-------------------
    State     Entered by   Event buffer                                     `next` gives
    stopped   `stop`       none                                             nothing
    started   `start`      its own, begun with all that is unacknowledged   the first of the list below

It begins stopped. What waits is sent in this order, so that no older value ever follows a newer one:

    1. replies: confirmations, terminations, and the end of initialisation
    2. the rest of an enquiry whose answer has begun
    3. status changes, the oldest first
    4. the answer to the next enquiry (an interrogation or a read), with the values of that moment
    5. points that are due, beginning with one that is not merely cyclic

A valid command is not answered at once. `receive` returns it as `Commanded`. The caller calls `confirm` when it knows
whether the command was stored, and `terminate` when it knows whether it was carried out.

Events belong to the station, and outlive a stop. Answers belong to the requests of one start, and do not: after a
STOPDT, a switch-over or a reset of the link, the master would take them for the answers to its new requests, and their
values for the present ones. So a stop drops all replies, enquiries, selections and frozen counters, and what a command
of an earlier start still has to say is not sent. There is no I/O, and time is an argument.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, commands, counters, reports, time_tags
from tiepoint.gateway.iec60870.asdu import BY_ID, TYPES, Cause, Item, Request
from tiepoint.gateway.iec60870.reports import Outgoing
from tiepoint.gateway.image import EventBuffer, Image
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command


class Service(NamedTuple):
    """What the station takes of one type of request."""

    causes: tuple[Cause, ...]
    may_be_broadcast: bool = False


COMMAND = Service((Cause.ACTIVATION, Cause.DEACTIVATION))
SYSTEM = {
    asdu.INTERROGATION: Service((Cause.ACTIVATION, Cause.DEACTIVATION), may_be_broadcast=True),
    asdu.COUNTER_INTERROGATION: Service((Cause.ACTIVATION,), may_be_broadcast=True),
    asdu.READ: Service((Cause.REQUEST,)),
    asdu.CLOCK: Service((Cause.ACTIVATION,), may_be_broadcast=True),
    asdu.PLAIN_TEST: Service((Cause.ACTIVATION,)),
    asdu.RESET_PROCESS: Service((Cause.ACTIVATION,), may_be_broadcast=True),
    asdu.TEST: Service((Cause.ACTIVATION,)),
}
_GENERAL_RESET = 1


def services_of(station: Station) -> dict[asdu.Type, Service]:
    """The requests that a station knows. A command is taken with and without a time tag, whichever its point has."""
    listed = {TYPES[point.type].plain_id for point in station.profile.points if point.control}
    return {kind: COMMAND for kind in TYPES.values() if kind.plain_id in listed} | SYSTEM


class Now(NamedTuple):
    """An instant on the monotonic clock, for time-outs, and on the station's, for time tags."""

    seconds: float
    station_time: datetime


@dataclass(frozen=True)
class Commanded:
    """A valid command, yet to be answered."""

    request: Request
    point: Point
    command: Command
    count: float
    sent_at: datetime | None
    start: int
    """The number of the start of data transfer in which it came."""


@dataclass(frozen=True)
class Refused:
    """An invalid command. It has been answered."""

    request: Request
    reason: str
    count: float | None = None
    sent_at: datetime | None = None


@dataclass(frozen=True)
class Synchronised:
    """A valid clock synchronisation. It has been answered."""

    time: datetime


@dataclass(eq=False)
class _Enquiry:
    """An interrogation or a read that has yet to get all its answer."""

    request: Request
    answer: Callable[[], Iterable[bytes]]
    rest: deque[bytes] | None = None
    """None until the answer has begun."""


class Session:
    """One master's conversation with the station, above the link."""

    def __init__(self, station: Station, image: Image) -> None:
        self._link, self._image = station.operator, image
        self._codec, self._zone = asdu.codec_of(self._link), ZoneInfo(self._link.time_zone)
        self._points = {point.ioa: point for point in station.profile.points}
        self._services = services_of(station)
        self._reports, self._counters = reports.Reports(self._link, image), counters.Counters(image)
        self._selections = commands.Selections(self._link)
        self._buffer: EventBuffer | None = None
        self._starts = 0
        self._missed_from: int | None = None
        self._replies: deque[Outgoing] = deque()
        self._enquiries: deque[_Enquiry] = deque()

    @property
    def backlog(self) -> int:
        return len(self._replies) + len(self._enquiries)

    @property
    def is_urgent(self) -> bool:
        """Whether more than the cycle's values is waiting: class 1 data, in IEC 60870-5-101."""
        buffer = self._buffer
        if not buffer:
            return False
        return bool(self.backlog or buffer.changes) or any(report.why != "cycle" for report in buffer.due.values())

    def start(self) -> None:
        if self._buffer:
            return
        # The connections of a redundancy group lead to one master, which has missed nothing.
        self._buffer = self._image.open_buffer(None if self._link.redundant else self._missed_from)
        self._starts += 1
        if self._link.end_of_initialisation and not self._image.start_is_announced:
            announcement = self._reports.end_of_initialisation(reports.POWER_ON)
            self._replies.append(Outgoing(announcement, announces_the_start=True))
        if self._link.image_unasked:
            self._image.mark_due(self._image.points, "change")

    def stop(self) -> None:
        if self._buffer:
            self._missed_from = self._image.close_buffer(self._buffer)
        self._buffer = None
        self._replies.clear()
        self._abandon_what_has_begun()

    # From the master

    def receive(self, raw: bytes, now: Now) -> Commanded | Refused | Synchronised | None:
        request = Request(raw, self._codec)
        if not self._buffer and request.type_id != asdu.CLOCK.id:
            return None  # Only a broadcast gets here. Nothing is taken on that could not be answered.
        if unknown := self._unknown_in(request):
            self._send(request.mirror(unknown, negative=True))
            reason = unknown.name.lower().replace("_", " ")
            return Refused(request, reason) if request.type_id in asdu.COMMAND_IDS else None
        item = request.item()
        if request.cause == Cause.DEACTIVATION:
            self._reply(request, Cause.DEACTIVATION_CONFIRMATION, self._deactivate(request, item, now))
            return None
        match BY_ID[request.type_id]:
            case asdu.INTERROGATION:
                self._interrogate(request, group=item.element[0] - Cause.INTERROGATED)
            case asdu.COUNTER_INTERROGATION:
                self._interrogate_the_counters(request, counters.Qualifier.of(item.element[0]))
            case asdu.READ:
                point = self._points[request.ioa]
                self._enquiries.append(_Enquiry(request, lambda: self._reports.read(point, request.originator)))
            case asdu.CLOCK:
                time = None if request.is_test else self._time_of(item, now)
                self._reply(request, Cause.CONFIRMATION, time is not None)
                return Synchronised(time) if time else None
            case asdu.TEST | asdu.PLAIN_TEST:
                self._reply(request, Cause.CONFIRMATION, True)
            case asdu.RESET_PROCESS:
                self._reset_the_process(request, qualifier=item.element[0])
            case _:
                return self._command(request, item, now)
        return None

    def _unknown_in(self, request: Request) -> Cause | None:
        """The cause with which the request is turned down, if anything in its header is unknown."""
        kind, point = BY_ID.get(request.type_id), self._points.get(request.ioa)
        if kind is None or (service := self._services.get(kind)) is None:
            return Cause.UNKNOWN_TYPE
        is_broadcast = request.common_address == self._codec.broadcast_address and service.may_be_broadcast
        if request.common_address != self._link.common_address and not is_broadcast:
            return Cause.UNKNOWN_COMMON_ADDRESS
        if request.cause not in service.causes:
            return Cause.UNKNOWN_CAUSE
        if kind is asdu.READ:
            known = point is not None and not point.control and not point.is_counter
        elif kind in SYSTEM:
            known = request.ioa == 0
        else:
            known = point is not None and TYPES[point.type].plain_id == kind.plain_id
        return None if known else Cause.UNKNOWN_ADDRESS

    def _command(self, request: Request, item: Item, now: Now) -> Commanded | Refused | None:
        point, element = self._points[request.ioa], item.element
        count, sent_at = counts.count_of(point, element), self._time_of(item, now)
        try:
            if item.time:
                commands.require_fresh(sent_at, now.station_time, self._link)
            command = counts.command_for(point, count, self._link)
            counts.require_allowed(point, self._image, is_test=request.is_test)
            if commands.is_select(element):
                self._selections.select(point, element, now.seconds)
                self._reply(request, Cause.CONFIRMATION, True)
                return None
            self._selections.execute(point, element, now.seconds)
        except counts.RefusedError as refusal:
            self._selections.cancel(point, now.seconds)
            self._reply(request, Cause.CONFIRMATION, False)
            return Refused(request, str(refusal), count, sent_at)
        return Commanded(request, point, command, count, sent_at, self._starts)

    def _deactivate(self, request: Request, item: Item, now: Now) -> bool:
        """A selection can be withdrawn, and an interrogation broken off. A command that was executed cannot."""
        if request.type_id != asdu.INTERROGATION.id:
            return self._selections.cancel(self._points[request.ioa], now.seconds)
        broken_off = [
            each for each in self._enquiries if each.request.type_id == request.type_id and each.request.item() == item
        ]
        for each in broken_off:
            self._enquiries.remove(each)
        return bool(broken_off)

    def _interrogate(self, request: Request, group: int) -> None:
        has_an_answer = group == 0 or bool(self._reports.points_in(group))
        self._reply(request, Cause.CONFIRMATION, has_an_answer)
        if has_an_answer:
            self._enquire_and_terminate(request, lambda: self._reports.interrogated(group, request.originator))

    def _interrogate_the_counters(self, request: Request, asked: counters.Qualifier | None) -> None:
        points = self._counters.points_in(asked.group) if asked else []
        self._reply(request, Cause.CONFIRMATION, bool(points))
        if not (asked and points):
            return
        if asked.only_freezes:
            self._counters.freeze(points)
            self._reply(request, Cause.TERMINATION, True)
        else:
            frozen = self._counters.read(points)
            self._enquire_and_terminate(request, lambda: self._reports.counted(frozen, asked.group, request.originator))

    def _enquire_and_terminate(self, request: Request, data: Callable[[], Iterable[bytes]]) -> None:
        termination = request.mirror(Cause.TERMINATION, common_address=self._link.common_address)
        self._enquiries.append(_Enquiry(request, lambda: [*data(), termination]))

    def _reset_the_process(self, request: Request, qualifier: int) -> None:
        """It resets this conversation, and nothing at the plant. The other qualifier, to discard events, is refused."""
        is_done = qualifier == _GENERAL_RESET and not request.is_test
        self._reply(request, Cause.CONFIRMATION, is_done)
        if is_done:
            self._abandon_what_has_begun()
            if self._link.end_of_initialisation:
                self._send(self._reports.end_of_initialisation(reports.REMOTE_RESET))

    def _abandon_what_has_begun(self) -> None:
        self._enquiries.clear()
        self._selections = commands.Selections(self._link)
        self._counters.forget_the_frozen()

    def _time_of(self, item: Item, now: Now) -> datetime | None:
        try:
            return time_tags.to_utc(item.time, self._zone, now.station_time) if item.time else None
        except ValueError:
            return None

    # To the master

    def confirm(self, commanded: Commanded, stored: bool) -> None:
        if commanded.start == self._starts:
            self._reply(commanded.request, Cause.CONFIRMATION, stored)

    def terminate(self, commanded: Commanded, carried_out: bool) -> None:
        if commanded.start == self._starts and commanded.point.terminates:
            self._reply(commanded.request, Cause.TERMINATION, carried_out)

    def next(self) -> Outgoing | None:
        buffer, enquiries = self._buffer, self._enquiries
        if not buffer:
            return None
        if self._replies:
            return self._replies.popleft()
        if enquiries and (enquiries[0].rest or not buffer.changes):
            enquiry = enquiries[0]
            rest = enquiry.rest = enquiry.rest or deque(enquiry.answer())
            if len(rest) == 1:
                enquiries.popleft()
            return Outgoing(rest.popleft())
        if buffer.changes:
            return self._reports.take_changes(buffer.changes)
        return self._reports.take_due(buffer.due) if buffer.due else None

    def _reply(self, request: Request, cause: Cause, positive: bool) -> None:
        self._send(request.mirror(cause, negative=not positive, common_address=self._link.common_address))

    def _send(self, reply: bytes) -> None:
        if self._buffer:
            self._replies.append(Outgoing(reply))
