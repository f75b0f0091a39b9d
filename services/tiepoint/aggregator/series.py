"""Values over time, from a sheet. Times are seconds since 1970, and each value holds until the next."""

import re
from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Row, Sheet
from tiepoint_proto.plans import STEP_S
from tiepoint_proto.wording import duration_in_words

Floats = NDArray[np.floating[Any]]

TIME_HEADINGS = ("time", "timestamp", "date", "datetime", "date time", "from", "measured on")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2\d{2,4}")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?|\d\.\d+e\+04")
_SERIAL_ZERO = datetime(1899, 12, 30)  # noqa: DTZ001
_OFFSETS = {"WET": 0, "WEST": 3600, "CET": 3600, "CEST": 7200, "EET": 7200, "EEST": 10800, "UTC": 0, "GMT": 0, "Z": 0}


class Series(NamedTuple):
    """Columns of values at even intervals from `start`."""

    start: float
    every_s: float
    values: Floats
    """A row for each interval."""

    @property
    def end(self) -> float:
        return self.start + self.every_s * len(self.values)

    def means(self, start: float, count: int, step_s: float = STEP_S) -> Floats:
        """Over each step; not a number where the series does not cover all of it."""
        known = self.every_s * np.arange(len(self.values) + 1)
        wanted = start - self.start + step_s * np.arange(count + 1)

        def mean(column: Floats) -> Floats:
            sums: Floats = np.interp(wanted, known, np.cumulative_sum(column, include_initial=True), np.nan, np.nan)
            return np.diff(sums) * self.every_s / step_s

        unknown = np.apply_along_axis(mean, 0, np.isnan(self.values) * 1.0) > 1e-9
        return np.where(unknown, np.nan, np.apply_along_axis(mean, 0, np.nan_to_num(self.values)).round(6))

    def at(self, t: float) -> Floats:
        """It repeats when it ends."""
        row: Floats = self.values[int((t - self.start) // self.every_s) % len(self.values)]
        return row


class Entry(NamedTuple):
    """The values of one row of a sheet, with its time and the row's number."""

    t: float
    row: int
    values: Sequence[float]


def regular(entries: Sequence[Entry], what: str, alone_s: float = STEP_S, *, gaps: bool = False) -> Series:
    """The entries must be evenly spaced, but in any order. A single one lasts `alone_s`."""
    ordered = sorted(entries)
    pairs = list(pairwise(ordered))
    for one, other in pairs:
        if one.t == other.t:
            raise BadInputError(f"row {other.row}: {what} at {minute(one.t)} is in row {one.row} too; keep one")
    every_s = min((other.t - one.t for one, other in pairs), default=alone_s)
    for one, other in pairs:
        if (apart_s := other.t - one.t) != every_s and (not gaps or apart_s % every_s):
            raise BadInputError(
                f"row {other.row}: {what} has a gap from {minute(one.t + every_s)} to {minute(other.t)}; "
                f"it needs a row every {duration_in_words(every_s)}"
            )
    places = [round((each.t - ordered[0].t) / every_s) for each in ordered]
    if places[-1] > 10 * len(ordered):
        raise BadInputError(f"{what} is mostly gaps, from row {ordered[0].row} to row {ordered[-1].row}")
    values = np.full((places[-1] + 1, len(ordered[0].values)), np.nan)
    values[places] = [each.values for each in ordered]
    return Series(ordered[0].t, every_s, values)


def minute(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M} UTC"


def times_in(
    sheet: Sheet, column: str, zone: tzinfo, key: Callable[[Row], Hashable] = lambda _: None
) -> dict[int, float]:
    """By row. Where the clocks go back, the second row with a time and `key` is the later one."""
    if not sheet.rows:
        raise BadInputError("there is no row under the headings")
    day_first = _is_day_first(sheet, column)
    typed = [(row, _time(row, column, sheet.cell(row, column), day_first)) for row in sheet.rows]
    backwards = typed[0][1].replace(tzinfo=None) > typed[-1][1].replace(tzinfo=None)
    found, seen = {}, set[tuple[Hashable, datetime]]()
    for row, time in reversed(typed) if backwards else typed:
        if time.tzinfo is None:
            local = time.replace(tzinfo=zone, fold=(key(row), time) in seen)
            seen.add((key(row), time))
            if local.astimezone(UTC).astimezone(zone).replace(tzinfo=None) != time:
                raise BadInputError(f"row {row.number}: there was no {time:%Y-%m-%d %H:%M} in {zone}; add its offset")
            time = local
        found[row.number] = float(round(time.timestamp()))
    return found


def _is_day_first(sheet: Sheet, column: str) -> bool:
    dates = [(row, found) for row in sheet.rows if (found := _DAY_AND_MONTH.match(sheet.cell(row, column)))]
    if any(found[2] == "." or int(found[1]) > 12 for _, found in dates):
        return True
    if not any(int(found[3]) > 12 for _, found in dates):
        for row, found in dates:
            if int(found[1]) != int(found[3]):
                raise BadInputError(
                    f"row {row.number}: in {found[0]} the day and the month could be either way round; "
                    "write the year first, as in 2027-01-04"
                )
    return False


def _time(row: Row, column: str, text: str, day_first: bool) -> datetime:
    try:
        if _SERIAL.fullmatch(text):
            time = _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
        elif re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?", text):
            time = datetime.fromisoformat(text)
        else:
            plain = re.sub(r"(?:UTC|GMT) ?(?=[+-])", "", text.upper())  # dateutil would turn the offset round.
            day_first = day_first and bool(_DAY_AND_MONTH.match(text))
            time, again = (
                parser.parse(plain, default=default, dayfirst=day_first, tzinfos=_offset)
                for default in (_SERIAL_ZERO, _SERIAL_ZERO + timedelta(days=3))
            )
            if time != again:
                raise ValueError
        if not 1971 <= (time - (time.utcoffset() or timedelta())).year < 3000:
            raise ValueError
    except (ValueError, OverflowError, KeyError):
        raise BadInputError(f"row {row.number}: {column} is {text[:40]!r}, not a time like 2027-01-04T10:00Z") from None
    return time


def _offset(name: str | None, seconds: int | None) -> Any:
    return _OFFSETS[name] if name and seconds is None else seconds


def read_columns(sheet: Sheet, names: Sequence[str], zone: tzinfo, *, gaps: bool = False) -> Series:
    """Under the column `start`. With `gaps`, rows and cells may be missing."""
    times = times_in(sheet, "start", zone)

    def cell(row: Row, name: str) -> float:
        return np.nan if gaps and not sheet.cell(row, name) else sheet.number(row, name)

    entries = [Entry(times[row.number], row.number, [cell(row, name) for name in names]) for row in sheet.rows]
    return regular(entries, "the series", gaps=gaps)
