"""The evidence file: an excerpt as lines of text. docs/evidence.md specifies it."""

import contextlib
import gzip
import zlib
from collections.abc import AsyncIterator, Iterator
from functools import partial
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import IO, TypeVar

import msgspec

from tiepoint.audit.evidence.chain import TABLES, Row
from tiepoint.audit.evidence.checkpoints import Signed
from tiepoint.audit.evidence.excerpt import BATCH, Excerpt, Question, spelt_out
from tiepoint.audit.findings import Verdict
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane

T = TypeVar("T")

_MAGIC, _VERSION = b"tiepoint-evidence", b"1"
_SECTIONS = (b"header", b"opening", b"retention", b"context", b"checkpoint", b"events", b"samples")
_MAX_LINE_BYTES = 4 << 20


class Header(msgspec.Struct, frozen=True):
    """Not signed: it only says what was asked, and what the answer was."""

    question: Question
    verdict: Verdict
    software: str
    closing: int
    rows: int

    @classmethod
    def of(cls, excerpt: Excerpt, question: Question, verdict: Verdict) -> "Header":
        return cls(question, verdict, version("tiepoint"), excerpt.closing_number, excerpt.size)


async def write(plain: IO[bytes], excerpt: Excerpt, header: Header, *, compressed: bool) -> None:
    def signed_line(section: bytes, signed: Signed) -> bytes:
        return b"%s %s %s\n" % (section, signed.signature.hex().encode(), signed.body)

    # Without a name inside, which would be that of the draft.
    with gzip.GzipFile("", "wb", 4, plain) if compressed else contextlib.nullcontext(plain) as file:
        file.write(b"%s %s\nheader %s\n" % (_MAGIC, _VERSION, msgspec.json.encode(header)))
        for section, signed in ((b"opening", excerpt.opening), (b"retention", excerpt.retention)):
            file.write(signed_line(section, signed) if signed else b"")
        file.write(b"".join(b"context %s\n" % body for body in excerpt.context))
        async for checkpoints in excerpt.checkpoints():
            file.write(b"".join(signed_line(b"checkpoint", signed) for signed in checkpoints))
        for lane, table in TABLES.items():
            async for rows in spelt_out(excerpt, lane):
                line = table.encode() + b" %d %s %s\n"
                file.write(b"".join(line % (n, digest.hex().encode(), body) for n, body, digest in rows))


class EvidenceFile:
    """An excerpt of the record that is read from an exported file."""

    must_be_signed = True

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self.header = msgspec.json.decode(next(self._section(b"header"), (0, b""))[1], type=Header)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise BadInputError(f"{path}: its header, in line 2, is damaged: {error}") from None
        self.closing_number, self.size = self.header.closing, self.header.rows
        self.opening = next(self._signed(b"opening"), None)
        self.retention = next(self._signed(b"retention"), None)
        self.context = [body for _, body in self._section(b"context")]

    def checkpoints(self) -> AsyncIterator[list[Signed]]:
        return _batches(self._signed(b"checkpoint"))

    def rows(self, lane: Lane) -> AsyncIterator[list[Row]]:
        return _batches(self._rows(TABLES[lane].encode()))

    def _signed(self, section: bytes) -> Iterator[Signed]:
        for number, rest in self._section(section):
            try:
                signature, body = rest.split(b" ", 1)
                signed = Signed(body, bytes.fromhex(signature.decode()))
            except ValueError:
                raise self._damaged(number) from None
            yield signed

    def _rows(self, section: bytes) -> Iterator[Row]:
        for number, rest in self._section(section):
            try:
                n, digest, body = rest.split(b" ", 2)
                row = int(n), body, bytes.fromhex(digest.decode())
            except ValueError:
                raise self._damaged(number) from None
            yield row

    def _damaged(self, number: int) -> BadInputError:
        return BadInputError(f"{self._path}: line {number} is damaged, cut off or out of place; ask for the file again")

    def _section(self, wanted: bytes) -> Iterator[tuple[int, bytes]]:
        """The sections come in a fixed order, so each reader stops at the end of its own."""
        ranks, reached = {name: rank for rank, name in enumerate(_SECTIONS)}, 0
        for number, line in self._lines():
            name, _, rest = line.partition(b" ")
            if ranks.get(name, -1) < reached:
                raise self._damaged(number)
            reached = ranks[name]
            if name == wanted:
                yield number, rest
            elif reached > ranks[wanted]:
                return

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """As mail and editors leave them: with any line ending, a byte-order mark, or empty lines."""
        number = 1
        try:
            with self._path.open("rb") as plain:
                file = gzip.GzipFile(fileobj=plain) if plain.peek(2)[:2] == b"\x1f\x8b" else plain
                magic, _, version = file.readline(100).removeprefix(b"\xef\xbb\xbf").strip().partition(b" ")
                if magic != _MAGIC:
                    raise BadInputError(f"{self._path} is not an evidence file as `tiepoint audit --export` writes it")
                if version != _VERSION:
                    raise BadInputError(f"{self._path} is in a format that this release does not know; upgrade it")
                for number, line in enumerate(iter(partial(file.readline, _MAX_LINE_BYTES), b""), 2):
                    if line := line.strip():
                        yield number, line
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise self._damaged(number + 1) from None
        except OSError as error:
            raise BadInputError(f"{self._path} cannot be read: {error.strerror}") from None


async def _batches(items: Iterator[T]) -> AsyncIterator[list[T]]:
    while batch := list(islice(items, BATCH)):
        yield batch
