"""`make scenarios`: runs many seeds on all cores, and prints the failures and the figures."""

import time
from collections import Counter
from statistics import median
from typing import NamedTuple

from tiepoint.simulator.scenarios.generator import draw
from tiepoint.simulator.scenarios.oracle import Figures, Oracle, Violation
from tiepoint.simulator.scenarios.run import run
from tiepoint.simulator.scenarios.seeds import main
from tiepoint.simulator.scenarios.shrink import shrunk
from tiepoint.simulator.scenarios.world import World

_SMALL = 3
"""Units."""


class _Outcome(NamedTuple):
    """What came of one seed."""

    seed: int
    world: World
    violations: list[Violation]
    figures: Figures
    took_s: float


def _try(seed: int) -> _Outcome:
    world, started = draw(seed), time.process_time()
    try:
        oracle = Oracle(run(world))
    except Exception as error:
        error.add_note(f"in seed {seed}")
        raise
    return _Outcome(seed, world, oracle.violations(), oracle.figures(), time.process_time() - started)


def _show(seed: int) -> bool:
    outcome = _try(seed)
    print(outcome.world, *outcome.violations, sep="\n")
    if outcome.violations:
        print("\nThe least of it that still fails:", shrunk(outcome.world, outcome.violations[0].invariant), sep="\n")
    return not outcome.violations


def _summarise(outcomes: list[_Outcome]) -> None:
    drawn = Counter(name for each in outcomes for name in _names(each.world))
    print("in how many worlds:", ", ".join(f"{name} {count}" for name, count in sorted(drawn.items())))
    total = Figures(*map(sum, zip(*(each.figures for each in outcomes), strict=True)))
    slowest = max(outcomes, key=lambda each: each.figures.slowest_s)
    speeds = [each.world.seconds / each.took_s for each in outcomes if len(each.world.units) <= _SMALL]
    print(f"simulated: {sum(each.world.seconds for each in outcomes) / 3600:.1f} h")
    print(f"energy above the limits that were due: {total.excess_s / (total.limited_s or 1):.3%} of what they allowed")
    print(f"delivered once settled: {total.delivered_s / (total.allowed_s or 1):.2%} of what the limits allowed")
    print(f"under a steady sky, with no unit silent: {total.plainly_delivered_s / (total.plainly_allowed_s or 1):.2%}")
    print(f"longest above a limit: {slowest.figures.slowest_s:.1f} s, in seed {slowest.world.seed}")
    print(f"median of each run's longest: {median(each.figures.slowest_s for each in outcomes):.1f} s")
    if speeds:
        print(f"with up to {_SMALL} inverters: {median(speeds):.0f} times real time, and at least {min(speeds):.0f}")


def _names(world: World) -> set[str]:
    steps = {f"{step.who.partition('-')[0]}:{step.what}" for step in world.script}
    return steps | {unit.model for unit in world.units} | ({"contract"} if world.can_exceed_its_contract else set())


if __name__ == "__main__":
    main(__package__, _try, _show, _summarise)
