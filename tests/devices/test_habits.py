"""Inverters that lag, round, refuse or forget, one habit at a time."""

import pytest
from msgspec.structs import replace

from tests.devices.story import Story
from tiepoint.simulator.scenarios.generator import draw
from tiepoint.simulator.scenarios.oracle import Oracle
from tiepoint.simulator.scenarios.run import run
from tiepoint.simulator.scenarios.world import IN_FLASH, NOT_READ_BACK, Unit, World
from tiepoint_proto.events import CustodyChanged, TargetDecided

HABITS = [
    "dead-time=8",
    "slow-ramp=4",
    "refreshes-every=10",
    "late-read-back=1",
    "late-read-back=8",
    "no-read-back",
    "unreadable-controls",
    "floor=10",
    "refuses-under=10",
    "makes-at-least=10",
    "rounds-to=1",
    "rests-at=95",
    "rests-at=105",
    "percent-base=90",
    "percent-base=120",
    "ignores-enable",
    "only-function-6",
    "reverts=20",
    "standby-under-1-percent",
]


def outside_limits(story):
    return {each.outside for _, event in story.events(CustodyChanged) for each in event.inverters.values()} - {None}


@pytest.mark.parametrize("habit", HABITS)
def test_a_limit_is_met_a_deep_one_is_not_taken_for_anothers_and_a_release_releases(habit):
    lines = "5 operator:limit=600", "100 operator:limit=60", "140 operator:lift"
    story = Story(f"0 both:{habit}", *lines, seconds=200)
    assert story.p_kw(45, 100)[1] <= 601
    assert story.rests_at(600, 65, 100)
    assert story.p_kw(135, 140)[1] <= (201 if habit.endswith("=10") and "refresh" not in habit else 61)
    assert story.p_kw(180)[0] > 1780
    assert (outside_limits(story), story.violations) == (set(), [])


@pytest.mark.parametrize("after_s", [0.003, 0.007, 0.012, 0.5, 3])
@pytest.mark.parametrize("habit", ["late-read-back=5", "floor=10", "rounds-to=5"])
def test_a_restart_in_the_middle_of_a_write_leaves_no_outside_limit(habit, after_s):
    lines = "5 operator:limit=130", f"{5 + after_s} tiepoint:restart=0.5", "30 operator:lift"
    story = Story(f"0 both:{habit}", *lines, seconds=50)
    assert (outside_limits(story), story.p_kw(45)[0] > 1780) == (set(), True)


@pytest.mark.parametrize("habit", ["late-read-back=3", "floor=10", "rounds-to=1"])
def test_a_real_outside_limit_is_found_all_the_same_and_comes_back_after_ours(habit):
    lines = "5 inverter-1:outside-limit=40", "20 operator:limit=100", "50 operator:lift"
    story = Story(f"0 both:{habit}", *lines, seconds=80)
    assert (outside_limits(story), story.violations) == ({40}, [])
    assert story.run.truth.units["inverter-1"].device.inverter.limit_percent == 40


@pytest.mark.parametrize("away", ["stopped", "night"])
@pytest.mark.parametrize("blank", [0, 1])
def test_a_unit_that_is_away_costs_the_other_its_share_for_seconds_only(away, blank):
    lines = "5 operator:limit=600", f"40 inverter-2:{away}", f"80 inverter-2:{away}=0"
    story = Story(f"0 both:blank-while-stopped={blank}", *lines, seconds=190)
    assert story.rests_at(600, 55, 80)
    assert story.p_kw(10)[1] <= 601
    assert story.rests_at(600, from_s=170)


def test_all_ones_is_not_taken_for_the_scale_factor_of_the_limit():
    story = Story("4 inverter-1:all-ones", "7 operator:limit=600", "10 inverter-1:all-ones=0", seconds=60)
    assert (story.rests_at(600, from_s=40), outside_limits(story)) == (True, set())


def test_a_cloud_that_comes_with_a_cut_does_not_pass_for_a_short_delay():
    lines = "0 both:dead-time=8", "0 both:rests-at=95", "20 inverter-1:sun=60", "20.2 operator:limit=440"
    assert Story(*lines, seconds=170).rests_at(440, from_s=130)


def test_a_cloud_does_not_clear_an_inverter_that_ignores_its_limit():
    lines = "0 inverter-2:ignores-limit", "5 operator:limit=1200", "60 inverter-2:sun=47", "110 inverter-2:sun=90"
    assert Story(*lines).p_kw(50)[1] <= 1201


def test_hidden_rounding_is_not_taken_for_a_floor():
    habits = "0 both:no-read-back", "0 both:rounds-to=1", "0 both:rests-at=105"
    assert Story(*habits, "5 operator:limit=311", seconds=200).rests_at(311, from_s=90, below_kw=35)


@pytest.mark.parametrize("habit", ["rests-at=100", "rests-at=95", "percent-base=110"])
def test_a_rounding_that_no_register_shows_is_learnt_and_whole_steps_are_written(habit):
    habits = "0 both:no-read-back", "0 both:rounds-to=1", f"0 both:{habit}", "0 meter:site-load=100"
    story = Story(*habits, "5 operator:limit=173", seconds=110)
    assert story.rests_at(173, from_s=80, below_kw=20)
    last_hundredths = next(value for _, _, (value,) in reversed(story.writes()) if value > 1)
    assert last_hundredths % 100 == 0


def test_all_ones_is_not_taken_for_a_scale_factor_that_is_read_alone():
    lines = "10.6 inverter-1:all-ones", "10.601 operator:limit=600", "10.7 inverter-1:all-ones=0"
    assert Story("0 inverter-1:unreadable-controls", *lines, seconds=60, units=(Unit(2000),)).rests_at(600, from_s=40)


def test_a_q_that_only_seems_to_have_outlived_a_restart_is_written_again():
    lines = "0 meter:noise=0", "2 operator:q=300", "60 inverter-1:restart-keeping-registers"
    story = Story(*lines, seconds=100, units=(Unit(2000),))
    assert story.frames(99)[0].q_kvar == pytest.approx(300, abs=10)


def test_an_inverter_that_ignores_a_shallow_cut_is_made_room_for_within_the_deadline():
    story = Story("0 inverter-2:sun=30", "0 inverter-1:ignores-limit", "5 operator:limit=1230", seconds=80)
    assert story.p_kw(65)[1] <= 1231


def test_limits_in_flash_are_held_with_a_few_writes():
    story = Story("5 operator:limit=600", "40 inverter-2:sun=10", units=(Unit(1000, IN_FLASH),) * 2)
    assert (story.rests_at(600, from_s=100), len(story.writes()) <= 6) == (True, True)


def test_a_timer_that_the_device_does_not_tell_of_is_learnt_from_two_losses():
    story = Story("0 both:reverts-silently=30", "5 operator:limit=600", seconds=250)
    assert story.rests_at(600, from_s=80)


def test_the_contract_holds_with_no_command_and_stands_in_the_record():
    story = Story("60 operator:limit=600", "90 operator:lift", max_kw=1500)
    assert story.rests_at(1500, 30, 60)
    assert story.p_kw(8)[1] <= 1501
    assert story.events(TargetDecided)[-1][1].target.limit_kw == 1500
    assert story.violations == []


def test_a_plant_that_cannot_exceed_its_contract_gets_no_write_for_it():
    assert Story(seconds=60).writes() == []


def test_a_hundred_like_inverters_behind_slow_endpoints_are_limited_soon_after_a_start():
    slow = [f"0 inverter-{number}:slow-endpoint=0.05" for number in (1, 26, 51, 76)]
    story = Story(*slow, "0.1 operator:limit=600", seconds=20, units=(Unit(20),) * 100)
    assert story.p_kw(15)[1] <= 601


def test_a_generator_that_runs_in_steps_gets_its_step_when_the_budget_only_just_has_room_for_it():
    units = Unit(800), Unit(800), Unit(400, steps_percent=(0, 50, 75, 100))
    for seed in range(6):
        assert Story("2 operator:limit=1000", seconds=60, units=units, losses=0.015, seed=seed).rests_at(
            1000, from_s=40
        )


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10496, id="a delay that a rewrite made too short teaches no gain"),
        pytest.param(10470, id="a unit whose 100 % is less than its rating goes without a cap"),
        pytest.param(10328, id="a wrong ratio is named by the second test"),
        pytest.param(2145, id="a unit that is silent at a restart keeps its rating"),
        pytest.param(2471, id="a unit that ignores its cap under clouds is not taken for a high gain"),
        pytest.param(2500, id="a floor that is no multiple of the step is no outside limit"),
        pytest.param(2946, id="a cloud that stops just at the cap undoes no gain"),
        pytest.param(3226, id="Q does not hunt on a meter that is suspected of twice its ratio"),
        pytest.param(3228, id="a wild reading does not time the meter"),
        pytest.param(3550, id="a hidden rounding does not leave a share with a stopped unit"),
        pytest.param(759, id="a stale value that flickers is not taken for a quick one"),
        pytest.param(862, id="a unit is not probed below its floor"),
        pytest.param(1191, id="a register that never shows a limit shows no rounding"),
        pytest.param(3473, id="a cap that has not read back teaches no gain, and flash gets the step that fits"),
        pytest.param(5180, id="a unit that ignores its limit is not asked to make a test's step"),
        pytest.param(7858, id="a rise is not rounded up past the limit by a step that had not shown"),
        pytest.param(8416, id="a meter that is mended during a cut is tested"),
        pytest.param(8843, id="a meter that is mended while it reads near zero is trusted again"),
        pytest.param(9505, id="a gain is taken against the floor and not against a cap below it"),
        pytest.param(16828, id="a reversed meter does not wear out the flash"),
        pytest.param(16890, id="Q does not hunt after small changes of its own"),
        pytest.param(30041, id="a frozen meter that comes back at the same level is tested"),
        pytest.param(30163, id="a meter that is slower than it first seemed is not called frozen"),
        pytest.param(200004, id="a rise of the allowance is not taken back before a slow meter can show it"),
        pytest.param(200110, id="a meter that was mended during a move is tested after it"),
        pytest.param(200122, id="the test for a sign of life takes the step of one coarse unit only"),
        pytest.param(200255, id="an allowance that has fallen keeps no room for noise"),
        pytest.param(
            200442,
            id="a slow unit's high gain is found in time after a first rise from zero",
            marks=pytest.mark.xfail(strict=True, reason="it takes 62 s; docs/figures.md lists it"),
        ),
        pytest.param(210179, id="a battery does not absorb what no cap can give"),
        pytest.param(210187, id="a write that a unit took as it fell silent is still ours when it is back"),
        pytest.param(210351, id="Q does not hunt on twice the ratio before that is suspected"),
        pytest.param(210620, id="a restart keeps a high gain"),
        pytest.param(210658, id="a small fall after a cut is not put down to the old weather"),
        pytest.param(210741, id="a coarse unit with a low gain is neither probed to zero nor tossed between two steps"),
        pytest.param(210907, id="a frozen meter is found beside a silent unit"),
        pytest.param(211395, id="a reversed meter that is mended in the move that convicts it is tested again"),
        pytest.param(220005, id="a floor that is just at the cap does not prove a gain of 1"),
        pytest.param(220261, id="a unit that rounds to the nearest has not made a lower outside limit of ours"),
        pytest.param(220328, id="a slope that looks wrong on a noisy meter is tested further"),
        pytest.param(220612, id="a test ends although a unit that came back has raised the output"),
        pytest.param(220615, id="the allowance does not come down a staircase behind a slow meter"),
        pytest.param(221797, id="a dip between two readings of a slow meter does not make it frozen"),
        pytest.param(221831, id="a unit that heeds its limit again is not given a floor on its way down"),
        pytest.param(221934, id="a unit that restarts while its models are read is not taken to have no controls"),
        pytest.param(230927, id="a limit that a restart has lost is written again beyond the budget"),
        pytest.param(231474, id="a rise that a stale unit has yet to report does not vouch for a low ratio"),
        pytest.param(212012, id="our limit is written again at once over a higher one from outside"),
        pytest.param(212080, id="a step test caps a unit whose 100 % is less than its rating"),
        pytest.param(3556, id="a poll that a cut overtakes still shows an outside limit"),
    ],
)
def test_a_world_that_once_failed(seed):
    assert Oracle(run(draw(seed))).violations() == []


def test_a_unit_that_is_above_every_cap_is_given_no_higher_one():
    class WithOneReadAPoll(World):
        """The timing in which this once went wrong."""

        def station(self):
            station = super().station()
            model = station.models[NOT_READ_BACK]
            terse = replace(model, signals={"active_power": model.signals["active_power"]})
            return replace(station, models=station.models | {NOT_READ_BACK: terse})

    assert Oracle(run(WithOneReadAPoll(*draw(200442)))).violations() == []


def test_a_limit_is_renewed_in_time_on_a_line_where_a_round_of_polls_takes_longer_than_it_lasts():
    late = [f"0 inverter-{number}:late=0.8" for number in range(1, 8)]
    lines = *late, "0 inverter-1:reverts=20", "0 inverter-2:reverts=20", "5 operator:limit=600"
    assert Story(*lines, seconds=250, units=(Unit(250),) * 8).p_kw(100)[1] <= 601


def test_a_limit_is_renewed_while_the_revert_time_reads_as_all_ones():
    story = Story("0 both:reverts=20", "5 operator:limit=600", "30 inverter-2:all-ones", seconds=120)
    assert story.p_kw(20)[1] <= 601
