"""Appends events from the bus to their stations' chains, each exactly once, however many recorders are at it.

Theory of operation
-------------------
Two recorders can have the same station: at a hand-over, when a frozen replica wakes, or when a command catches up
beside the service. Leases only make that rare. Three rules make it harmless.

1. **Nothing is left out.** A station's *position* is that of one of its events on the bus, up to which all of them are
   stored. Every recorder reads on from there, in order. So a position may be saved late, and by anyone.
2. **Nothing is stored twice.** An event that is there already is recognised by its station, time and id.
3. **No chain forks.** A recorder remembers the head of each chain, which holds only while no other appends to it. So it
   first *claims* the chain, under a number that counts the table's claims. Each transaction looks at that count. If it
   has moved, the recorder asks which of its chains were claimed since, and claims them back before it appends again.
   A claim waits for every append that is under way, and appends do not wait for each other.

Moving each position with its rows would be simpler, but in a fleet that would write one more row for each sample.

| Key in the table `positions` | Holds                                                                  |
| ---------------------------- | ---------------------------------------------------------------------- |
| `STREAM/STATION`             | The station's position.                                                |
| `STREAM/*`                   | The position of every station that has none of its own.                |
| `STREAM`                     | Where an earlier release kept that. It is moved to `STREAM/*`.         |
| `claims/TABLE`               | The number of the last claim.                                          |
| `claims/TABLE/STATION`       | The number of the last claim of that chain.                            |
"""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import NamedTuple

import asyncpg
import msgspec

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.store.database import Connection, append
from tiepoint.audit.store.packed import among_the_packed
from tiepoint.audit.store.stored import latest_checkpoint
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, station_of

_LOCKS = {Lane.LOG: 0x7469_6571, Lane.SAMPLES: 0x7469_6572}
_STANDS_STILL_FOR = "SET LOCAL idle_in_transaction_session_timeout = '5s'"
"""A recorder that is frozen inside a transaction must not hold up its successor."""
_SAVE = (
    "INSERT INTO tiepoint.positions SELECT * FROM unnest($1::text[], $2::int8[]) ORDER BY 1 "
    "ON CONFLICT (stream) DO UPDATE SET seq = excluded.seq"
)


class _RepeatError(Exception):
    """One of these events is stored already."""


class _ClaimedError(Exception):
    """Another recorder has claimed one of these chains."""


class _Signals(msgspec.Struct):
    """The one signal of a sample that has a column of its own."""

    active_power: float | None = None


class _Event(msgspec.Struct):
    """As much of an event as the columns need."""

    kind: str
    signals: _Signals | None = None


class _Header(msgspec.Struct):
    """Only what indexes an event, so that one from a later release is recorded too."""

    id: str
    station: str
    at: datetime
    event: _Event


class _Parsed(NamedTuple):
    """One message from the bus, ready to be a row."""

    header: _Header
    body: bytes
    text: str

    @property
    def identity(self) -> tuple[str, datetime, str]:
        return self.header.station, self.header.at, self.header.id


class _Aside(NamedTuple):
    """A message that is no event, as a row of the table `set_aside`."""

    at: datetime
    subject: str
    body: bytes
    reason: str


_read_header = msgspec.json.Decoder(_Header).decode


class Recorder:
    """Appends one stream to the database. After any error, make a new one."""

    def __init__(self, connection: Connection, lane: Lane, stream: str, heads: dict[str, Head]) -> None:
        """The recorders of one lane share `heads`, which is what gets signed."""
        self._connection, self._lane, self._stream = connection, lane, stream
        self._table = TABLES[lane]
        self._claims = f"claims/{self._table}"
        self.heads = heads
        self._claimed: set[str] = set()
        """The chains that no other recorder had claimed when the count of claims was `_last_claim`."""
        self._last_claim = 0
        self._expects_repeats = False
        self._unsaved: dict[str, int] = {}

    async def open(self) -> None:
        """Taking an earlier release's position away also stops a recorder of that release which is still running."""
        connection = self._connection
        async with connection.transaction():
            await connection.execute(_STANDS_STILL_FOR)
            earlier = "SELECT seq FROM tiepoint.positions WHERE stream = $1 FOR UPDATE"
            position = await connection.fetchval(earlier, self._stream) or 0
            await connection.execute(
                "INSERT INTO tiepoint.positions VALUES ($1, 0), ($2, $3) ON CONFLICT DO NOTHING",
                *(self._claims, f"{self._stream}/{ANY}", position),
            )
            await connection.execute("UPDATE tiepoint.positions SET seq = 0 WHERE stream = $1", self._stream)

    async def positions(self, stations: Collection[str]) -> dict[str, int]:
        """Those that have been saved. `ANY` stands for every station that has none."""
        return await self._read(self._stream, stations)

    async def go_back(self, station: str, position: int) -> None:
        self._unsaved[station] = position
        await self.save_positions()

    async def save_positions(self) -> None:
        if self._unsaved:
            await self._save(self._stream, self._unsaved)
            self._unsaved = {}

    async def store(self, batch: list[Message]) -> list[str]:
        """Returns the subjects of messages that were set aside."""
        parsed, aside, positions = [], [], {}
        for message in batch:
            station = station_of(message.subject)
            positions[station] = message.seq
            try:
                parsed.append(_parse(message, station))
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                aside.append(_Aside(message.stored_at, message.subject, message.body, ascii(str(error))))
        try:
            newly_aside = await self._write(parsed, aside, set(positions), carefully=self._expects_repeats)
        except (asyncpg.UniqueViolationError, _RepeatError, _ClaimedError):
            # Each of these is rare, so it is not looked for beforehand.
            self._claimed.difference_update(positions)
            newly_aside = await self._write(parsed, aside, set(positions), carefully=True)
        self._unsaved |= positions
        return [each.subject for each in newly_aside]

    async def _write(
        self, parsed: list[_Parsed], aside: list[_Aside], stations: set[str], *, carefully: bool
    ) -> list[_Aside]:
        connection, is_claiming = self._connection, not stations <= self._claimed
        lock = "pg_advisory_xact_lock" if is_claiming else "pg_advisory_xact_lock_shared"
        async with connection.transaction(isolation="read_committed"):
            await connection.execute(f"{_STANDS_STILL_FOR}; SELECT {lock}({_LOCKS[self._lane]})")
            await self._forget_what_others_claimed()
            unclaimed = stations - self._claimed
            if unclaimed and not is_claiming:
                raise _ClaimedError
            heads = await self._claim(unclaimed) if unclaimed else {}
            new = await self._unseen(parsed) if carefully or unclaimed else parsed
            rows, entering = [], set()
            for header, body, text in new:
                head = heads.get(header.station) or self.heads[header.station]
                if unclaimed or not head.n:
                    entering.add(header.station)
                head = heads[header.station] = head.after(body)
                row = header.station, head.n, header.at, header.id, header.event.kind, text, head.hash
                signals = header.event.signals
                rows.append(row if self._lane is Lane.LOG else (*row, signals.active_power if signals else None))
            await self._enter(entering)
            await append(connection, self._table, rows)
            # After the insert, so that a packer cannot move a row out of the unique index between the two.
            if await self._packed(new):
                raise _RepeatError
            aside = [each for each in aside if not await self._is_aside(each)]
            await append(connection, "set_aside", aside)
        self.heads |= heads
        if unclaimed:
            self._claimed |= unclaimed
            self._last_claim += 1
        self._expects_repeats = len(new) < len(parsed)
        return aside

    async def _forget_what_others_claimed(self) -> None:
        last = await self._connection.fetchval("SELECT seq FROM tiepoint.positions WHERE stream = $1", self._claims)
        if last != self._last_claim:
            claims = await self._read(self._claims, self._claimed)
            self._claimed = {station for station, number in claims.items() if number <= self._last_claim}
            self._last_claim = last

    async def _claim(self, stations: set[str]) -> dict[str, Head]:
        number = self._last_claim + 1
        await self._connection.execute(_SAVE, [self._claims], [number])
        await self._save(self._claims, dict.fromkeys(stations, number))
        return {station: await head_of(self._connection, station, self._lane) for station in stations}

    async def _enter(self, stations: set[str]) -> None:
        if stations:
            enter = "INSERT INTO tiepoint.stations SELECT unnest($1::text[]) ON CONFLICT DO NOTHING"
            await self._connection.execute(enter, sorted(stations))

    async def _unseen(self, parsed: list[_Parsed]) -> list[_Parsed]:
        if not parsed:
            return []
        rows = await self._connection.fetch(
            "SELECT * FROM unnest($1::text[], $2::timestamptz[], $3::text[]) AS new (station, at, id) WHERE ("
            f"SELECT true FROM tiepoint.{self._table} AS old "
            "WHERE old.station = new.station AND old.at = new.at AND old.id = new.id)",
            *zip(*(each.identity for each in parsed), strict=True),
        )
        stored = {tuple(row) for row in rows} | await self._packed(parsed)
        return list({each.identity: each for each in parsed if each.identity not in stored}.values())

    async def _packed(self, parsed: list[_Parsed]) -> set[tuple[str, datetime, str]]:
        if self._lane is Lane.LOG:
            return set()
        return await among_the_packed(self._connection, [each.identity for each in parsed])

    async def _is_aside(self, message: _Aside) -> bool:
        same = "SELECT true FROM tiepoint.set_aside WHERE at = $1 AND subject = $2 AND body = $3"
        return bool(await self._connection.fetchval(same, message.at, message.subject, message.body))

    async def _read(self, prefix: str, stations: Collection[str]) -> dict[str, int]:
        keys = {f"{prefix}/{station}": station for station in stations}
        rows = await self._connection.fetch("SELECT * FROM tiepoint.positions WHERE stream = ANY($1)", list(keys))
        return {keys[key]: number for key, number in rows}

    async def _save(self, prefix: str, numbers: Mapping[str, int]) -> None:
        await self._connection.execute(_SAVE, [f"{prefix}/{station}" for station in numbers], list(numbers.values()))


async def head_of(connection: Connection, station: str, lane: Lane) -> Head:
    """The last row's, unless rows are gone from the end: then the chain goes on from what was last signed."""
    last = f"SELECT n, hash FROM tiepoint.{TABLES[lane]} WHERE station = $1 ORDER BY n DESC LIMIT 1"
    row, (checkpoint, _) = await connection.fetchrow(last, station), await latest_checkpoint(connection, station)
    head = checkpoint.head(lane)
    return Head(row["n"], row["hash"]) if row and row["n"] > head.n else head


def _parse(message: Message, station: str) -> _Parsed:
    header = _read_header(message.body)
    if header.station != station:
        raise ValueError("its station is not that of its subject")
    if header.at.tzinfo is None or not (header.id + header.event.kind).isprintable() or len(header.id) > 64:
        raise ValueError("its id, kind or time is not well formed")
    if b"\n" in message.body or b"\r" in message.body:
        raise ValueError("it is not on one line")
    return _Parsed(header, message.body, message.body.decode())
