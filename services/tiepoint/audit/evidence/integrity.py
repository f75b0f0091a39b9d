"""Checks an excerpt against its hashes and signatures as it is read, and says where it is damaged."""

import math
from collections.abc import AsyncIterator, Collection
from datetime import datetime
from hashlib import sha256
from typing import Any

import msgspec

from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.evidence.checkpoints import Checkpoint, Signed, origin
from tiepoint.audit.evidence.excerpt import Excerpt
from tiepoint.audit.evidence.stamps import Authorities, Stamps
from tiepoint.audit.findings import Chain
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane

_MOST_NAMED = 20
_NOUNS = {Lane.LOG: "event", Lane.SAMPLES: "sample"}
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class Integrity:
    """Checks the hashes and signatures in one pass over one excerpt."""

    def __init__(
        self, excerpt: Excerpt, station: str, trusted: Collection[str] = (), authorities: Authorities = ()
    ) -> None:
        """Without `trusted` keys, any key will do, and the findings name it."""
        self._excerpt, self._station, self._trusted = excerpt, station, trusted
        self.found = Chain(pinned=bool(trusted))
        self.stamps = Stamps(authorities, self.found)
        self._opened = (excerpt.opening and self._believe(excerpt.opening, "the opening checkpoint")) or origin(station)
        self._starts = {lane: self._opened.head(lane) for lane in TABLES}
        retention = excerpt.retention and self._believe(excerpt.retention, "the checkpoint on retention")
        if retention and retention.samples_removed:
            self._starts[Lane.SAMPLES] = max(self._starts[Lane.SAMPLES], retention.samples_removed.head)
            self.found.samples_removed = True

    @property
    def opened_at(self) -> datetime | None:
        """When the opening checkpoint was signed. None at the start of the record."""
        return self._opened.at if self._opened.number else None

    def context(self) -> list[Envelope[Any]]:
        bodies = {sha256(body).hexdigest(): body for body in self._excerpt.context}
        marks = sorted(self._opened.context.values(), key=lambda mark: mark.n)
        for mark in marks:
            if mark.hash not in bodies:
                self._damaged(f"event {mark.n}, which the opening checkpoint names, is missing or was changed")
        present = [(mark.n, bodies[mark.hash]) for mark in marks if mark.hash in bodies]
        return self._decoded(Lane.LOG, present)

    async def check_signatures(self) -> None:
        expected = self._opened.number + 1
        async for batch in self._excerpt.checkpoints():
            linked = _linked(batch)
            for signed in batch:
                checkpoint = self._believe(signed, f"checkpoint {expected}", vouched=linked)
                if checkpoint and checkpoint.number != expected:
                    self._damaged(f"checkpoint {expected} is missing or out of place")
                elif checkpoint:
                    self.stamps.see(signed, checkpoint)
                expected = (checkpoint.number if checkpoint else expected) + 1
                self.found.checkpoints += 1
        if expected <= self._excerpt.closing_number:
            self._damaged(f"checkpoints {expected} to {self._excerpt.closing_number} are cut off")

    async def read(self, lane: Lane) -> AsyncIterator[list[Envelope[Any]]]:
        noun, (last, digest) = _NOUNS[lane], self._starts[lane]
        marks, signed, broken = self._marks(lane), last, False
        mark = await anext(marks, None)
        due = mark.n if mark else math.inf
        async for rows in self._excerpt.rows(lane):
            for n, body, stated in rows:
                digest = sha256(digest + body).digest()
                if digest != stated or n != last + 1:
                    self._damaged(_break(noun, last + 1, n))
                    digest, broken = stated, True
                last = n
                while n >= due and mark:
                    if (n, digest) != mark and not broken:
                        self._damaged(f"{noun}s {signed + 1} to {mark.n} are not those that were signed")
                        broken = True
                    signed, mark = mark.n, await anext(marks, None)
                    due = mark.n if mark else math.inf
            self.found.rows += len(rows)
            yield self._decoded(lane, rows)
        if mark:
            final = max([mark.n, *[later.n async for later in marks]])
            self._damaged(f"{noun}s {last + 1} to {final} are cut off")
        elif last > signed and self._excerpt.must_be_signed:
            self._damaged(f"{noun}s {signed + 1} to {last} are under no signature")
        self.found.unsigned += max(0, last - signed)

    async def _marks(self, lane: Lane) -> AsyncIterator[Head]:
        async for batch in self._excerpt.checkpoints():
            for signed in batch:
                try:
                    head = signed.read().head(lane)
                except _UNREADABLE:
                    continue  # The check of the signatures names it.
                if head.n > self._starts[lane].n:
                    yield head

    def _decoded(self, lane: Lane, rows: Collection[tuple[Any, ...]]) -> list[Envelope[Any]]:
        envelopes = []
        for row in rows:
            try:
                envelopes.append(events.decode(row[1]))
            except _UNREADABLE as error:
                self._damaged(f"{_NOUNS[lane]} {row[0]} cannot be read by this release: {error}")
        return envelopes

    def _believe(self, signed: Signed, name: str, *, vouched: bool = False) -> Checkpoint | None:
        try:
            checkpoint = signed.read()
        except _UNREADABLE as error:
            self._damaged(f"{name} cannot be read: {error}")
            return None
        if not vouched and not signed.is_by(checkpoint.key):
            self._damaged(f"{name} does not match its signature")
        elif checkpoint.station != self._station:
            self._damaged(f"{name} is another station's")
        elif checkpoint.key not in self.found.keys:
            self.found.keys.append(checkpoint.key)
            if self._trusted and checkpoint.key not in self._trusted:
                self._damaged(f"{name} is signed by {checkpoint.key}, which is not a trusted key")
        return checkpoint

    def _damaged(self, what: str) -> None:
        if len(self.found.damage) < _MOST_NAMED:
            self.found.damage.append(what)


def _linked(batch: list[Signed]) -> bool:
    """Whether the last one's signature covers them all. Checking each would take longer than reading the samples."""
    try:
        checkpoints = [signed.read() for signed in batch]
    except _UNREADABLE:
        return False
    return (
        len({checkpoint.key for checkpoint in checkpoints}) == 1
        and all(later.previous == signed.digest for signed, later in zip(batch, checkpoints[1:], strict=False))
        and batch[-1].is_by(checkpoints[-1].key)
    )


def _break(noun: str, expected: int, found: int) -> str:
    if found == expected:
        return f"{noun} {found} was changed"
    return f"{noun} {expected} is missing or out of place: {found} stands there"
