"""`make grid-code-scenarios`: runs many seeds on all cores, and prints the failures and the figures."""

from collections import Counter
from typing import NamedTuple

from tiepoint.simulator.scenarios.grid_codes.generator import draw
from tiepoint.simulator.scenarios.grid_codes.oracle import is_plainly_off, violations
from tiepoint.simulator.scenarios.grid_codes.run import run
from tiepoint.simulator.scenarios.oracle import Violation
from tiepoint.simulator.scenarios.seeds import main


class _Outcome(NamedTuple):
    """What came of one seed."""

    seed: int
    violations: list[Violation]
    truth: str
    verdict: str


def _try(seed: int) -> _Outcome:
    try:
        done = run(draw(seed))
    except Exception as error:
        error.add_note(f"in seed {seed}")
        raise
    truth = "obeyed" if done.world.obeys else "plainly disobeyed" if is_plainly_off(done) else "too near to tell"
    return _Outcome(seed, violations(done), truth, done.audit.verdict)


def _show(seed: int) -> bool:
    done = run(draw(seed))
    found = violations(done)
    print(done.world, f"verdict: {done.audit.verdict}", *done.audit.reasons, *found, sep="\n")
    return not found


def _summarise(outcomes: list[_Outcome]) -> None:
    worlds = [draw(each.seed) for each in outcomes]
    for drawn in Counter(each.function for each in worlds), Counter[str](each.plant.source for each in worlds):
        print(", ".join(f"{name}: {count}" for name, count in sorted(drawn.items())))
    for truth in sorted({each.truth for each in outcomes}):
        verdicts = Counter(each.verdict for each in outcomes if each.truth == truth)
        print(f"{truth}:", ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ("pass", "unproven", "fail")))


if __name__ == "__main__":
    main(__package__, _try, _show, _summarise)
