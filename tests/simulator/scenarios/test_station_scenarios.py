"""A quick, fixed part of `make station-scenarios`, and stories that are written by hand for the same stage."""

import pytest

from tiepoint.simulator.scenarios.oracle import swings
from tiepoint.simulator.scenarios.station.generator import draw, is_a_fault
from tiepoint.simulator.scenarios.station.oracle import Oracle
from tiepoint.simulator.scenarios.station.run import run
from tiepoint.simulator.scenarios.world import Step, Unit, World
from tiepoint_proto.events import DecisionRecalled, RecordInterrupted


def story(*lines, seconds=110):
    """One inverter that could make 890 kW."""
    done = run(World((Unit(1000),), 1000, tuple(map(Step.parse, lines)), seconds))
    assert Oracle(done).violations() == []
    return done


def p_kw(done, from_s, to_s=1000):
    values = [frame.p_kw for frame in done.frames if from_s <= frame.at_s < to_s]
    return round(min(values), -1), round(max(values), -1)


@pytest.mark.parametrize("seed", range(20))
def test_every_invariant_holds(seed):
    assert Oracle(run(draw(seed))).violations() == [], draw(seed)


def test_the_seeds_have_ten_thousand_faults_and_the_same_seed_gives_the_same_run():
    assert sum(is_a_fault(step) for seed in range(2000) for step in draw(seed).script) >= 10_000
    assert run(draw(1)).frames == run(draw(1)).frames


@pytest.mark.parametrize(
    ("lines", "breach", "verdict"),
    [
        (["10 operator:limit=300"], False, "pass"),
        (["10 operator:limit=300", "60 inverter-1:ignores-limit"], True, "fail"),
        (["10 operator:q=300", "60 plant:gives-no-q"], True, "fail"),
        (["10 operator:lfsm", "12 inverter-1:ignores-limit", "50 grid:frequency=51"], True, "fail"),
        (["10 operator:lfsm", "50 grid:frequency=51"], False, "pass"),
    ],
)
def test_the_oracle_and_the_audit_both_tell_a_plant_that_complies_from_one_that_does_not(lines, breach, verdict):
    oracle = Oracle(done := story(*lines))
    assert (bool(oracle.breach), oracle.complied, done.audit.verdict) == (breach, not breach, verdict)


@pytest.mark.parametrize("others", [[], ["25 audit:restart=60"]])
@pytest.mark.parametrize("lost_s", [25, 1000])
def test_a_log_that_loses_its_end_lifts_no_limit_and_the_grid_operator_can_still_lift_it(lost_s, others):
    done = story(
        "10 operator:limit=600", "30 operator:limit=300", *others, f"50 bus:loses={lost_s}", "70 operator:lift"
    )
    assert (p_kw(done, 35, 70)[1], p_kw(done, 80), done.audit.verdict) == (300, (890, 890), "unproven")
    assert [each.event.why for each in done.log if isinstance(each.event, RecordInterrupted)] == ["log_lost"]


def test_a_limit_that_was_lifted_in_the_lost_end_stays_lifted():
    assert p_kw(story("10 operator:limit=300", "30 operator:lift", "50 bus:loses=25"), 60) == (890, 890)


def test_a_lost_command_that_no_decision_had_taken_in_is_recalled_by_the_database():
    done = story("20 arbiter:restart=8", "22 operator:limit=300", "25 bus:loses=5")
    assert p_kw(done, 40)[1] == 300
    assert [each.event.witness for each in done.log if isinstance(each.event, DecisionRecalled)] == ["the database"]


@pytest.mark.parametrize("party", ["operator", "trader"])
def test_without_the_database_it_is_recalled_by_the_service_that_confirmed_it(party):
    done = story("20 arbiter:restart=8", "20 audit:restart=8", f"22 {party}:limit=300", "25 bus:loses=5")
    assert p_kw(done, 40)[1] == 300


def test_a_trip_is_not_repeated_when_the_log_loses_its_pulse():
    assert len(story("20 operator:trip", "20.001 devices:partition=1", "22.5 bus:loses=2").pulses) == 1


def test_nor_by_another_replica_that_knows_nothing_of_the_pulse():
    assert len(run(draw(376)).pulses) == 1


@pytest.mark.parametrize(("new_kw", "meanwhile_kw"), [(200, 200), (800, 500)])
def test_while_a_replica_is_cut_off_the_lower_target_wins_and_afterwards_the_new_one(new_kw, meanwhile_kw):
    commands = "10 operator:limit=500", "10 operator:q=300", "30 devices:replaced=50", f"40 operator:limit={new_kw}"
    done = story(*commands, "40 operator:q=-300")
    assert (p_kw(done, 50, 80)[1], p_kw(done, 100)[1]) == (meanwhile_kw, new_kw)
    assert swings([frame.q_kvar for frame in done.frames if 35 < frame.at_s < 80], 50) <= 3


def test_a_write_that_the_successor_overwrote_at_once_is_handed_over_too():
    assert Oracle(run(draw(1192))).violations() == []


def test_measurements_that_overtake_samples_after_a_stall_still_count_for_their_command():
    assert run(draw(397)).audit.verdict == "pass"
