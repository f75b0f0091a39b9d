"""`make station-scenarios`: runs many seeds on all cores, and prints the failures and the figures."""

from collections import Counter
from typing import NamedTuple

from tiepoint.simulator.scenarios.oracle import Violation
from tiepoint.simulator.scenarios.seeds import main
from tiepoint.simulator.scenarios.station.generator import draw, is_a_fault
from tiepoint.simulator.scenarios.station.oracle import Oracle
from tiepoint.simulator.scenarios.station.run import run


class _Outcome(NamedTuple):
    """What came of one seed."""

    seed: int
    violations: list[Violation]
    has_faults: bool
    truth: str
    verdict: str


def _try(seed: int) -> _Outcome:
    try:
        oracle = Oracle(done := run(draw(seed)))
    except Exception as error:
        error.add_note(f"in seed {seed}")
        raise
    truth = "broke a demand" if oracle.breach else "complied" if oracle.complied else "too near to tell"
    return _Outcome(seed, oracle.violations(), oracle.faults > 0, truth, done.audit.verdict)


def _show(seed: int) -> bool:
    done = run(draw(seed))
    violations = Oracle(done).violations()
    print(done.world, f"verdict: {done.audit.verdict}", *done.audit.reasons, *violations, sep="\n")
    return not violations


def _summarise(outcomes: list[_Outcome]) -> None:
    steps = (step for each in outcomes for step in draw(each.seed).script)
    faults = Counter(f"{step.who}:{step.what}" for step in steps if is_a_fault(step))
    print(f"{faults.total()} faults:", ", ".join(f"{name} {count}" for name, count in sorted(faults.items())))
    for has_faults, truth in sorted({(each.has_faults, each.truth) for each in outcomes}):
        verdicts = Counter(each.verdict for each in outcomes if (each.has_faults, each.truth) == (has_faults, truth))
        counts = ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ("pass", "unproven", "fail"))
        print(f"{'with' if has_faults else 'without'} faults, {truth}: {counts}")


if __name__ == "__main__":
    main(__package__, _try, _show, _summarise)
