"""Checks an excerpt against its hashes and signatures as it is read, and says where it is damaged."""

from collections.abc import AsyncIterator, Collection
from datetime import datetime
from hashlib import sha256
from typing import Any

import msgspec

from tiepoint.audit.evidence.block import Block
from tiepoint.audit.evidence.chain import TABLES, Head
from tiepoint.audit.evidence.chain_check import ChainCheck
from tiepoint.audit.evidence.checkpoints import Checkpoint, Signed, Statement, origin
from tiepoint.audit.evidence.excerpt import Excerpt
from tiepoint.audit.evidence.runs import Kept, Run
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
            statements = list(map(_statement_in, batch))
            are_linked = _are_linked(batch, list(filter(None, statements)))
            for signed, statement in zip(batch, statements, strict=True):
                name = f"checkpoint {expected}"
                if statement:
                    self._check_the_signer(signed, statement, name, vouched=are_linked)
                checkpoint = statement or self._believe(signed, name)
                if checkpoint and checkpoint.number != expected:
                    self._damaged(f"checkpoint {expected} is missing or out of place")
                elif checkpoint:
                    self.stamps.see(signed, checkpoint)
                expected = (checkpoint.number if checkpoint else expected) + 1
                self.found.checkpoints += 1
        if expected <= self._excerpt.closing_number:
            self._damaged(f"checkpoints {expected} to {self._excerpt.closing_number} are cut off")

    async def read(self, lane: Lane) -> AsyncIterator[list[Envelope[Any]] | Run]:
        """The signatures must have been checked. A sealed block's samples come as runs."""
        chain = ChainCheck(_NOUNS[lane], self._starts[lane], self._marks(lane), self._damaged)
        await chain.open()
        async for batch in self._excerpt.rows(lane):
            if isinstance(batch, Block) and (parts := self._sealed_parts(batch, chain.head)):
                await chain.pass_over(Head(batch.last_n, batch.hash_after))
                self.found.rows += batch.size
                for part in parts:
                    yield part if isinstance(part, Run) else self._decoded(lane, [part])
                continue
            rows = batch.rows() if isinstance(batch, Block) else batch
            await chain.follow(rows)
            self.found.rows += len(rows)
            yield self._decoded(lane, rows)
        self.found.unsigned += await chain.close(must_be_signed=self._excerpt.must_be_signed)

    def _sealed_parts(self, block: Block, head: Head) -> list[Run | Kept] | None:
        goes_on = (block.first_n - 1, block.hash_before) == head and block.station == self._station
        return block.parts() if goes_on and block.is_sealed_by(self.found.keys) else None

    async def _marks(self, lane: Lane) -> AsyncIterator[list[Head]]:
        """The heads that the checkpoints sign."""
        async for batch in self._excerpt.checkpoints():
            statements = filter(None, map(_statement_in, batch))  # The check of the signatures names the others.
            yield [head for each in statements if (head := each.head(lane)).n > self._starts[lane].n]

    def _decoded(self, lane: Lane, rows: Collection[tuple[Any, ...]]) -> list[Envelope[Any]]:
        envelopes = []
        for row in rows:
            try:
                envelopes.append(events.decode(row[1]))
            except _UNREADABLE as error:
                self._damaged(f"{_NOUNS[lane]} {row[0]} cannot be read by this release: {error}")
        return envelopes

    def _believe(self, signed: Signed, name: str) -> Checkpoint | None:
        try:
            checkpoint = signed.read()
        except _UNREADABLE as error:
            self._damaged(f"{name} cannot be read: {error}")
            return None
        self._check_the_signer(signed, checkpoint, name, vouched=False)
        return checkpoint

    def _check_the_signer(self, signed: Signed, checkpoint: Statement, name: str, *, vouched: bool) -> None:
        if not vouched and not signed.is_by(checkpoint.key):
            self._damaged(f"{name} does not match its signature")
        elif checkpoint.station != self._station:
            self._damaged(f"{name} is another station's")
        elif checkpoint.key not in self.found.keys:
            self.found.keys.append(checkpoint.key)
            if self._trusted and checkpoint.key not in self._trusted:
                self._damaged(f"{name} is signed by {checkpoint.key}, which is not a trusted key")

    def _damaged(self, what: str) -> None:
        if len(self.found.damage) < _MOST_NAMED:
            self.found.damage.append(what)


def _statement_in(signed: Signed) -> Statement | None:
    try:
        return signed.statement()
    except _UNREADABLE:
        return None


def _are_linked(batch: list[Signed], statements: list[Statement]) -> bool:
    """Whether the last one's signature covers them all. Checking each would take longer than reading the samples."""
    return (
        len(statements) == len(batch)
        and len({each.key for each in statements}) == 1
        and all(later.previous == signed.digest for signed, later in zip(batch, statements[1:], strict=False))
        and batch[-1].is_by(statements[-1].key)
    )
