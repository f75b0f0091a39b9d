"""What a world's script demands of the plant, and when. It is worked out from the script, not taken from Tiepoint."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tiepoint.simulator.physics import SUNRISE_S
from tiepoint.simulator.scenarios.world import METER, PARTIES, UNITS_AT_ONE_ENDPOINT, Step, World

DEADLINE_S = 60.0
METER_FAULTS = {"frozen": "frozen", "zero": "zero", "wrong-sign": "sign", "wrong-ratio": "ratio", "silent": "silent"}
"""By step, the cause that Tiepoint should name."""

_LOOPS_TO_SETTLE, _LOOPS_MORE_IF_NOISY = 5, 3
_REQUESTS_IN_A_LOOP = 10
_LOWER_LIMITS = ("restart", "restart-keeping-registers", "outside-limit", "ignores-limit", "silent")


class Stretch(NamedTuple):
    """From one step of the script to the next."""

    from_s: float
    to_s: float
    limit_kw: float
    """Infinite while nobody limits."""
    is_cut: bool
    q_kvar: float | None
    meter_fault: str | None
    settled_at_s: float


def loop_s(world: World, habits: Iterable[Step]) -> float:
    """How long this plant takes from a write to the last reading that shows it, beyond what a quick one takes."""
    of_the_meter_s, on_the_line_s, of_a_unit_s = 2 * max(0.0, world.poll_s - 1), 0.0, dict[str, float]()
    for step in habits:
        is_a_lag = step.what in ("refreshes-every", "averages-over", "dead-time", "late-read-back")
        seconds = step.amount * is_a_lag
        if step.what == "slow-ramp":
            seconds = 50 / step.amount
        if step.what == "late":  # Units at one address may share a serial line, so they are asked in turn.
            on_the_line_s += _REQUESTS_IN_A_LOOP * step.amount
        elif step.what == "slow-endpoint":
            on_the_line_s += _REQUESTS_IN_A_LOOP * step.amount * min(len(world.units), UNITS_AT_ONE_ENDPOINT)
        elif step.who == METER:
            of_the_meter_s += seconds
        else:
            of_a_unit_s[step.who] = of_a_unit_s.get(step.who, 0) + seconds
    return of_the_meter_s + on_the_line_s + max(of_a_unit_s.values(), default=0)


def settling_s(world: World, habits: Sequence[Step]) -> float:
    """More output must be proven safe by a step down and up again, and each is a trip round the loop."""
    is_noisy = any(step.what == "noise" and step.amount for step in habits)
    return DEADLINE_S + (_LOOPS_TO_SETTLE + _LOOPS_MORE_IF_NOISY * is_noisy) * loop_s(world, habits)


def lasts_s(step: Step) -> float:
    if step.who in ("tiepoint", "bus"):
        return step.amount
    return SUNRISE_S if (step.what, step.amount) == ("night", 0) else 0


def _mends_the_meter(step: Step) -> bool:
    return step.amount == (1 if step.what == "wrong-ratio" else 0)


class Timeline:
    """One world's script, as the stretches in which its demands stay the same."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.settles_s = settling_s(world, [step for step in world.script if not step.at_s])
        self.stretches = self._stretches()
        self._starts = [each.from_s for each in self.stretches]
        self.absences = [
            (step.at_s, step.at_s + step.amount) for step in world.script if step.who in ("tiepoint", "bus")
        ]

    def at(self, at_s: float) -> Stretch:
        return self.stretches[bisect_right(self._starts, at_s) - 1]

    def due_kw(self, at_s: float) -> float:
        """The lowest limit that has stood for a whole deadline, not counting the time in which Tiepoint was away."""
        since_s = self.deadline_began(at_s)
        if since_s < 0:
            return math.inf
        first, last = bisect_right(self._starts, since_s) - 1, bisect_right(self._starts, at_s)
        return max(each.limit_kw for each in self.stretches[first:last])

    def deadline_began(self, at_s: float) -> float:
        since_s = at_s - DEADLINE_S
        for from_s, to_s in reversed(self.absences):
            if from_s < at_s and to_s > since_s:
                since_s -= min(to_s, at_s) - from_s
        return since_s

    def disturbances(self) -> list[float]:
        """The steps that raise the plant's output with no warning."""
        found, load_kw = [], 0.0
        for step in self._world.script:
            is_a_meter_fault = step.who == METER and step.what in METER_FAULTS and not _mends_the_meter(step)
            if step.what in _LOWER_LIMITS or is_a_meter_fault or (step.what == "site-load" and step.amount < load_kw):
                found.append(step.at_s)
            load_kw = step.amount if step.what == "site-load" else load_kw
        return found

    def _stretches(self) -> list[Stretch]:
        world, settles_s = self._world, self.settles_s
        limits_kw = {"contract": world.max_kw if world.can_exceed_its_contract else math.inf}
        stretches = [Stretch(0, world.seconds, limits_kw["contract"], False, None, None, settles_s)]
        for step in world.script:
            last = stretches[-1]
            stretches[-1] = last._replace(to_s=step.at_s)
            settled_at_s = max(last.settled_at_s, step.at_s + lasts_s(step) + settles_s)
            new = last._replace(from_s=step.at_s, settled_at_s=settled_at_s)
            if step.who in PARTIES and step.what in ("limit", "lift"):
                limits_kw[step.who] = step.amount if step.what == "limit" else math.inf
            elif step.what == "cut":
                new = new._replace(is_cut=bool(step.amount))
            elif step.what == "q":
                new = new._replace(q_kvar=step.amount)
            elif step.who == METER and step.what in METER_FAULTS:
                new = new._replace(meter_fault=None if _mends_the_meter(step) else METER_FAULTS[step.what])
            stretches.append(new._replace(limit_kw=0 if new.is_cut else min(limits_kw.values())))
        return stretches
