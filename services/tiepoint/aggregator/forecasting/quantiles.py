"""Forecasts as one value and 21 quantiles: their files, a correction from live output, and scenarios."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tiepoint.aggregator.series import SHARED_COLUMNS, Entry, Floats, Series, regular
from tiepoint.aggregator.table_times import START, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import Column
from tiepoint_proto.files.quantities import Quantities
from tiepoint_proto.files.sheets import Header, Row, read_table
from tiepoint_proto.plans import STEP_S

LEVELS = np.array([1, *range(5, 100, 5), 99]) / 100

_COLUMNS = {
    "date.prevue": START._replace(headings=("start", *START.headings)),
    "date.prevision": Column(("issued",)),
    "prevision": Column(("forecast", "kw", "mw", "prognose", "πρόβλεψη")),
}
_QUANTILE = re.compile(r"q(?:uantile?)? ?(\d*[.,]?\d+)")
_USUAL_INTERVAL_S, _CORRECTED_FOR_S = 1800, 7200
_USUAL_PEAK = (0.0011, 2)
"""As a share of the rating. MW taken for kW stay below the first."""
_CORRELATION = 0.97
"""Of a scenario's place among the quantiles, from one step to the next."""


class _Quantiles(NamedTuple):
    """Where they stand under one row of headings, from the lowest."""

    columns: list[int]
    by_position: bool


def read_forecast(
    path: Path, warn: Callable[[str], object], now: float = math.inf, local: tzinfo = UTC, power_kw: float | None = None
) -> Series:
    """Columns: the value, and then the quantiles. Of several issues, the last one up to `now` counts.

    Times are in UTC unless the file says otherwise. `local` is the zone that it would mean by "local time".
    `power_kw` is the resource's rating, against which a slip of the unit shows.
    """
    with read_table(path, SHARED_COLUMNS | _COLUMNS, ("date.prevue", "prevision")) as sheet:
        quantiles = {header: _quantiles(header, lambda text: warn(f"{path}: {text}")) for header in sheet.headers}
        issued = {}
        if "date.prevision" in sheet.names:
            issued = times_in(sheet, "date.prevision", UTC, lambda row: row, local=local, alone=True)
        times = times_in(sheet, "date.prevue", UTC, issued.get, local=local)
        quantities = Quantities(sheet)
        issues = defaultdict[float, dict[float, list[Entry]]](lambda: defaultdict(list))
        for row, values in sheet.each(lambda row: _values(quantities, row, quantiles[row.header])).items():
            issued_at = issued[row].start if issued else 0
            if issued_at <= now:
                issues[times[row].start][issued_at].append(Entry(times[row], row.place, values))
        if not issues:
            raise BadInputError("all of it was issued in the future")
        latest = [entry for each in issues.values() for entry in each[max(each)]]
        forecast = regular(latest, "the forecast", _USUAL_INTERVAL_S)
        highest_kw = float(forecast.values.max())
        if power_kw and highest_kw > 0 and not _USUAL_PEAK[0] <= highest_kw / power_kw <= _USUAL_PEAK[1]:
            sheet.warn(f"its highest value is {highest_kw:g} kW, for a resource of {power_kw:g} kW; check its unit")
        return forecast


def _quantiles(header: Header, warn: Callable[[str], object]) -> _Quantiles:
    found = ((index, _QUANTILE.match(heading.name)) for index, heading in enumerate(header.headings))
    levels = {index: float(match[1].replace(",", ".")) for index, match in found if match}
    if not levels or len(levels) == len(set(levels.values())) == len(LEVELS):
        return _Quantiles(sorted(levels, key=levels.__getitem__), by_position=False)
    warn(f"the {len(levels)} headings of quantiles are not 21 different ones; 21 are read by position")
    return _Quantiles(list(range(min(levels), min(levels) + len(LEVELS))), by_position=True)


def _values(quantities: Quantities, row: Row, quantiles: _Quantiles) -> list[float]:
    spare_cells = len(row.cells) - max(quantiles.columns, default=-1) - 1
    if spare_cells < 0 or (quantiles.by_position and spare_cells):
        raise BadInputError(f"{row.place}: it needs a value and exactly 21 quantiles")
    kw = quantities.read(row, "prevision", "kW").value
    spread = [quantities.read(row, index, "kW", like="prevision").value for index in quantiles.columns]
    for level, (lower, higher) in zip(LEVELS[1:], pairwise(spread), strict=False):
        if higher < lower:
            raise BadInputError(f"{row.place}: the quantiles cross: q{level:g} is {higher:g}, below {lower:g}")
    return [kw, *(spread or [kw] * len(LEVELS))]


def forecast_text(forecast: Series, issued: float) -> str:
    def time(t: float) -> str:
        return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S}"

    rows = [[*_COLUMNS, *(f"q{level:g}" for level in LEVELS)]] + [
        [time(forecast.start + index * forecast.every_s), time(issued), *(f"{kw:.1f}" for kw in values)]
        for index, values in enumerate(forecast.values)
    ]
    return "".join(";".join(row) + "\n" for row in rows)


def corrected(steps: Floats, live_kw: float) -> Floats:
    """The error of the moment fades out over two hours, and the spread fades in."""
    weight = np.maximum(0, 1 - (np.arange(len(steps)) + 0.5) * STEP_S / _CORRECTED_FOR_S)[:, None]
    value = steps[:, :1]
    found: Floats = value + weight * (live_kw - value[0]) + (steps - value) * np.sqrt(1 - weight**2)
    return found


def scenarios(steps: Floats, count: int, seed: int) -> Floats:
    """A row for each. In every step they take evenly spaced quantiles, and change places only slowly."""
    if count == 1:
        return steps[None, :, 0]
    chance, found = np.random.default_rng(seed), []
    place = chance.standard_normal(count)
    for step in steps:
        place = _CORRELATION * place + math.sqrt(1 - _CORRELATION**2) * chance.standard_normal(count)
        ranks = place.argsort().argsort()
        found.append(np.interp((ranks + 0.5) / count, LEVELS, step[1:]))
    return np.array(found).T
