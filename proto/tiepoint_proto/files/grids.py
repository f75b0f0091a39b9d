"""The cells of a CSV file or an xlsx workbook, as text. What they mean is not known here."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.text_encoding import Decoded, in_any_encoding
from tiepoint_proto.files.toml_file import read_bytes
from tiepoint_proto.files.units import unit_named

MAX_BYTES, MAX_ROWS = 16 << 20, 200_000
_MAX_UNPACKED_BYTES, _MAX_COLUMNS = 128 << 20, 256
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_END_OF_THE_FIRST_DAY = datetime(1900, 1, 1)  # noqa: DTZ001
"""How a workbook keeps 24:00."""

Line = tuple[int, list[str]]
"""The number that a spreadsheet shows for a row, and its cells."""


class Grid(NamedTuple):
    """One worksheet, or a whole CSV file. Empty rows are left out."""

    lines: list[Line]
    name: str = ""
    is_hidden: bool = False


class Reading(NamedTuple):
    """One way to take a file apart."""

    grids: list[Grid]
    form: str
    separator: str = ""
    assumed_encoding: str = ""


def readings(source: Path | str) -> Iterator[Reading]:
    """A workbook has one, and text has one for each separator. `source` is a file, or CSV text."""
    if isinstance(source, str):
        decoded = Decoded(source, "text")
    else:
        data = read_bytes(source, MAX_BYTES)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise BadInputError("is an old or encrypted workbook; save it as xlsx or CSV")
        if data.startswith(b"PK\x03\x04"):
            yield Reading(_worksheets(data), "a workbook")
            return
        decoded = in_any_encoding(data)
    for separator, name in _SEPARATORS.items():
        reader = csv.reader(io.StringIO(decoded.text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            grid = Grid(_filled((reader.line_num, cells) for cells in reader))
        except csv.Error as error:
            raise BadInputError(f"row {reader.line_num}: {error}") from None
        yield Reading([grid], f"{decoded.encoding} with {name}", separator, decoded.encoding * decoded.is_assumed)


def _worksheets(data: bytes) -> list[Grid]:
    import openpyxl

    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise BadInputError(f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MiB, the limit for a workbook")
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [_grid(sheet) for sheet in workbook.worksheets]
    except BadInputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise BadInputError(f"is not a readable xlsx workbook ({type(error).__name__}); save it as CSV") from None


def _grid(sheet: Any) -> Grid:
    if sheet.sheet_state != "visible":
        return Grid([], sheet.title, is_hidden=True)
    sheet.reset_dimensions()  # Some programs write a size that is too small, and the rows past it would be lost.
    rows = ([_text(cell) for cell in row] for row in sheet.iter_rows(max_col=_MAX_COLUMNS))
    return Grid(_filled(enumerate(rows, 1)), sheet.title)


def _text(cell: Any) -> str:
    """A fraction gets an exponent, so that it is never taken for a number with a thousands separator."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return "24:00" if value == _END_OF_THE_FIRST_DAY else value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = f"{value:.15e}" if value % 1 else str(value)
        return f"{number} {_unit_shown(cell.number_format or '')}".strip()
    return str(value)


def _unit_shown(number_format: str) -> str:
    """A format like `0.00 "MW"` shows a unit that is not in the cell."""
    shown = " ".join(re.findall(r'"([^"]*)"', number_format.partition(";")[0])).strip()
    return shown if unit_named(shown) else ""


def _tidy(cell: str) -> str:
    """A spreadsheet keeps a cell as text by writing ="...". A Mac may write an accent apart from its letter."""
    text = unicodedata.normalize("NFC", cell).strip(" \t\n\ufeff\u200b\xa0")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _filled(numbered: Iterable[Line]) -> list[Line]:
    lines = []
    for number, cells in numbered:
        if number > MAX_ROWS:
            raise BadInputError(f"has more than {MAX_ROWS:,} rows, the limit for a table")
        while cells and not cells[-1]:
            cells.pop()
        cells = [_tidy(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((number, cells))
    return lines
