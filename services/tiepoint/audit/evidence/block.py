"""A stretch of the samples' chain, packed into columns. docs/database.md specifies it.

Theory of operation
-------------------
A sample is some 500 bytes of JSON, and the few numbers in it that move take about 30. A block holds only those
(`columns`, `series`), yet **gives back every body byte for byte**. So the chain, the checkpoints, the time stamps and
the evidence file know nothing of blocks, and a record that an earlier release wrote is packed like any other. Whatever
does not come back exactly, such as a report to the grid operator, is *kept* in the block as it is.

Spelling out and hashing each sample again would take most of an audit's time. So the packer, which has done that once,
*seals* the block: it signs the columns together with the chain's hashes before and after them. An audit that finds the
seal to be by a key of the record takes the columns as they are, and goes on from the second hash. The seal is only a
short cut. Without a good one the block is spelt out, and checked like rows.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from tiepoint.audit.evidence import series
from tiepoint.audit.evidence.chain import Head, Row
from tiepoint.audit.evidence.checkpoints import Key, Signed
from tiepoint.audit.evidence.columns import Layout, TakenApart, take_apart
from tiepoint.audit.evidence.runs import Kept, Run, Table

_UNREADABLE = (ValueError, LookupError, OverflowError, TypeError)


class Block(msgspec.Struct, frozen=True):
    """As in the table `blocks`. `layouts`, `fields` and `series` have an entry for each column."""

    station: str
    first_n: int
    last_n: int
    hash_before: bytes
    hash_after: bytes
    boots: list[str]
    """Of each layout, which are counted from 1."""
    layouts: list[int]
    fields: list[str]
    series: list[bytes]
    kept_n: list[int]
    kept: list[str]
    seal: bytes = b""

    @property
    def size(self) -> int:
        return self.last_n - self.first_n + 1

    def rows(self) -> list[Row]:
        """None at all from a block that is too damaged to be read, so that the chain's check finds them missing."""
        try:
            bodies = self._bodies()
        except _UNREADABLE:
            return []
        head, rows = Head(0, self.hash_before), []
        for n in sorted(bodies):
            head = head.after(bodies[n])
            rows.append((n, bodies[n], head.hash))
        return rows

    def parts(self) -> list[Run | Kept] | None:
        """Its runs of samples and the kept events, in order. None if it has a signal of a later release."""
        layouts = self._layouts()
        try:
            for layout in layouts:
                _ = layout.signals
        except ValueError:
            return None
        return list(Table(layouts).among(self._kept()) if layouts else self._kept().items())

    def sealed_by(self, key: Key) -> "Block":
        return replace(self, seal=key.sign(self._statement()))

    def is_sealed_by(self, keys: Collection[str]) -> bool:
        return bool(self.seal) and any(map(Signed(self._statement(), self.seal).is_by, keys))

    def _statement(self) -> bytes:
        """It is no JSON, so that it can never pass for a checkpoint."""
        about = [self.station, self.first_n, self.last_n, self.hash_before.hex(), self.hash_after.hex(), self.boots]
        about += [self.layouts, self.fields, list(map(len, self.series)), self.kept_n, self.kept]
        return b"tiepoint/1/block/" + sha256(b"".join([msgspec.json.encode(about), *self.series])).digest()

    def _layouts(self) -> list[Layout]:
        packed: dict[int, dict[str, bytes]] = defaultdict(dict)
        for number, field, column in zip(self.layouts, self.fields, self.series, strict=True):
            packed[number][field] = column
        return [Layout(self.station, self.boots[number - 1], columns) for number, columns in packed.items()]

    def _kept(self) -> dict[int, bytes]:
        return {n: body.encode() for n, body in zip(self.kept_n, self.kept, strict=True)}

    def _bodies(self) -> dict[int, bytes]:
        bodies = self._kept()
        for layout in self._layouts():
            bodies.update(zip(layout.numbers("n").tolist(), layout.bodies(), strict=True))
        return bodies


def pack(station: str, hash_before: bytes, rows: Sequence[Row]) -> Block:
    """The rows follow each other in the chain. One that does not come back from the columns is kept."""
    samples = {n: sample for n, body, _ in rows if (sample := take_apart(n, body))}
    block = _block_of(station, hash_before, rows, samples)
    returned = {n: body for n, body, _ in block.rows()}
    exact = {n: samples[n] for n, body, _ in rows if n in samples and returned.get(n) == body}
    return block if len(exact) == len(samples) else _block_of(station, hash_before, rows, exact)


def _block_of(station: str, hash_before: bytes, rows: Sequence[Row], samples: dict[int, TakenApart]) -> Block:
    by_layout: dict[tuple[str, tuple[str, ...]], list[list[int]]] = defaultdict(list)
    for sample in samples.values():
        by_layout[sample.boot, sample.fields].append(sample.numbers)
    block = Block(station, rows[0][0], rows[-1][0], hash_before, rows[-1][2], [], [], [], [], [], [])
    for number, ((boot, fields), table) in enumerate(by_layout.items(), 1):
        block.boots.append(boot)
        block.layouts.extend([number] * len(fields))
        block.fields.extend(fields)
        block.series.extend(map(series.pack, zip(*table, strict=True)))
    for n, body, _ in rows:
        if n not in samples:
            block.kept_n.append(n)
            block.kept.append(body.decode())
    return block
