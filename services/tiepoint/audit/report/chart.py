"""The geometry of the report's pictures. The template only draws it."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import cycle, groupby
from typing import NamedTuple

from tiepoint.audit.examine import Examined
from tiepoint.audit.findings import CommandFinding, Stage, Stretch
from tiepoint_proto.vocabulary import OPERATOR

WIDTH, HEIGHT = 900, 260
# Okabe and Ito's colours, which stay apart for colour-blind readers. Red is kept for faults.
_OPERATOR_COLOUR, _COLOURS = "#0072b2", ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a6a00")
_TICKS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_MOST_DEVICES = 6
_STAGES = {
    "sent": ("Sent by the master", None),
    "received": ("Received", "sent"),
    "confirmed": ("Stored and confirmed", "received"),
    "receipt_sent": ("Receipt sent", "confirmed"),
    "resumed": ("Back in remote mode", "confirmed"),
    "decided": ("Decided", "resumed confirmed"),
    "written": ("Written to", "decided"),
    "pulsed": ("Relay pulsed", "confirmed"),
    "reached": ("Reached at the meter", "written pulsed decided received"),
    "measurement_sent": ("Measurement sent", "reached received"),
    "measurement_acknowledged": ("Acknowledged by the master", "measurement_sent"),
}
"""Each stage's label, and the stages that it may wait for, the nearest first."""


class Band(NamedTuple):
    """A span of time, as a rectangle in the picture."""

    x: float
    width: float
    y: float = 0
    party: str = ""


class Bar(NamedTuple):
    """One stage of a command, as a bar on its timeline."""

    label: str
    stage: Stage
    left_percent: float
    width_percent: float


@dataclass(frozen=True)
class Chart:
    """The picture of P against the limits."""

    colours: dict[str, str]
    power: str
    limits: list[Band]
    breaches: list[Band]
    gaps: list[Band]
    commands: list[tuple[float, int]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def chart_of(examined: Examined) -> Chart:
    audit, trace, start = examined.audit, examined.trace, examined.start
    length_s = max(examined.end.t - start.t, 1.0)
    readings = [kw for bucket in trace.buckets.values() for kw in bucket]
    top_kw = max([*readings, *(each.max_power_kw for each in audit.settings)])
    step_kw = _round_step(top_kw / 5)
    low, high = min([-0.03 * top_kw, *readings]), 1.04 * top_kw

    def x(t: float) -> float:
        return round(WIDTH * min(max((t - start.t) / length_s, 0), 1), 1)

    def y(kw: float) -> float:
        return round(HEIGHT * (high - kw) / (high - low), 1)

    def t_of(at: datetime) -> float:
        steps_s = sum(step.step_s for step in audit.clock_steps if step.clock == "host" and step.at <= at)
        return start.t + (at - start.at).total_seconds() - steps_s

    def band(stretch: Stretch) -> Band:
        left = x(t_of(stretch.start))
        return Band(left, max(1.5, x(t_of(stretch.start) + stretch.seconds) - left))

    gaps, last_t = [band(gap) for gap in audit.gaps], -math.inf
    path: list[str] = []
    for index, (lowest, highest) in sorted(trace.buckets.items()):
        t = trace.start_t + (index + 0.5) * trace.width_s
        joined = path and not (t - last_t > 2 * trace.width_s and any(x(last_t) - 2 <= gap.x < x(t) for gap in gaps))
        path.append(f"{'L' if joined else 'M'}{x(t)} {y(highest)}V{y(lowest)}")
        last_t = t
    parties = dict.fromkeys(claim.party for span in examined.claims for claim in span.value if claim.party != OPERATOR)
    every_s = next((s for s in _TICKS_S if length_s / s <= 8), 86400 * math.ceil(length_s / 86400 / 8))
    shape = "%H:%M:%S" if every_s < 60 else "%H:%M" if length_s <= 86400 else "%d %b" + " %H:%M" * (every_s < 86400)
    first = start.at.timestamp()
    marks = [(x(t_of(command.received_at)), number) for number, command in enumerate(audit.commands, 1)]
    return Chart(
        colours={OPERATOR: _OPERATOR_COLOUR} | dict(zip(parties, cycle(_COLOURS))),
        power="".join(path),
        limits=[
            Band(x(span.start.t), round(x(span.end.t) - x(span.start.t), 1), y(span.value[0].kw), span.value[0].party)
            for span in examined.claims
            if span.value
        ],
        breaches=[band(breach) for breach in audit.breaches],
        gaps=gaps,
        commands=[next(near) for _, near in groupby(marks, key=lambda mark: mark[0] // 24)],
        x_ticks=[
            (x(start.t + tick - first), datetime.fromtimestamp(tick, UTC).strftime(shape))
            for tick in range(math.ceil(first / every_s) * every_s, int(first + length_s) + 1, every_s)
        ],
        y_ticks=[
            (y(n * step_kw), f"{n * step_kw:g}") for n in range(math.ceil(low / step_kw), int(high / step_kw) + 1)
        ],
    )


def waterfall(command: CommandFinding) -> list[Bar]:
    """Each bar runs from the stage that it waited for. Of many devices, the first, the last and any failures show."""
    stages = command.stages
    writes = [stage for stage in stages if stage.name == "written"]
    hidden = [stage for stage in writes[1:-1] if not stage.error] if len(writes) > _MOST_DEVICES else []
    first, last = stages[0].after_s, stages[-1].after_s
    scale, bars = 100 / max(last - first, 0.001), []
    for stage in (stage for stage in stages if stage not in hidden):
        label, waits_for = _STAGES[stage.name]
        earlier = {each.name: each.after_s for each in stages if each.after_s <= stage.after_s and each is not stage}
        begins = next((earlier[name] for name in (waits_for or "").split() if name in earlier), stage.after_s)
        label = "Meter read; no level to reach" if stage.name == "reached" and not command.has_level else label
        label += f" {stage.device}" if stage.device else ""
        label += f", the last of {len(writes)}" if hidden and stage is writes[-1] else ""
        bars.append(Bar(label, stage, round((begins - first) * scale, 2), round((stage.after_s - begins) * scale, 2)))
    return bars


def _round_step(rough: float) -> float:
    magnitude = 10.0 ** math.floor(math.log10(rough))
    return next(factor * magnitude for factor in (1, 2, 2.5, 5, 10) if factor * magnitude >= rough)
