"""What the station would tell the master now, and what it still owes it. No I/O."""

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


class Debt(NamedTuple):
    """A point whose latest value is to be sent."""

    number: int
    why: str


@dataclass(eq=False)
class Ledger:
    """What is waiting for one master, or for whichever comes next."""

    changes: deque[Change] = field(default_factory=deque)
    debts: dict[str, Debt] = field(default_factory=dict)


class Image:
    def __init__(self, station: Station, now: datetime) -> None:
        self.points = {point.key: point for point in station.profile.points if not point.control}
        self._readings = {
            key: Reading(point, point.constant or 0, point.constant is not None, now)
            for key, point in self.points.items()
        }
        self._queue_length = station.operator.queue_length
        self._numbers = count(1)
        self._unacknowledged = Ledger()
        self._ledgers = [self._unacknowledged]
        self.in_contact: bool | None = None
        """With the rest of the station. None while it is starting."""
        self.overflowed = False

    def reading(self, key: str) -> Reading:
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
        if in_contact is not self.in_contact:
            before = {key: self.reading(key) for key in self.points}
            starting, self.in_contact = self.in_contact is None, in_contact
            if not (starting and in_contact and len(self._ledgers) == 1):
                self.owe((key for key in self.points if self.reading(key) != before[key]), "change")

    def update(self, values: Values, time: datetime) -> None:
        for key, value in values.items():
            if key in self.points:
                last = self._readings[key]
                self._readings[key] = Reading(
                    last.point, last.value if value is None else value, value is not None, time
                )

    def owe(self, keys: Iterable[str], why: str) -> None:
        for key in filter(self.points.__contains__, keys):
            number = next(self._numbers)
            for ledger in self._ledgers:
                # A report after a command stays one, so that its acknowledgement is recorded.
                after_command = key in ledger.debts and ledger.debts[key].why == "command"
                ledger.debts[key] = Debt(number, "command" if after_command else why)

    def queue(
        self, changes: Iterable[tuple[str, float | None]], time: datetime, position: int, cause: str | None
    ) -> None:
        known = [(key, value) for key, value in changes if key in self.points]
        for index, (key, value) in enumerate(known, 1):
            self.update({key: value}, time)
            change = Change(next(self._numbers), self._readings[key], position - (index < len(known)), cause)
            for ledger in self._ledgers:
                ledger.changes.append(change)
                if len(ledger.changes) > self._queue_length:
                    # The history is lost, but the master still ends up with the right state.
                    ledger.debts[ledger.changes.popleft().reading.point.key] = Debt(change.number, "change")
                    self.overflowed = True

    def open_ledger(self) -> Ledger:
        """For a master that has just started: it gets first whatever no master has acknowledged."""
        ledger = Ledger(self._unacknowledged.changes.copy(), self._unacknowledged.debts.copy())
        self._ledgers.append(ledger)
        return ledger

    def close_ledger(self, ledger: Ledger) -> None:
        self._ledgers.remove(ledger)

    def settle(self, changes: Iterable[Change], debts: dict[str, Debt]) -> Iterator[Change]:
        """A master has acknowledged these. Yields the changes that no other had."""
        owed = self._unacknowledged
        for key, debt in debts.items():
            if key in owed.debts and owed.debts[key].number <= debt.number:
                del owed.debts[key]
        for change in changes:
            while owed.changes and owed.changes[0].number <= change.number:
                yield owed.changes.popleft()
            self.overflowed &= bool(owed.changes)
