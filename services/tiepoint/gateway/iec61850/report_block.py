"""One instance of a report control block (IEC 61850-7-2), buffered or not. There is no I/O here.

Theory of operation
-------------------
A change of a member of the data set is gathered for BufTm, and then becomes an entry in the block's buffer. A general
interrogation and the integrity period make an entry of every member. Entries are never pushed to a client: its
connection asks for the next report whenever it has room. So a slow client holds nobody up, and costs no more memory
than the buffer's bound.

An unbuffered block makes entries only while it is enabled, and forgets them when it is disabled. A buffered block
makes them from the start, and keeps them after they are sent, because only the client knows which of them arrived.

| State    | Is reached by                             | Enabling goes on with | EntryID reads as        |
| -------- | ----------------------------------------- | --------------------- | ----------------------- |
| disabled | the start, RptEna false, a lost client,   | the oldest entry      | the newest entry        |
|          | PurgeBuf, an EntryID of zero or unknown   |                       |                         |
| resync   | an EntryID that is in the buffer          | the entry after it    | that entry              |
| enabled  | RptEna true                               |                       | the last entry sent     |

BufOvfl is set in the first report after entries that the client may have missed. An unbuffered block has no such flag,
and skips a sequence number instead.

While a client holds the block, no other can write to it. A client holds it by enabling it, by Resv or ResvTms, or by
giving it a data set of its own association. When that client is lost, a buffered block is kept for its address for
ResvTms seconds.
"""

import math
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any

from tiepoint.gateway.iec61850 import report_format
from tiepoint.gateway.iec61850.data_sets import Client, DataSet, DataSets
from tiepoint.gateway.iec61850.directory import Trigger, structure_of
from tiepoint.gateway.iec61850.mms.variables import BINARY_TIME_EPOCH, AccessError, DataAccessError, Leaf
from tiepoint.gateway.iec61850.report_buffer import Entry, Inclusion, ReportBuffer
from tiepoint.gateway.iec61850.report_format import Heading, Option
from tiepoint_proto.events import Moment

_READ_ONLY = ("ConfRev", "SqNum", "TimeOfEntry")
_ONLY_BUFFERED = Option.BUFFER_OVERFLOW | Option.ENTRY_ID
_UNBUFFERED_OPTIONS = ~(_ONLY_BUFFERED | Option.SEGMENTATION)
_LONGEST_BUFFER_TIME_MS, _SHORTEST_INTEGRITY_PERIOD_MS = 3_600_000, 100


class State(Enum):
    """Of a report control block."""

    DISABLED = auto()
    RESYNC = auto()
    ENABLED = auto()


class ReportBlock:
    """A report control block. Its settings are the values of its variable's leaves."""

    def __init__(
        self, name: str, data_sets: DataSets, conf_rev: int, buffer: ReportBuffer, entry_ids: Iterator[int]
    ) -> None:
        self.is_buffered = "$BR$" in name
        self.variable = structure_of(name, _attributes(name, conf_rev, self.is_buffered))
        self._leaves = dict(zip(self.variable.components, self.variable.leaves(), strict=True))
        self._data_sets, self._buffer, self._entry_ids = data_sets, buffer, entry_ids
        self.data_set: DataSet | None = None
        self._state = State.DISABLED
        self._client: Client | None = None
        """Who enabled or resynchronised it."""
        self._reserver: Client | None = None
        self._gathered: dict[int, Inclusion] = {}
        self._gathering_ends = self._integrity_due = self._reservation_ends = math.inf

    def __getitem__(self, attribute: str) -> Any:
        return self._leaves[attribute].value

    def __setitem__(self, attribute: str, value: Any) -> None:
        self._leaves[attribute].value = value

    def use(self, data_set: DataSet | None) -> None:
        self.data_set = data_set
        self["DatSet"] = data_set.reference if data_set else ""

    # Making entries

    def changed(self, triggers: Mapping[Leaf, Trigger], now: Moment) -> None:
        """These leaves have just taken new values, as one event."""
        if not self._is_collecting:
            return
        assert self.data_set
        reasons: dict[int, Trigger] = {}
        for leaf, trigger in triggers.items():
            if trigger & self["TrgOps"]:
                for position in self.data_set.positions.get(leaf, ()):
                    reasons[position] = reasons.get(position, trigger) | trigger
        if reasons.keys() & self._gathered.keys():
            self._enter_gathered(now)  # A member's second change must not hide its first.
        if reasons and not self._gathered:
            self._gathering_ends = now.mono + self["BufTm"] / 1000
        for position, reason in reasons.items():
            self._gathered[position] = Inclusion(position, reason, self.data_set.members[position].variable.encode())

    @property
    def due(self) -> float:
        """When `tick` has something to do, on the monotonic clock."""
        return min(self._gathering_ends, self._integrity_due, self._reservation_ends)

    def tick(self, now: Moment) -> None:
        if now.mono >= self._gathering_ends:
            self._enter_gathered(now)
        if now.mono >= self._integrity_due:
            self._enter_every_member(Trigger.INTEGRITY, now)
            period_s = self["IntgPd"] / 1000
            periods_missed = (now.mono - self._integrity_due) // period_s
            self._integrity_due += (periods_missed + 1) * period_s
        if now.mono >= self._reservation_ends:
            self._reserve(None)

    @property
    def _is_collecting(self) -> bool:
        return self.data_set is not None and (self.is_buffered or self._state is State.ENABLED)

    def _enter_gathered(self, now: Moment) -> None:
        if self._gathered:
            self._enter(sorted(self._gathered.values()), now)
        self._gathered, self._gathering_ends = {}, math.inf

    def _enter_every_member(self, reason: Trigger, now: Moment) -> None:
        assert self.data_set
        self._enter_gathered(now)
        members = enumerate(self.data_set.members)
        self._enter([Inclusion(position, reason, member.variable.encode()) for position, member in members], now)

    def _enter(self, inclusions: list[Inclusion], now: Moment) -> None:
        self._buffer.append(Entry(next(self._entry_ids), now.at, inclusions))
        if self._state is State.DISABLED:
            self._show_entry(self._buffer.newest)

    def _start_integrity_period(self, now: Moment) -> None:
        is_wanted = self._is_collecting and self["IntgPd"] and self["TrgOps"] & Trigger.INTEGRITY
        self._integrity_due = now.mono + self["IntgPd"] / 1000 if is_wanted else math.inf

    # Sending them

    def reports_to(self, client: Client) -> bool:
        return self._state is State.ENABLED and self._client is client

    @property
    def next_entry_id(self) -> float:
        """Infinite if none waits."""
        return self._buffer.next.id if self._buffer.next else math.inf

    def take_report(self) -> list[bytes]:
        """The next entry, in as many segments as it takes."""
        assert self._client
        entry, has_gap = self._buffer.take()
        if has_gap and not self.is_buffered:
            self._count_a_report()
        segments = report_format.reports(self._heading(has_gap), entry, self._client.pdu_size)
        self._count_a_report()
        self._show_entry(entry)
        if not self.is_buffered and not self._buffer.next:
            self._buffer.purge()
        return segments

    def _heading(self, has_gap: bool) -> Heading:
        assert self.data_set
        options = self["OptFlds"] & _options_of(self.is_buffered)
        report_id = self["RptID"] or self.variable.name
        return Heading(report_id, options, self.data_set, self["ConfRev"], self["SqNum"], has_gap)

    def _count_a_report(self) -> None:
        self["SqNum"] = (self["SqNum"] + 1) % (1 << self._leaves["SqNum"].type.size)

    def _show_entry(self, entry: Entry | None) -> None:
        if self.is_buffered:
            self["EntryID"] = (entry.id if entry else 0).to_bytes(8)
            self["TimeOfEntry"] = entry.time if entry else BINARY_TIME_EPOCH

    # What clients write

    def write(self, attribute: str, value: Any, client: Client, now: Moment) -> None:
        """`value` has the attribute's type."""
        if attribute in _READ_ONLY:
            raise AccessError(DataAccessError.OBJECT_ACCESS_DENIED)
        is_locked = self._state is State.ENABLED and attribute not in ("RptEna", "GI")
        if is_locked or self._is_held_against(client):
            raise AccessError(DataAccessError.TEMPORARILY_UNAVAILABLE)
        match attribute:
            case "RptEna" if value and self._state is not State.ENABLED:
                self._enable(client, now)
            case "RptEna" if not value and self._state is State.ENABLED:
                self._disable()
            case "GI" if value:
                self._interrogate(now)
            case "PurgeBuf" if value:
                self._purge()
            case "EntryID":
                self._resynchronise(int.from_bytes(value), client)
            case "Resv":
                self._reserve(client if value else None)
            case "ResvTms":
                _require_valid(value >= 0)
                self._reserve(client if value else None, seconds=value)
            case "DatSet":
                self._change_data_set(value, client, now)
            case "OptFlds":
                self["OptFlds"] = value
            case "RptID" | "BufTm" | "TrgOps" | "IntgPd":
                self._configure(attribute, value, now)
        if self._reservation_ends < math.inf:
            self._reserve(client, self["ResvTms"])  # The client that it was kept for is back.

    def lose(self, client: Client, now: Moment) -> None:
        """Its association has ended."""
        if self._client is client:
            self._disable()
        if self.data_set and self.data_set.owner is client:
            self._change_data_set("", client, now)
        if self._reserver is client and self.is_buffered:
            self._reservation_ends = now.mono + self["ResvTms"]
        elif self._reserver is client:
            self._reserve(None)

    def _is_held_against(self, client: Client) -> bool:
        if self._reserver and self._reservation_ends < math.inf:
            return client.address != self._reserver.address
        enabler = self._client if self._state is State.ENABLED else None
        owner_of_the_set = self.data_set.owner if self.data_set else None
        return any(holder not in (None, client) for holder in (enabler, self._reserver, owner_of_the_set))

    def _reserve(self, client: Client | None, seconds: int = 0) -> None:
        self._reserver, self._reservation_ends = client, math.inf
        if self.is_buffered:
            self["ResvTms"] = seconds
        else:
            self["Resv"] = client is not None

    def _enable(self, client: Client, now: Moment) -> None:
        if not self.data_set or not report_format.can_carry(self._heading(has_gap=False), client.pdu_size):
            raise AccessError(DataAccessError.TEMPORARILY_UNAVAILABLE)
        is_resynchronised = self._state is State.RESYNC and self._client is client
        if not is_resynchronised:
            self._buffer.rewind()
        if not self.is_buffered:
            self._reserve(client)
        self._state, self._client = State.ENABLED, client
        self["RptEna"], self["SqNum"] = True, 0
        self._start_integrity_period(now)

    def _disable(self) -> None:
        self._state, self._client = State.DISABLED, None
        self["RptEna"] = False
        self._show_entry(self._buffer.newest)
        if not self.is_buffered:
            self._purge()
            self._integrity_due = math.inf

    def _interrogate(self, now: Moment) -> None:
        if self._state is not State.ENABLED:
            raise AccessError(DataAccessError.TEMPORARILY_UNAVAILABLE)
        if self["TrgOps"] & Trigger.GENERAL_INTERROGATION:
            self._enter_every_member(Trigger.GENERAL_INTERROGATION, now)

    def _purge(self) -> None:
        self._buffer.purge()
        self._gathered, self._gathering_ends = {}, math.inf
        self._state, self._client = State.DISABLED, None
        self._show_entry(None)

    def _resynchronise(self, entry_id: int, client: Client) -> None:
        if entry_id and self._buffer.resume_after(entry_id):
            self._state, self._client = State.RESYNC, client
            self._show_entry(self._buffer.last_sent)
        else:
            self._disable()
            _require_valid(entry_id == 0)

    def _change_data_set(self, reference: str, client: Client, now: Moment) -> None:
        data_set = self._data_sets.referred_to(reference, client)
        _require_valid(data_set is not None or not reference)
        # A buffered block outlives the association, so its data set must too.
        _require_valid(not (self.is_buffered and data_set and data_set.owner))
        if data_set is not self.data_set:
            self.use(data_set)
            self["ConfRev"] = (self["ConfRev"] + 1) % (1 << 32)
            self._purge()
            self._start_integrity_period(now)

    def _configure(self, attribute: str, value: Any, now: Moment) -> None:
        """Entries that were made under other settings would mislead, so a change purges them."""
        if attribute == "BufTm":
            _require_valid(value <= _LONGEST_BUFFER_TIME_MS)
        if attribute == "IntgPd":
            _require_valid(value == 0 or value >= _SHORTEST_INTEGRITY_PERIOD_MS)
        if value != self[attribute]:
            self[attribute] = value
            self._purge()
            self._start_integrity_period(now)


def _require_valid(holds: bool) -> None:
    if not holds:
        raise AccessError(DataAccessError.OBJECT_VALUE_INVALID)


def _options_of(is_buffered: bool) -> int:
    """Those that a client can choose."""
    return int(_UNBUFFERED_OPTIONS | _ONLY_BUFFERED if is_buffered else _UNBUFFERED_OPTIONS)


def _attributes(name: str, conf_rev: int, is_buffered: bool) -> dict[str, tuple[str, Any]]:
    """In the order of IEC 61850-8-1, with the values that the SCL file gives them."""
    attributes: dict[str, tuple[str, Any]] = {"RptID": ("VisString129", name), "RptEna": ("BOOLEAN", False)}
    if not is_buffered:
        attributes["Resv"] = "BOOLEAN", False
    attributes |= {
        "DatSet": ("VisString129", ""),
        "ConfRev": ("INT32U", conf_rev),
        "OptFlds": ("OptFlds", _options_of(is_buffered)),
        "BufTm": ("INT32U", 0),
        "SqNum": ("INT16U" if is_buffered else "INT8U", 0),
        "TrgOps": ("TrgOps", sum(Trigger)),
        "IntgPd": ("INT32U", 0),
        "GI": ("BOOLEAN", False),
    }
    if is_buffered:
        attributes |= {
            "PurgeBuf": ("BOOLEAN", False),
            "EntryID": ("EntryID", bytes(8)),
            "TimeOfEntry": ("EntryTime", BINARY_TIME_EPOCH),
            "ResvTms": ("INT16", 0),
        }
    return attributes
