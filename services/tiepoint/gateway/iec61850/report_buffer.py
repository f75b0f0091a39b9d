"""The entries of one report control block: those that wait to be sent, and those that may be asked for again."""

from collections import deque
from datetime import datetime
from typing import NamedTuple

from tiepoint.gateway.iec61850.directory import Trigger

_MOST_OCTETS = 8_000_000
"""Of the values in one buffer. Only a large data set that is often reported whole comes near it."""


class Inclusion(NamedTuple):
    """One member of the data set, as it was when it was to be reported."""

    position: int
    reason: Trigger
    value: bytes


class Entry(NamedTuple):
    """What one report tells."""

    id: int
    time: datetime
    inclusions: list[Inclusion]

    @property
    def octets(self) -> int:
        return sum(len(each.value) for each in self.inclusions)


class ReportBuffer:
    """A bounded row of entries, oldest first, with the place in it from which sending goes on."""

    def __init__(self, most_entries: int) -> None:
        self._most_entries = most_entries
        self._sent, self._unsent = deque[Entry](), deque[Entry]()
        self._octets = 0
        self._has_dropped = False
        self._has_gap = False
        """The client may have missed something before the next entry."""

    @property
    def next(self) -> Entry | None:
        return self._unsent[0] if self._unsent else None

    @property
    def last_sent(self) -> Entry | None:
        return self._sent[-1] if self._sent else None

    @property
    def newest(self) -> Entry | None:
        return self._unsent[-1] if self._unsent else self.last_sent

    def append(self, entry: Entry) -> None:
        self._unsent.append(entry)
        self._octets += entry.octets
        while len(self._sent) + len(self._unsent) > self._most_entries or self._octets > _MOST_OCTETS:
            self._has_dropped = True
            self._has_gap |= not self._sent
            self._octets -= (self._sent or self._unsent).popleft().octets

    def take(self) -> tuple[Entry, bool]:
        """The next entry, and whether some may have been lost before it."""
        self._sent.append(self._unsent.popleft())
        has_gap, self._has_gap = self._has_gap, False
        return self._sent[-1], has_gap

    def rewind(self) -> None:
        """Sending goes on with the oldest entry."""
        self._unsent.extendleft(reversed(self._sent))
        self._sent.clear()
        self._has_gap |= self._has_dropped

    def resume_after(self, entry_id: int) -> bool:
        """False if there is no such entry. The client has then missed what cannot be told any more."""
        self.rewind()
        self._has_gap = all(entry.id != entry_id for entry in self._unsent)
        while not self._has_gap and self._unsent and self._unsent[0].id <= entry_id:
            self._sent.append(self._unsent.popleft())
        return not self._has_gap

    def purge(self) -> None:
        self._sent.clear()
        self._unsent.clear()
        self._octets = 0
        self._has_dropped = self._has_gap = False
