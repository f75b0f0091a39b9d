"""The process image and the event buffers: what the station would tell a master now, and what it has yet to send.

Two things wait in a buffer. A status change is an event, and each one is delivered, in order. A measurement is only
marked as due, and goes out with the value that it has when its turn comes.

Each started master has a buffer, which empties as it is sent. One more buffer holds what no master has acknowledged.
A master that starts gets a copy of that one, so what was in flight on a lost connection is sent again.

There is no I/O here.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from typing import NamedTuple

from tiepoint_proto.events import Values
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal


class Reading(NamedTuple):
    """A point's value, with its validity and its time tag."""

    point: Point
    value: float
    valid: bool
    time: datetime


class Change(NamedTuple):
    """A status change. Each one is delivered, in order."""

    number: int
    reading: Reading
    position: int
    """Every report up to here is delivered once this change is."""
    cause: str | None


class DueReport(NamedTuple):
    """A mark that a point's latest value is to be sent."""

    number: int
    why: str
    """One of "change", "cycle" and "command"."""


@dataclass(eq=False)
class EventBuffer:
    """The status changes and due points that wait for one master, or for whichever comes next."""

    changes: deque[Change] = field(default_factory=deque)
    due: dict[str, DueReport] = field(default_factory=dict)


class Image:
    """The process image of one station: the latest reading of each monitored point, and the event buffers."""

    def __init__(self, station: Station, now: datetime) -> None:
        self.points = {point.key: point for point in station.profile.points if not point.control}
        self._readings = {
            key: Reading(point, point.constant or 0, point.constant is not None, now)
            for key, point in self.points.items()
        }
        self._queue_length = station.operator.queue_length
        self._numbers = count(1)
        self._last_reported: dict[str, int] = {}
        self._unacknowledged = EventBuffer()
        self._buffers = [self._unacknowledged]
        self.in_contact: bool | None = None
        """With the rest of the station. None while it is starting."""
        self.overflowed = False
        self.start_is_announced = False
        """Whether a master knows that the image was built anew."""

    def reading(self, key: str) -> Reading:
        """As a master is to see it. Out of contact, the equipment fault is set and what the plant said is invalid."""
        reading = self._readings[key]
        if self.in_contact or reading.point.receipt_of or reading.point.constant is not None:
            return reading
        if key == Signal.EQUIPMENT_FAULT and self.in_contact is False:
            return reading._replace(value=1, valid=True)
        return reading._replace(valid=False)

    def last_value(self, key: str) -> float:
        """Valid or not: when in doubt, the last thing known."""
        return self._readings[key].value if key in self._readings else 0

    def set_contact(self, in_contact: bool) -> None:
        """Marks as due the points that look different for it."""
        if in_contact is self.in_contact:
            return
        before = {key: self.reading(key) for key in self.points}
        is_first_contact = in_contact and self.in_contact is None
        no_master_is_started = len(self._buffers) == 1
        self.in_contact = in_contact
        if not (is_first_contact and no_master_is_started):
            self.mark_due((key for key in self.points if self.reading(key) != before[key]), "change")

    def update(self, values: Values, time: datetime) -> None:
        """A value of None makes its point invalid, and leaves it its last value."""
        for key, value in values.items():
            if key in self.points:
                last = self._readings[key]
                self._readings[key] = Reading(
                    last.point, last.value if value is None else value, value is not None, time
                )

    def mark_due(self, keys: Iterable[str], why: str) -> None:
        """A counter is never due: it is sent only when it is asked for."""
        for key in keys:
            if key not in self.points or self.points[key].is_counter:
                continue
            number = self._last_reported[key] = next(self._numbers)
            for buffer in self._buffers:
                # A report after a command stays one, so that its acknowledgement is recorded.
                after_command = key in buffer.due and buffer.due[key].why == "command"
                buffer.due[key] = DueReport(number, "command" if after_command else why)

    def queue(
        self, changes: Iterable[tuple[str, float | None]], time: datetime, position: int, cause: str | None
    ) -> None:
        """Buffers the status changes of one report, which is at `position` in the station's log."""
        known = [(key, value) for key, value in changes if key in self.points]
        for index, (key, value) in enumerate(known, 1):
            self.update({key: value}, time)
            # Only its last change completes the report.
            delivered_up_to = position if index == len(known) else position - 1
            change = Change(next(self._numbers), self._readings[key], delivered_up_to, cause)
            self._last_reported[key] = change.number
            for buffer in self._buffers:
                buffer.changes.append(change)
                if len(buffer.changes) > self._queue_length:
                    # The history is lost, but the master still ends up with the right state.
                    dropped = buffer.changes.popleft()
                    buffer.due[dropped.reading.point.key] = DueReport(change.number, "change")
                    self.overflowed = True

    def open_buffer(self, missed_from: int | None = None) -> EventBuffer:
        """For a master that has just started: it gets first whatever no master has acknowledged.

        One that had stopped also gets the present value of each point that has since been reported to others only.
        """
        buffer = EventBuffer(self._unacknowledged.changes.copy(), self._unacknowledged.due.copy())
        if missed_from is not None:
            waiting = {change.reading.point.key for change in buffer.changes} | buffer.due.keys()
            for key, number in self._last_reported.items():
                if number >= missed_from and key not in waiting:
                    buffer.due[key] = DueReport(number, "change")
        self._buffers.append(buffer)
        return buffer

    def close_buffer(self, buffer: EventBuffer) -> int:
        """Returns the number of the first report that its master has not been sent."""
        self._buffers.remove(buffer)
        unsent = [change.number for change in buffer.changes] + [report.number for report in buffer.due.values()]
        return min(unsent, default=next(self._numbers))

    def acknowledge(self, changes: Iterable[Change], due: dict[str, DueReport]) -> Iterator[Change]:
        """A master has acknowledged these. Yields the changes that no other had."""
        waiting = self._unacknowledged
        for key, report in due.items():
            if key in waiting.due and waiting.due[key].number <= report.number:
                del waiting.due[key]
        for change in changes:
            while waiting.changes and waiting.changes[0].number <= change.number:
                yield waiting.changes.popleft()
            if not waiting.changes:
                self.overflowed = False
