"""The state machine of the application layer of 104 and 101: what a master's request means, and what is sent next.

    State     Entered by   Event buffer                                     `next` gives
    stopped   `stop`       none                                             nothing
    started   `start`      its own, begun with all that is unacknowledged   the first of the list below

It begins stopped. What waits is sent in this order:

    1. replies: confirmations, terminations, and the rest of an interrogation that has begun
    2. status changes, the oldest first
    3. the answer to an interrogation or a read, with the values of that moment
    4. points that are due, beginning with one that is not merely cyclic

A valid command is not answered at once. `receive` returns it as `Commanded`, and the caller calls `answer` when it
knows whether the command was stored. There is no I/O, and time is an argument.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby, islice, takewhile
from zoneinfo import ZoneInfo

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, time_tags
from tiepoint.gateway.iec60870.asdu import BY_ID, TYPES, Cause, Item, Request, Type
from tiepoint.gateway.image import Change, DueReport, EventBuffer, Image, Reading
from tiepoint_proto.events import Values
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command

_STATION_INTERROGATION = 20
_SYSTEM = {asdu.INTERROGATION.id, asdu.READ.id, asdu.CLOCK.id, asdu.TEST.id, asdu.PLAIN_TEST.id}
_MAY_BE_BROADCAST = {asdu.INTERROGATION.id, asdu.CLOCK.id}


@dataclass(frozen=True)
class Outgoing:
    """An ASDU to send, with the changes and due points that count as delivered once it is acknowledged."""

    asdu: bytes
    changes: tuple[Change, ...] = ()
    due: dict[str, DueReport] = field(default_factory=dict)
    after_command: Values = field(default_factory=dict)


@dataclass(frozen=True)
class Commanded:
    """A valid command. It is answered once it is known whether it could be stored."""

    request: Request
    point: Point
    command: Command
    count: float
    sent_at: datetime | None


@dataclass(frozen=True)
class Refused:
    """An invalid command. It has been answered."""

    request: Request
    reason: str
    count: float | None = None


@dataclass(frozen=True)
class Synchronised:
    """A valid clock synchronisation. It has been answered."""

    time: datetime


class Session:
    """One master's conversation with the station, above the link."""

    def __init__(self, station: Station, image: Image) -> None:
        self._link, self._image = station.operator, image
        self._zone = ZoneInfo(station.operator.time_zone)
        self._points = {point.ioa: point for point in station.profile.points}
        self._command_types = {TYPES[point.type].plain_id for point in self._points.values() if point.control}
        self._buffer: EventBuffer | None = None
        self._replies: deque[bytes] = deque()
        self._enquiries: deque[Callable[[], Iterable[bytes]]] = deque()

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
        if not self._buffer:
            self._buffer = self._image.open_buffer()
            if self._link.image_unasked:
                self._image.mark_due(self._image.points, "change")

    def stop(self) -> None:
        if self._buffer:
            self._image.close_buffer(self._buffer)
        self._buffer = None

    def receive(self, raw: bytes, now: datetime) -> Commanded | Refused | Synchronised | None:
        request = Request(raw)
        if unknown := self._unknown_in(request):
            self._replies.append(request.mirror(unknown, negative=True))
            reason = unknown.name.lower().replace("_", " ")
            return Refused(request, reason) if request.type_id in asdu.COMMAND_IDS else None
        item = request.item()
        match request.type_id:
            case asdu.INTERROGATION.id:
                wanted = item.element == (_STATION_INTERROGATION,)
                self._confirm(request, wanted)
                if wanted:
                    self._enquiries.append(lambda: self._interrogated(request))
            case asdu.READ.id:
                key = self._points[request.ioa].key
                self._enquiries.append(lambda: self._pack([self._image.reading(key)], Cause.REQUEST, request))
            case asdu.CLOCK.id:
                time = None if request.is_test else self._time_of(item, now)
                self._confirm(request, time is not None)
                return Synchronised(time) if time else None
            case asdu.TEST.id | asdu.PLAIN_TEST.id:
                self._confirm(request, True)
            case _:
                return self._command(request, item, now)
        return None

    def answer(self, commanded: Commanded, stored: bool) -> None:
        self._confirm(commanded.request, stored)
        if stored and commanded.point.terminates:
            self._replies.append(commanded.request.mirror(Cause.TERMINATION))

    def next(self) -> Outgoing | None:
        """Replies first. An enquiry waits for the queued changes, so that no older value follows a newer one."""
        if not self._buffer:
            return None
        if not self._replies and not self._buffer.changes and self._enquiries:
            self._replies.extend(self._enquiries.popleft()())
        if self._replies:
            return Outgoing(self._replies.popleft())
        if self._buffer.changes:
            return self._next_changes(self._buffer.changes)
        return self._next_due(self._buffer.due) if self._buffer.due else None

    def _unknown_in(self, request: Request) -> Cause | None:
        """The cause with which the request is turned down, if anything in its header is unknown."""
        kind, point = BY_ID.get(request.type_id), self._points.get(request.ioa)
        if kind is None or kind.plain_id not in _SYSTEM | self._command_types:
            return Cause.UNKNOWN_TYPE
        broadcast = request.common_address == asdu.BROADCAST and kind.id in _MAY_BE_BROADCAST
        if request.common_address != self._link.common_address and not broadcast:
            return Cause.UNKNOWN_COMMON_ADDRESS
        if request.cause != (Cause.REQUEST if kind is asdu.READ else Cause.ACTIVATION):
            return Cause.UNKNOWN_CAUSE
        if kind is asdu.READ:
            known = point is not None and not point.control
        elif kind.id in _SYSTEM:
            known = request.ioa == 0
        else:
            known = point is not None and TYPES[point.type].plain_id == kind.plain_id
        return None if known else Cause.UNKNOWN_ADDRESS

    def _command(self, request: Request, item: Item, now: datetime) -> Commanded | Refused:
        point = self._points[request.ioa]
        count = counts.count_of(point, item.element)
        try:
            command = counts.to_command(point, item.element, self._link)
            counts.require_allowed(point, self._image, is_test=request.is_test)
        except counts.RefusedError as refusal:
            self._confirm(request, False)
            return Refused(request, str(refusal), count)
        return Commanded(request, point, command, count, self._time_of(item, now))

    def _time_of(self, item: Item, now: datetime) -> datetime | None:
        try:
            return time_tags.to_utc(item.time, self._zone, now) if item.time else None
        except ValueError:
            return None

    def _confirm(self, request: Request, positive: bool) -> None:
        address = self._link.common_address
        self._replies.append(request.mirror(Cause.CONFIRMATION, negative=not positive, common_address=address))

    def _interrogated(self, request: Request) -> Iterable[bytes]:
        readings = sorted(map(self._image.reading, self._image.points), key=lambda each: _plain(each.point).id)
        for _, alike in groupby(readings, key=lambda each: _plain(each.point)):
            yield from self._pack(list(alike), Cause.INTERROGATED, request)
        yield request.mirror(Cause.TERMINATION, common_address=self._link.common_address)

    def _next_changes(self, waiting: deque[Change]) -> Outgoing:
        name = waiting[0].reading.point.type
        alike = takewhile(lambda change: change.reading.point.type == name, waiting)
        changes = tuple(islice(alike, asdu.capacity(TYPES[name])))
        for _ in changes:
            waiting.popleft()
        (packed,) = self._pack([change.reading for change in changes], Cause.SPONTANEOUS)
        return Outgoing(packed, changes)

    def _next_due(self, waiting: dict[str, DueReport]) -> Outgoing:
        def group(key: str) -> tuple[Type, Cause]:
            kind = TYPES[self._image.points[key].type]
            return kind, Cause.PERIODIC if waiting[key].why == "cycle" and not kind.tagged else Cause.SPONTANEOUS

        # One ASDU holds one type and one cause. The first point that is not cyclic, if any, decides which.
        first = min(waiting, key=lambda key: waiting[key].why == "cycle")
        kind, cause = group(first)
        keys = [key for key in waiting if group(key) == (kind, cause)][: asdu.capacity(kind)]
        due = {key: waiting.pop(key) for key in keys}
        readings = {key: self._image.reading(key) for key in keys}
        (packed,) = self._pack(list(readings.values()), cause)
        after_command = {
            key: reading.value if reading.valid else None
            for key, reading in readings.items()
            if due[key].why == "command"
        }
        return Outgoing(packed, due=due, after_command=after_command)

    def _pack(self, readings: list[Reading], cause: Cause, asked: Request | None = None) -> Iterable[bytes]:
        kind = _plain(readings[0].point) if cause is Cause.INTERROGATED else TYPES[readings[0].point.type]
        items = [
            Item(
                reading.point.ioa,
                counts.to_element(reading.point, reading.value, reading.valid, self._link),
                time_tags.from_utc(reading.time, self._zone, plain=self._link.plain_time_tags) if kind.tagged else None,
            )
            for reading in readings
        ]
        return asdu.pack(kind, cause, self._link.common_address, items, asked.originator if asked else 0)


def _plain(point: Point) -> Type:
    """The point's type without a time tag, as an interrogation reports it."""
    return BY_ID[TYPES[point.type].plain_id]
