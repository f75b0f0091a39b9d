"""A quick, fixed part of `make scenarios`, and the scenarios' own workings."""

from collections import Counter

import pytest

from tiepoint.simulator.faults import FAULTS
from tiepoint.simulator.scenarios.generator import SHORTEST_S, draw
from tiepoint.simulator.scenarios.oracle import Oracle, swings
from tiepoint.simulator.scenarios.run import run
from tiepoint.simulator.scenarios.shrink import shrunk
from tiepoint.simulator.scenarios.world import Step, Unit, World

QUICK = [seed for seed in range(40) if len(draw(seed).units) <= 6]
NOT_DRAWN = {"asleep", "swapped-words", "flash", "one-connection", "deaf-after-connect", "hangs-up-if-idle"}
"""tests/devices/test_faults.py has these, on real sockets."""


def world(*lines, seconds=150):
    return World((Unit(1200), Unit(800)), 2000, tuple(map(Step.parse, lines)), seconds)


@pytest.mark.parametrize("seed", QUICK)
def test_every_invariant_holds(seed):
    assert Oracle(run(draw(seed))).violations() == [], draw(seed)


def test_the_same_seed_gives_the_same_run_event_for_event():
    restarting = next(each for each in map(draw, QUICK) if any(step.who == "tiepoint" for step in each.script))
    first, second = run(restarting), run(draw(restarting.seed))
    assert first.truth.frames == second.truth.frames
    assert [(each.mono, type(each.event)) for each in first.record] == [
        (each.mono, type(each.event)) for each in second.record
    ]


def test_every_fault_is_drawn_often_and_every_world_lasts_five_minutes():
    worlds = [draw(seed) for seed in range(2000)]
    drawn = Counter(what for each in worlds for what in {step.what for step in each.script})
    assert {name: drawn[name] for name in FAULTS if drawn[name] < 40}.keys() == NOT_DRAWN
    assert min(each.seconds for each in worlds) >= SHORTEST_S
    assert {1, 100} <= {len(each.units) for each in worlds}


def test_a_failing_world_is_shrunk_to_what_makes_it_fail():
    """No controller can take an inverter down by more than its ramp."""
    failing = world(
        "0 meter:noise=0.1", "0 inverter-1:slow-ramp=0.2", "5 operator:limit=100", "9 operator:q=5", seconds=80
    )
    (violation,) = Oracle(run(failing)).violations()
    least = shrunk(failing, violation.invariant)
    assert violation.invariant == "a: under the limit"
    assert (len(least.units), list(map(str, least.script))) == (
        1,
        ["0 inverter-1:slow-ramp=0.2", "5 operator:limit=100"],
    )


@pytest.mark.parametrize(
    ("values", "count"), [([0, 1, 0, 1], 0), ([0, 3, 6, 9], 1), ([9, 0, 9], 2), ([0, 9, 8, 9, 0, 9, 0], 4)]
)
def test_swings_are_legs_beyond_a_size(values, count):
    assert swings(values, least=2) == count
