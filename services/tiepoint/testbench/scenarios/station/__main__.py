"""`make station-scenarios`: runs many seeds on all cores, and prints the failures and the figures."""

import argparse
import gc
import multiprocessing
import sys
from collections import Counter
from typing import NamedTuple

from tiepoint.testbench.scenarios.oracle import Violation
from tiepoint.testbench.scenarios.station.generator import draw, is_a_fault
from tiepoint.testbench.scenarios.station.oracle import Oracle
from tiepoint.testbench.scenarios.station.run import run


class _Outcome(NamedTuple):
    """Of one seed."""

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


def _run_all(seeds: range) -> bool:
    outcomes = []
    gc.freeze()
    gc.set_threshold(50_000)
    with multiprocessing.Pool() as pool:
        for outcome in pool.imap_unordered(_try, seeds):
            outcomes.append(outcome)
            for violation in outcome.violations:
                print(f"seed {outcome.seed}: {violation}", flush=True)
    faults = Counter(f"{step.who}:{step.what}" for seed in seeds for step in draw(seed).script if is_a_fault(step))
    print(f"\n{faults.total()} faults:", ", ".join(f"{name} {count}" for name, count in sorted(faults.items())))
    print(f"\n{sum(not each.violations for each in outcomes)} of {len(outcomes)} seeds hold every invariant")
    for has_faults, truth in sorted({(each.has_faults, each.truth) for each in outcomes}):
        verdicts = Counter(each.verdict for each in outcomes if (each.has_faults, each.truth) == (has_faults, truth))
        counts = ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ("pass", "unproven", "fail"))
        print(f"{'with' if has_faults else 'without'} faults, {truth}: {counts}")
    return not any(each.violations for each in outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tiepoint.testbench.scenarios.station", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one world and its verdict")
    given = parser.parse_args()
    holds = _run_all(range(given.first, given.first + given.count)) if given.show is None else _show(given.show)
    sys.exit(0 if holds else 1)
