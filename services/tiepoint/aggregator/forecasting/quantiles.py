"""Forecasts as one value and 21 quantiles: their files, a correction from live output, and scenarios."""

import math
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from tiepoint.aggregator.portfolio import naming
from tiepoint.aggregator.series import TIME_HEADINGS, Entry, Floats, Series, regular, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Sheet
from tiepoint_proto.plans import STEP_S

LEVELS = np.array([1, *range(5, 100, 5), 99]) / 100

_COLUMNS = {"date.prevue": ("start", *TIME_HEADINGS), "date.prevision": ("issued",), "prevision": ("forecast", "kw")}
_USUAL_INTERVAL_S, _CORRECTED_FOR_S = 1800, 7200
_CORRELATION = 0.97
"""Of a scenario's place among the quantiles, from one step to the next."""


def read_forecast(path: Path, warn: Callable[[str], object], now: float = math.inf) -> Series:
    """Columns: the value, and then the quantiles. Of several issues, the last one up to `now` counts."""
    with naming(path):
        sheet = Sheet(path, _COLUMNS, ("date.prevue", "prevision"))
        quantile_columns = [index for index, name in enumerate(sheet.headings) if name.startswith("q")]
        different_headings = {sheet.headings[index] for index in quantile_columns}
        are_well_headed = len(quantile_columns) == len(different_headings) == len(LEVELS)
        by_position = bool(quantile_columns) and not are_well_headed
        if by_position:
            count = len(quantile_columns)
            warn(f"{path}: the {count} headings of quantiles are not 21 different ones; 21 are read by position")
            quantile_columns = list(range(quantile_columns[0], quantile_columns[0] + len(LEVELS)))
        elif quantile_columns:
            quantile_columns.sort(key=lambda index: sheet.number(sheet.header, "a heading", sheet.headings[index][1:]))
        times = times_in(sheet, "date.prevue", UTC)
        issued = times_in(sheet, "date.prevision", UTC) if "date.prevision" in sheet.headings else {}
        issues = defaultdict[float, dict[float, list[Entry]]](lambda: defaultdict(list))
        for row in sheet.rows:
            if quantile_columns and (
                len(row.cells) <= max(quantile_columns) or (by_position and len(row.cells) > max(quantile_columns) + 1)
            ):
                raise BadInputError(f"row {row.number}: it needs a value and exactly 21 quantiles")
            kw = sheet.number(row, "prevision")
            quantiles = [
                sheet.number(row, "a quantile", "".join(row.cells[index : index + 1])) for index in quantile_columns
            ]
            for level, (lower, higher) in zip(LEVELS[1:], pairwise(quantiles), strict=False):
                if higher < lower:
                    raise BadInputError(
                        f"row {row.number}: the quantiles cross: q{level:g} is {higher:g}, below {lower:g}"
                    )
            issued_at, valid_at = issued.get(row.number, 0), times[row.number]
            if issued_at <= now:
                values = [kw, *(quantiles or [kw] * len(LEVELS))]
                issues[valid_at][issued_at].append(Entry(valid_at, row.number, values))
        if not issues:
            raise BadInputError("all of it was issued in the future")
        latest = [entry for each in issues.values() for entry in each[max(each)]]
        return regular(latest, "the forecast", _USUAL_INTERVAL_S)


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
