"""Series over time, as lines of an SVG chart and as rows of a terminal."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from tiepoint_proto.market import RESERVES, Service
from tiepoint_proto.plans import STEP_S, Plan

WIDTH, HEIGHT, _LEFT, _TOP, _BOTTOM = 960, 190, 60, 10, 22
_STYLES = (("#1c2026", ""), ("#0b6bcb", ""), ("#b35900", "6 3"), ("#1a7f37", "2 2"), ("#8250df", "9 3 2 3"))
_BLOCKS = " ▁▂▃▄▅▆▇█"

Values = Mapping[str, Sequence[float]]


class Line(NamedTuple):
    """One series of a chart, as an SVG path with its style."""

    name: str
    path: str
    colour: str
    dashes: str


class Chart(NamedTuple):
    """What a page needs to draw one chart: its lines, and the positions and labels of the marks on both axes."""

    title: str
    lines: list[Line]
    levels: list[tuple[float, str]]
    times: list[tuple[float, str]]


def chart(title: str, start: float, values: Values) -> Chart:
    """A value for each step."""
    count = max(map(len, values.values()))
    low = min(0, *(min(each) for each in values.values()))
    high = max(0, *(max(each) for each in values.values()))
    power = 10.0 ** math.floor(math.log10(max(high - low, 1) / 4))
    apart = next(factor * power for factor in (1, 2, 5, 10) if 4 * factor * power >= high - low)
    low, high = apart * math.floor(low / apart), apart * max(1, math.ceil(high / apart))

    def x(index: int) -> float:
        return round(_LEFT + (WIDTH - _LEFT) * index / count, 1)

    def y(value: float) -> float:
        return round(_TOP + (HEIGHT - _TOP - _BOTTOM) * float((high - value) / (high - low)), 1)

    lines = []
    for number, (name, series) in enumerate(values.items()):
        stairs = "".join(f"V{y(value)}H{x(index + 1)}" for index, value in enumerate(series))
        colour, dashes = _STYLES[number % len(_STYLES)]
        lines.append(Line(name, f"M{x(0)} {y(series[0])}{stairs}", colour, dashes))
    grid = [low + number * apart for number in range(round((high - low) / apart) + 1)]
    levels = [(y(level), f"{level:,.10g}") for level in grid]
    every = next((steps for steps in (1, 4, 12, 24, 96) if count / steps <= 8), 96 * math.ceil(count / 96 / 8))
    marks = (index for index in range(count - count // 25) if (start // STEP_S + index) % every == 0)
    times = [(x(index), f"{datetime.fromtimestamp(start + index * STEP_S, UTC):%m-%d %H:%M}") for index in marks]
    return Chart(title, lines, levels, times)


def figures_of(plan: Plan) -> dict[str, Values]:
    """By title. Those without a value are left out."""
    steps, first = plan.steps, plan.steps[0]
    found: dict[str, Values] = {
        "Price of energy, EUR/MWh": {
            name: [s.prices[name] for s in steps] for name in first.prices.keys() & {Service.ENERGY}
        },
        "Power, kW": {name: [s.power_kw[name] for s in steps] for name in first.power_kw},
        "Reserves offered, kW": {each: kw for each in RESERVES if any(kw := [s.owed_kw(each) for s in steps])},
        "State of charge, %": {name: [100 * s.state_of_charge[name] for s in steps] for name in first.state_of_charge},
    }
    return {title: values for title, values in found.items() if values}


def spark(values: Sequence[float], width: int = 48) -> str:
    per_block = math.ceil(len(values) / width)
    parts = [values[index : index + per_block] for index in range(0, len(values), per_block)]
    means = [sum(part) / len(part) for part in parts]
    low, high = min(0, *means), max(0, *means)
    return "".join(_BLOCKS[round(8 * (value - low) / (high - low or 1))] for value in means)
