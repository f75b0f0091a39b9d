"""The command line that both kinds of scenario share, and the running of many seeds on all cores."""

import argparse
import gc
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from tiepoint.simulator.scenarios.oracle import Violation


class Outcome(Protocol):
    """What came of one seed."""

    @property
    def seed(self) -> int: ...
    @property
    def violations(self) -> Sequence[Violation]: ...


T = TypeVar("T", bound=Outcome)


def main(
    module: str, attempt: Callable[[int], T], show: Callable[[int], bool], summarise: Callable[[list[T]], None]
) -> None:
    """Exits with 1 if any seed breaks an invariant."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description="Runs generated scenarios.")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one world, and what came of it")
    given = parser.parse_args()
    if given.show is not None:
        sys.exit(0 if show(given.show) else 1)
    outcomes = _run_all(attempt, range(given.first, given.first + given.count))
    held = sum(not each.violations for each in outcomes)
    print(f"\n{held} of {len(outcomes)} seeds hold every invariant")
    summarise(outcomes)
    sys.exit(0 if held == len(outcomes) else 1)


def _run_all(attempt: Callable[[int], T], seeds: range) -> list[T]:
    outcomes = []
    gc.freeze()
    gc.set_threshold(50_000)
    with multiprocessing.Pool() as pool:
        for outcome in pool.imap_unordered(attempt, seeds):
            outcomes.append(outcome)
            for violation in outcome.violations:
                print(f"seed {outcome.seed}: {violation}", flush=True)
    return outcomes
