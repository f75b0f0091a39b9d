"""Which column a heading names, and what else it says: `Preis in ct/kWh` is the price, with the remark `ct/kWh`."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.units import unit_named
from tiepoint_proto.files.zones import zone_named

DATE_FORMAT = re.compile(r"(?i)(?:(?:yyyy|yy|jjjj|jj|mm|dd|tt|hh|ss)[-./: T]*){2,}")
_BRACKETS = re.compile(r"\[([^\]]*)\]?|\(((?:[^()]|\([^()]*\))*)\)?")
_NOTHING = ("", "-", "–", "—", "--", "n/a", "n.a.", "none", "keine")
_LONGEST = 120


class Column(NamedTuple):
    """How a column is found."""

    headings: Sequence[str] = ()
    """Beside its own name, the best first. Of two columns, that with the better heading is used."""
    pattern: str = ""
    """Fits any other heading that means it."""
    holds: Callable[[str], object] | None = None
    """Knows its cells. If no heading names it, a column of such cells is taken."""
    is_single: bool = False
    """Two of it are refused, as the one that is passed over would change the values."""
    or_else: str | None = None
    """The column that stands in for it where it is missing."""


Columns = Mapping[str, Column]


@dataclass
class Heading:
    """The top of one column."""

    text: str
    name: str
    """That of a known column, or else its own text made `plain`."""
    remarks: list[str]
    """From its brackets, from the words after its name, and from a row of units below it."""
    rank: int = 0
    understood: dict[str, None] = field(default_factory=dict)
    """How its cells were read, in words."""
    is_used: bool = False


def plain(text: str) -> str:
    """For comparing what people type. Capitals leave out the accents of Greek, so accents do not count."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    if not letters.isascii():
        letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[\s_-]+", " ", letters).strip(" #:*")


def says_nothing(cell: str) -> bool:
    return cell.lower() in _NOTHING


def remarks_in(text: str) -> list[str]:
    """What stands in its brackets."""
    found = (square or round_ for square, round_ in _BRACKETS.findall(text))
    return [remark.strip() for remark in found if not says_nothing(remark.strip())]


def is_a_row_of_units(cells: list[str]) -> bool:
    def qualifies(cell: str) -> bool:
        return bool((unit_named(cell) and not cell[0].isdigit()) or zone_named(cell) or DATE_FORMAT.fullmatch(cell))

    def is_filler(cell: str) -> bool:
        return says_nothing(cell) or cell[0] + cell[-1] in ("[]", "()") or plain(cell) in ("unit", "units", "einheit")

    if all(map(says_nothing, cells)):
        return True
    return any(map(qualifies, cells)) and all(qualifies(cell) or is_filler(cell) for cell in cells)


class Vocabulary:
    """The headings that one kind of table knows."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._known = {
            plain(heading): (name, rank)
            for name, column in columns.items()
            for rank, heading in enumerate(column.headings, 1)
        }
        self._known |= {plain(name): (name, 0) for name in columns}

    def heading(self, text: str) -> Heading:
        text = " ".join(text.split())[:_LONGEST]
        for worse, (words, remarks) in enumerate(_splits(text)):
            if plain(words) in self._known:
                name, rank = self._known[plain(words)]
                return Heading(text, name, remarks, rank + 1000 * (worse > 1))
        words = plain(_BRACKETS.sub(" ", text))
        for name, column in self.columns.items():
            if column.pattern and re.search(column.pattern, words):
                return Heading(text, name, remarks_in(text), 2000)
        return Heading(text, plain(text), remarks_in(text))

    def places(self, headings: list[Heading]) -> dict[str, int]:
        """The position of each column, by its name."""
        places: dict[str, int] = {}
        for index, heading in sorted(enumerate(headings), key=lambda each: each[1].rank):
            first = headings[places.setdefault(heading.name, index)]
            column = self.columns.get(heading.name)
            if column and first is not heading and (column.is_single or first.rank == heading.rank):
                raise BadInputError(
                    f"two columns stand for {heading.name}, {first.text!r} and {heading.text!r}; remove or rename one"
                )
        return places


def _splits(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each way to take a heading as a name and remarks, the likeliest first."""
    yield text, []
    before = re.split(r"[(\[]", text)[0]
    after = _BRACKETS.sub(" ", text[len(before) :]).strip(" :*")
    remarks = remarks_in(text) + [after] * bool(after)
    yield before, remarks
    for gap in reversed(list(re.finditer(r"[\s_,/:]+|(?<=[a-z])(?=[A-Z]{2})", before))):
        rest = before[gap.end() :].strip()
        is_a_ratio = "/" in rest and unit_named(rest.rpartition("/")[2])
        if unit_named(rest) or zone_named(rest) or is_a_ratio:
            yield before[: gap.start()], [rest, *remarks]
