"""Values over time, from a sheet. Times are seconds since 1970, and each value holds until the next."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiepoint.aggregator.table_times import ABOUT_TIMES, When, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import MOST_FAULTS, Faults
from tiepoint_proto.files.quantities import ABOUT_QUANTITIES, Quantities
from tiepoint_proto.files.sheets import Row, Sheet
from tiepoint_proto.plans import STEP_S
from tiepoint_proto.wording import duration_in_words

Floats = NDArray[np.floating[Any]]

SHARED_COLUMNS = ABOUT_TIMES | ABOUT_QUANTITIES
"""Those that any table of values over time may have."""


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
    """The values of one row of a sheet, with its time and the row's place."""

    when: When
    place: str
    values: Sequence[float]

    @property
    def t(self) -> float:
        return self.when.start


def regular(entries: Sequence[Entry], what: str, alone_s: float = STEP_S, *, gaps: bool = False) -> Series:
    """The entries must be evenly spaced, but in any order. A single one without an end lasts `alone_s`."""
    ordered = sorted(entries, key=lambda entry: entry.t)
    pairs = list(pairwise(ordered))
    twice = [(one, other) for one, other in pairs if one.t == other.t][:MOST_FAULTS]
    Faults(f"{b.place}: {what} at {minute(a.t)} is in {a.place} too; keep one" for a, b in twice).raise_any()
    lasts_s = _usual_length_s(ordered)
    every_s = min((other.t - one.t for one, other in pairs), default=lasts_s or alone_s)
    if lasts_s and lasts_s > every_s:
        raise BadInputError(
            f"{ordered[0].place}: the rows of {what} last {duration_in_words(lasts_s)}, "
            f"but start every {duration_in_words(every_s)}"
        )
    every_s = lasts_s or every_s
    apart = [(a, b) for a, b in pairs if b.t - a.t != every_s and (not gaps or (b.t - a.t) % every_s)]
    Faults(
        f"{other.place}: {what} has a gap from {minute(one.t + every_s)} to {minute(other.t)}; "
        f"it needs a row every {duration_in_words(every_s)}"
        for one, other in apart[:MOST_FAULTS]
    ).raise_any()
    places = [round((each.t - ordered[0].t) / every_s) for each in ordered]
    if places[-1] > 10 * len(ordered):
        raise BadInputError(f"{what} is mostly gaps, from {ordered[0].place} to {ordered[-1].place}")
    values = np.full((places[-1] + 1, len(ordered[0].values)), np.nan)
    values[places] = [each.values for each in ordered]
    return Series(ordered[0].t, every_s, values)


def _usual_length_s(entries: Sequence[Entry]) -> float | None:
    """Publishers get the ends wrong where the clocks change, so the commonest counts. An end at 00:59 is 01:00."""
    lengths = Counter(end - start for (start, end), _, _ in entries if end is not None and end > start)
    if not lengths:
        return None
    ((length_s, _),) = lengths.most_common(1)
    return next((length_s + short_s for short_s in (1, 60) if (length_s + short_s) % 300 == 0), length_s)


def minute(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M} UTC"


def read_columns(sheet: Sheet, units: Mapping[str, str | None], zone: tzinfo, *, gaps: bool = False) -> Series:
    """The columns in their `units`, or with None as they stand. With `gaps`, rows and cells may be missing."""
    quantities, faults = Quantities(sheet), Faults()

    def cell(row: Row, name: str, unit: str | None) -> float:
        if gaps and not row.cell(name):
            return np.nan
        return quantities.read(row, name, unit).value if unit else sheet.number(row, name, row.cell(name))

    with faults.gathering():
        times = times_in(sheet, "start", zone)
    with faults.gathering():
        values = sheet.each(lambda row: [cell(row, name, unit) for name, unit in units.items()])
    faults.raise_any()
    return regular([Entry(times[row], row.place, values[row]) for row in sheet.rows], "the series", gaps=gaps)
