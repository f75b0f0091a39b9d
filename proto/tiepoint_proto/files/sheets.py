"""Reads a table as a spreadsheet saves it: CSV with any usual separator and encoding, or xlsx."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import read_bytes, read_text

MAX_BYTES, MAX_ROWS = 16 << 20, 200_000
_MAX_UNPACKED_BYTES, _MAX_COLUMNS, _TITLE_ROWS = 128 << 20, 256, 50
_SEPARATORS = ",;\t|"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")

Columns = Mapping[str, Collection[str]]
"""Each column's name here, and its other headings."""


class Row(NamedTuple):
    """The cells of one row as text, and the number that a spreadsheet shows for it."""

    number: int
    cells: list[str]


class Sheet:
    """The rows under the first one that has every required column. Its errors do not name the file."""

    def __init__(self, source: Path | str, columns: Columns, required: Collection[str]) -> None:
        """`source` is a file, or CSV text."""
        self._names = {plain(each): name for name, others in columns.items() for each in (name, *others)}
        for rows in _readings(source):
            for index, row in enumerate(rows[:_TITLE_ROWS]):
                if set(required) <= set(map(self._name, row.cells)):
                    self._take(row, rows[index + 1 :], columns)
                    return
        raise BadInputError(f"no row has the headings {', '.join(required)}")

    def cell(self, row: Row, name: str) -> str:
        index = self.headings.index(name) if name in self.headings else len(row.cells)
        return row.cells[index] if index < len(row.cells) else ""

    def number(self, row: Row, name: str, text: str | None = None) -> float:
        """With a decimal point or comma. Where 1,234 could be either, the other cells must tell."""
        typed = self.cell(row, name) if text is None else text
        digits = _digits(typed)
        marks = re.findall(r"[.,]", digits)
        decimal = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
        if grouped := _GROUPED.fullmatch(digits):
            if len(self._decimal_marks) != 1 and (self._decimal_marks or grouped[1] == ","):
                raise BadInputError(f"row {row.number}: {name} {typed} is ambiguous; leave out thousands separators")
            decimal = grouped[1] if self._decimal_marks <= {grouped[1]} else None
        whole, _, fraction = digits.rpartition(decimal) if decimal else (digits, "", "")
        try:
            if re.search(r"[.,]", whole) and not re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", whole):
                raise ValueError
            if math.isfinite(value := float(re.sub(r"[.,]", "", whole) + (f".{fraction}" if decimal else ""))):
                return value
        except ValueError:
            pass
        raise BadInputError(f"row {row.number}: {name} is {typed[:40]!r}, not a number")

    def _name(self, heading: str) -> str:
        """A unit in brackets is not part of it."""
        whole, without_unit = plain(heading), plain(re.sub(r"[(\[].*", "", heading))
        return self._names.get(whole) or self._names.get(without_unit, whole)

    def _take(self, header: Row, rows: list[Row], columns: Columns) -> None:
        self.header, self.headings = header, list(map(self._name, header.cells))
        for name in columns:
            if self.headings.count(name) > 1:
                raise BadInputError(f"row {header.number}: two columns stand for {name}; remove or rename one")
        self.rows = [row for row in rows if row.cells != header.cells]
        numbers = (_digits(cell) for row in self.rows for cell in row.cells if len(cell) < 30)
        self._decimal_marks = {
            found[2]
            for digits in numbers
            if (found := re.fullmatch(r"[-+]?(\d+|\d{1,3}(?:[.,]\d{3})+)([.,])\d+", digits))
            and found[2] not in found[1]
            and not _GROUPED.fullmatch(digits)
        }


def plain(text: str) -> str:
    """For comparing what people type."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip(" #:*")


def _digits(text: str) -> str:
    return re.sub(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]", "", text).replace("\N{MINUS SIGN}", "-")


def _readings(source: Path | str) -> Iterator[list[Row]]:
    """Each worksheet, or the text under each separator."""
    if isinstance(source, Path):
        data = read_bytes(source, MAX_BYTES)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise BadInputError("is an old or encrypted workbook; save it as xlsx or CSV")
        if data.startswith(b"PK\x03\x04"):
            yield from _worksheets(data)
            return
        source = read_text(source, MAX_BYTES)
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(source, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            yield _rows((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise BadInputError(f"row {reader.line_num}: {error}") from None


def _worksheets(data: bytes) -> list[list[Row]]:
    import openpyxl

    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise BadInputError(f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MiB, the limit for a workbook")
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [
                _rows(enumerate(map(_texts, sheet.iter_rows(max_col=_MAX_COLUMNS, values_only=True)), 1))
                for sheet in workbook.worksheets
                if sheet.sheet_state == "visible"
            ]
    except BadInputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise BadInputError(f"is not a readable xlsx workbook ({type(error).__name__}); save it as CSV") from None


def _texts(values: tuple[object, ...]) -> list[str]:
    return [_text(value) for value in values]


def _text(value: object) -> str:
    """A fraction gets an exponent, so that it is never taken for a number with a thousands separator."""
    if value is None:
        return ""
    if isinstance(value, float) and value % 1:
        return f"{value:.15e}"
    if isinstance(value, datetime):
        return value.isoformat()
    return str(value)


def _rows(numbered: Iterator[tuple[int, list[str]]]) -> list[Row]:
    rows = []
    for number, cells in numbered:
        if number > MAX_ROWS:
            raise BadInputError(f"has more than {MAX_ROWS:,} rows, the limit for a table")
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip(" \t\n\ufeff\u200b\xa0")) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows
