"""The geometry of a step's chart: the powers as the master was told them, and where each was expected to be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.rehearsal import Outcome
from tiepoint.masters.base import Told
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import UNITS, Signal

WIDTH, HEIGHT = 900, 120
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")
_SHORTEST_S, _NUMBERS_APART = 2.0, 18


class Trace(NamedTuple):
    """One point's values: a line that holds each until the next, and a dot for each."""

    label: str
    colour: str
    line: str
    dots: str


class Window(NamedTuple):
    """Where a point was expected to be, from the action before it until it was judged."""

    x: float
    y: float
    width: float
    height: float
    colour: str


class Chart(NamedTuple):
    """One step's picture."""

    traces: list[Trace]
    windows: list[Window]
    numbers: list[tuple[float, str, bool]]
    """Where the step's findings were made, their numbers in its table, and whether they passed."""
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def chart_of(outcome: Outcome, session: MasterSession) -> Chart | None:
    """None for a step that was not begun, or in which no power was told."""
    expected = {finding.aim.key for finding in outcome.findings if finding.aim}
    shown = {Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, *expected}
    told = {
        point.key: values
        for point in session.points.monitored
        if point.key in shown and _unit(point) in ("kW", "kvar")
        if (values := [each for each in outcome.told if each.ioa == point.ioa])
    }
    if not told:
        return None
    start = outcome.told[0].at
    end = max(outcome.told[-1].at, *(finding.at for finding in outcome.findings), start)
    length_s = max(end - start, _SHORTEST_S)
    maximum, by_key = session.station.plant.max_power_kw, session.points.by_key
    levels = [session.points.value(by_key[key], each.count) for key in told for each in told[key] if each.valid]
    low, high = min([0, *levels]) - 0.08 * maximum, max([maximum, *levels]) + 0.04 * maximum

    def x(at: float) -> float:
        return round(WIDTH * max(0, at - start) / length_s, 1)

    def y(value: float) -> float:
        return round(HEIGHT * (high - min(max(value, low), high)) / (high - low), 1)

    def trace(point: Point, values: Sequence[Told], colour: str) -> Trace:
        line, dots, is_drawing = [], [], False
        for each in values:
            line += [f"H{x(each.at)}"] * is_drawing
            if each.valid:
                level = y(session.points.value(point, each.count))
                line.append(f"V{level}" if is_drawing else f"M{x(each.at)} {level}")
                dots.append(f"M{x(each.at)} {level}h0")
            is_drawing = each.valid
        line += [f"H{x(end)}"] * is_drawing
        return Trace(f"{point.name}, {_unit(point)}", colour, "".join(line), "".join(dots))

    colours = {key: _COLOURS[index % len(_COLOURS)] for index, key in enumerate(told)}
    windows = [
        Window(x(aim.since), y(aim.high), x(at) - x(aim.since), max(1, y(aim.low) - y(aim.high)), colours[aim.key])
        for aim, at in ((finding.aim, finding.at) for finding in outcome.findings)
        if aim and aim.key in colours
    ]
    return Chart(
        [trace(by_key[key], told[key], colours[key]) for key in told],
        windows,
        _grouped([(x(finding.at), finding.passed) for finding in outcome.findings]),
        [(x(start + tick), f"{tick:g} s") for tick in _ticks(0, length_s, 8)],
        [(y(tick), f"{tick:g}") for tick in _ticks(low, high, 4)],
    )


def _unit(point: Point) -> str:
    return UNITS.get(point.signal, "") if point.signal else ""


def _grouped(findings: list[tuple[float, bool]]) -> list[tuple[float, str, bool]]:
    """Those that are too near to be told apart share one label, such as 3–5."""
    groups: list[list[int]] = []
    for index, (x, _) in enumerate(findings):
        if groups and x - findings[groups[-1][0]][0] < 2 * _NUMBERS_APART:
            groups[-1].append(index)
        else:
            groups.append([index])
    return [
        (findings[first][0], f"{first + 1}" + (f"–{rest[-1] + 1}" if rest else ""), findings[(first, *rest)[-1]][1])
        for first, *rest in groups
    ]


def _ticks(low: float, high: float, most: int) -> list[float]:
    rough = (high - low) / most
    magnitude = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= rough)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
