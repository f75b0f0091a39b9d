"""The one reader of tables: point lists, prices, forecasts, plans and series.

A caller names its columns as data. The reader finds the row of headings in every worksheet, and again wherever it is
repeated, so each `Row` has the `Header` above it. Nothing that a file says may be dropped, and two rules see to that:

- A number is read with its unit, wherever that stands: in the cell, in a column of units, in the heading, in a row
  under the headings, or else in a title line. Statements that disagree, or that are not understood, are refused.
- A column counts as used only once a cell of it has been asked for. The rest are named when the reading ends.
"""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import MOST_FAULTS, Faults, naming
from tiepoint_proto.files.grids import Grid, Line, Reading, readings
from tiepoint_proto.files.headings import Columns, Heading, Vocabulary, is_a_row_of_units, plain, says_nothing
from tiepoint_proto.files.typed_numbers import AmbiguousNumberError, could_be_thousands, decimal_marks, parse_number

T = TypeVar("T")

_TITLE_ROWS, _SAMPLED_ROWS = 50, 200


@dataclass(eq=False)
class Header:
    """A row of headings, with the text that stands around its table."""

    sheet: str
    number: int
    headings: list[Heading]
    places: dict[str, int]
    titles: list[str]
    """The lines above it, the remarks between and below its rows, and the name of its worksheet."""
    rows: list["Row"] = field(default_factory=list)

    @property
    def place(self) -> str:
        return _place(self.sheet, self.number)

    def of(self, column: str | int) -> Heading | None:
        """By its name or its position."""
        index = self.places.get(column) if isinstance(column, str) else column
        return self.headings[index] if index is not None and index < len(self.headings) else None


@dataclass(eq=False, slots=True)
class Row:
    """The cells of one row as text, and the number that a spreadsheet shows for it."""

    number: int
    cells: list[str]
    header: Header

    @property
    def place(self) -> str:
        return _place(self.header.sheet, self.number)

    def cell(self, column: str | int) -> str:
        """By its name or its position. A column that is missing is empty."""
        index = self.header.places.get(column) if isinstance(column, str) else column
        if index is None:
            return ""
        if index < len(self.header.headings):
            self.header.headings[index].is_used = True
        return self.cells[index] if index < len(self.cells) else ""


class _Wanted(NamedTuple):
    """What makes a row the row of headings."""

    vocabulary: Vocabulary
    required: Collection[str]

    def missing_in(self, cells: list[str]) -> list[str]:
        columns = self.vocabulary.columns
        # A cell like "start;kw" is a row that was split at the wrong separator.
        names = {self.vocabulary.heading(cell).name for cell in cells if not re.match(r"[^(\[]*[;\t|]|$", cell)}
        if len(self.required) == 1 and (len(cells) == 1 or re.match(r"\d+ ?(min|h)|\d+[-./:]\d", cells[-1])):
            return list(self.required)  # A title, such as "Interval;15 min".
        stood_in_for = {name for name, column in columns.items() if column.or_else in names}
        return [name for name in self.required if name not in names | stood_in_for]


@contextlib.contextmanager
def read_table(source: Path | str, columns: Columns, required: Collection[str]) -> Iterator["Sheet"]:
    """`source` is a file, or CSV text. Faults within the block get the file's name, and its end gives the notes."""
    with naming(source) if isinstance(source, Path) else contextlib.nullcontext():
        sheet = Sheet(source, columns, required)
        yield sheet
    sheet.report()


class Sheet:
    """The rows under every row of headings that has the required columns."""

    def __init__(self, source: Path | str, columns: Columns, required: Collection[str]) -> None:
        self._name = str(source) if isinstance(source, Path) else "the table"
        self._wanted = _Wanted(Vocabulary(columns), required)
        self._warnings: dict[str, None] = {}
        self._reading, firsts = self._find(source)
        self.headers: list[Header] = []
        for grid, first in zip(self._reading.grids, firsts, strict=True):
            if first is not None:
                self._take(grid, first, is_one_of_several=sum(each is not None for each in firsts) > 1)
            elif grid.is_hidden or grid.lines:
                why = "is hidden" if grid.is_hidden else f"lacks the headings {', '.join(required)}"
                self.warn(f"the sheet {grid.name!r} is not used, as it {why}")
        for header in self.headers:
            self._complete(header)
        self.rows = [row for header in self.headers for row in header.rows]
        if self._reading.assumed_encoding:
            self.warn(f"it is read as {self._reading.assumed_encoding}; if names look wrong, save it as UTF-8 or xlsx")

    @property
    def names(self) -> list[str]:
        """Of all columns with a heading, known or not."""
        return list(dict.fromkeys(name for header in self.headers for name in header.places if name))

    def each(self, read: Callable[[Row], T], rows: Iterable[Row] | None = None) -> dict[Row, T]:
        """Reads every row, and then raises the faults of all."""
        found, faults = {}, Faults()
        for row in self.rows if rows is None else rows:
            try:
                found[row] = read(row)
            except BadInputError as error:
                faults.add(str(error))
                if len(faults.lines) >= MOST_FAULTS:
                    faults.add(f"the rows after {row.place} are not checked")
                    break
        faults.raise_any()
        return found

    def number(self, row: Row, what: str, text: str) -> float:
        """`what` names it in a message."""
        try:
            is_doubtful = could_be_thousands(text)
            value = parse_number(text, self._decimal_marks if is_doubtful else set())
        except AmbiguousNumberError:
            raise BadInputError(f"{row.place}: {what} {text} is ambiguous; leave out thousands separators") from None
        except ValueError:
            raise BadInputError(f"{row.place}: {what} is {text[:40]!r}, not a number") from None
        if is_doubtful and not self._decimal_marks and self._reading.separator != ",":
            self.warn(f"in {what}, a point before three digits is read as a decimal point, not as thousands")
        return value

    def warn(self, text: str) -> None:
        self._warnings[text] = None

    def report(self) -> None:
        notes.explain(f"{self._name}: {self._reading.form}, {len(self.rows)} rows")
        for header in self.headers:
            used = _in_words(header.headings, self._wanted.vocabulary.columns)
            notes.explain(f"{self._name}: from {header.place} it reads {used}")
            if unused := _unused(header):
                where = f" of the sheet {header.sheet!r}" if header.sheet else ""
                self.warn(f"these columns{where} are not used: {', '.join(unused)}")
        for text in self._warnings:
            notes.warn(f"{self._name}: {text}")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for row in self.rows for cell in row.cells)

    def _find(self, source: Path | str) -> tuple[Reading, list[int | None]]:
        """The first reading that has headings, and the index of their line in each of its grids."""
        nearest = list(self._wanted.required)
        for reading in readings(source):
            firsts: list[int | None] = []
            for grid in reading.grids:
                missing = [self._wanted.missing_in(cells) for _, cells in grid.lines[:_TITLE_ROWS]]
                firsts.append(missing.index([]) if [] in missing else None)
                nearest = min([nearest, *missing], key=len)
            if any(first is not None for first in firsts):
                return reading, firsts
        hint = f"; the nearest lacks {', '.join(nearest)}" if len(nearest) < len(self._wanted.required) else ""
        raise BadInputError(f"no row has the headings {', '.join(self._wanted.required)}{hint}")

    def _take(self, grid: Grid, first: int, is_one_of_several: bool) -> None:
        sheet = grid.name if is_one_of_several else ""
        titles = [grid.name, *(_joined(cells) for _, cells in grid.lines[:first])]
        header = self._header(sheet, grid.lines[first], titles)
        for number, cells in grid.lines[first + 1 :]:
            has_a_number = any(cell[:1].isdigit() for cell in cells)
            if not has_a_number and not self._wanted.missing_in(cells):
                if cells != [heading.text for heading in header.headings]:
                    if not header.rows:
                        titles.append(_joined([heading.text for heading in self.headers.pop().headings]))
                    header = self._header(sheet, (number, cells), titles)
            elif not has_a_number and is_a_row_of_units(cells):
                if header.rows:
                    header = self._header(sheet, (number, [heading.text for heading in header.headings]), titles)
                for heading, cell in zip(header.headings, cells, strict=False):
                    heading.remarks += [] if says_nothing(cell.strip("[]()")) else [cell.strip("[]")]
            elif not has_a_number and sum(map(bool, cells)) == 1 and _is_prose(_joined(cells)):
                titles.append(_joined(cells))
                self.warn(f"{_place(sheet, number)} is taken for a remark: {titles[-1][:60]!r}")
            else:
                header.rows.append(Row(number, cells, header))

    def _header(self, sheet: str, line: Line, titles: list[str]) -> Header:
        number, cells = line
        headings = [self._wanted.vocabulary.heading(cell) for cell in cells]
        with naming(_place(sheet, number)):
            self.headers.append(Header(sheet, number, headings, self._wanted.vocabulary.places(headings), titles))
        return self.headers[-1]

    def _complete(self, header: Header) -> None:
        """Finds the columns that no heading names, and refuses rows that a decimal comma has split."""
        columns, width = self._wanted.vocabulary.columns, len(header.headings)
        for row in header.rows:
            if self._reading.separator == "," and len(row.cells) > width and _looks_split(row.cells):
                raise BadInputError(
                    f"{row.place}: it has more cells than there are headings; "
                    "put a number with a comma in quotes, or give the last column a heading"
                )
        widest = max((len(row.cells) for row in header.rows), default=0)
        header.headings += [Heading("", "", []) for _ in range(width, widest)]
        for name, column in columns.items():
            if name not in header.places and column.or_else and column.or_else in header.places:
                header.places[name] = header.places.pop(column.or_else)
                header.headings[header.places[name]].name = name
            if name in header.places or not column.holds:
                continue
            for index, heading in enumerate(header.headings):
                cells = [cell for cell in _column(header.rows[:_SAMPLED_ROWS], index) if not says_nothing(cell)]
                is_free = heading.name not in columns and heading.name not in self._wanted.required
                if is_free and 2 * sum(bool(column.holds(cell)) for cell in cells) > len(cells):
                    header.places.pop(heading.name, None)
                    header.places[name], heading.name = index, name
                    self.warn(f"column {index + 1}, {heading.text!r}, is taken for the {name}, by what it holds")
                    break


def _place(sheet: str, number: int) -> str:
    return f"sheet {sheet!r}, row {number}" if sheet else f"row {number}"


def _joined(cells: list[str]) -> str:
    return "; ".join(cell for cell in cells if cell)


def _column(rows: Sequence[Row], index: int) -> Iterator[str]:
    return (row.cells[index] for row in rows if index < len(row.cells))


def _is_prose(text: str) -> bool:
    """As against a row of which all is lost but one cell, such as a type or a date."""
    return text.startswith("#") or not re.search(r"_|\d:\d\d", text)


def _looks_split(cells: list[str]) -> bool:
    """Some whole number is followed by digits alone."""
    return any(
        re.fullmatch(r"[-+]?[\d.]+", whole) and re.fullmatch(r"\d+", fraction) for whole, fraction in pairwise(cells)
    )


def _unused(header: Header) -> list[str]:
    return [
        repr(heading.text) if heading.text else f"column {index + 1}"
        for index, heading in enumerate(header.headings)
        if not heading.is_used and any(_column(header.rows, index))
    ]


def _in_words(headings: list[Heading], known: Columns) -> str:
    """Neighbours that were read alike, such as a forecast's quantiles, are told together."""

    def reading(heading: Heading) -> str:
        is_renamed = heading.name in known and plain(heading.text) != plain(heading.name)
        return ", ".join([f"as the {heading.name.replace('_', ' ')}"] * is_renamed + [*heading.understood])

    runs = groupby((heading for heading in headings if heading.is_used), reading)
    return "; ".join(f"{', '.join(repr(each.text) for each in run)} {words}".strip() for words, run in runs)
