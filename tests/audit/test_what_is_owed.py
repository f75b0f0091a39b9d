"""Every reading is held against what was in force, and no plant is convicted by what it could not help."""

import random

import pytest

from tests.audit.story import START, Story
from tests.audit.test_judge import outcomes
from tests.audit.test_standing_limits import shown_everywhere
from tests.audit.test_stored import after
from tests.audit.test_stored import audit as from_the_database
from tiepoint_proto import events
from tiepoint_proto.vocabulary import OPERATOR, Command, Control


def holds_q(story, kvar):
    for control, value in (Control.REACTIVE_MODE, 1), (Control.Q_ON, 1), (Control.Q_KVAR, kvar):
        story.command(control, value)


def trips(story):
    request = story.post(events.TripRequested(story.now, 1), story.command(Control.OPEN_BREAKER, 1))
    story.post(events.TripPulsed(1, "started"), request)


def loses(story, *devices):
    story.post(events.Sampled({"active_power": 0, "reactive_power": 0, "reactive_range": 0, "device_unreachable": 1}))
    for name in devices:
        story.post(events.DeviceChanged(name, "no answer", dict.fromkeys(devices, "no answer")))


# Active power


@pytest.mark.parametrize(("kw", "verdict"), [(1782, "fail"), (450, "pass")])
async def test_a_limit_that_is_handed_from_party_to_party_keeps_its_first_deadline(story, kw, verdict):
    for taker, giver in [(OPERATOR, "owner"), ("trader", OPERATOR), ("owner", "trader")] * 2:
        story.limit(500, taker)
        story.limit(None, giver)
        story.meter(kw, 20)
    audit = await story.audit()
    assert audit.verdict == verdict
    assert [round((each.start - START).total_seconds()) for each in audit.breaches] == [70] * (verdict == "fail")


async def test_a_nudged_limit_keeps_its_deadline_for_as_much_as_stayed_the_same(story):
    for kw in 500, 510, 490, 505:
        story.limit(kw)
        story.meter(1800, 20)
    assert [each.limit_kw for each in (await story.audit()).breaches] == [510]


async def test_a_limit_that_is_lifted_for_a_moment_has_a_new_deadline(story):
    for kw in 500, None, 500:
        story.limit(kw)
        story.meter(1800, 40)
    assert (await story.audit()).verdict == "pass"


async def test_a_cloud_that_passes_before_the_deadline_binds_nobody(story):
    story.limit(1000)
    story.meter(lambda second: 600 if second < 15 else 1500 if second < 25 else 995, 90)
    assert (await story.audit()).verdict == "pass"


async def test_a_short_gap_across_the_deadline_convicts_nobody(story):
    story.limit(1000)
    story.meter(1500, 58)
    story.wait(3)
    story.meter(1000, 30)
    audit = await story.audit()
    assert (audit.verdict, outcomes(audit)) == ("unproven", ["unproven"])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("true_kw", "noise_kw", "verdict"), [(1000, 28, "pass"), (1030, 20, "fail"), (990, 90, "fail")]
)
async def test_noise_within_the_meters_class_is_no_breach_and_hides_none(story, seed, true_kw, noise_kw, verdict):
    chance = random.Random(seed)
    story.limit(1000)
    story.meter(lambda _: true_kw + chance.uniform(-noise_kw, noise_kw), 600)
    assert (await story.audit()).verdict == verdict


@pytest.mark.parametrize(
    ("seconds", "units_kw", "verdict"),
    [(1, 1010, "unproven"), (1, 3000, "fail"), (10, 1010, "unproven"), (13, 1010, "fail")],
)
async def test_a_brief_jump_convicts_only_if_the_units_bear_it_out(story, seconds, units_kw, verdict):
    story.limit(1000)
    story.meter(1000, 70, gross_power=1010)
    story.meter(3000, seconds, gross_power=units_kw)
    story.meter(1000, 10, gross_power=1010)
    assert (await story.audit()).verdict == verdict


async def test_a_meter_that_froze_above_the_limit_convicts_nobody_once_it_is_found_out(story):
    story.limit(600)
    story.meter(1800, 70, gross_power=598)
    story.distrusted_meter(30, "frozen")
    audit = await story.audit()
    assert (audit.verdict, audit.breaches, outcomes(audit)) == ("unproven", [], ["unproven"])


@pytest.mark.parametrize(
    ("kw", "withdrawn", "verdict"), [(1800, False, "fail"), (400, False, "pass"), (1800, True, "pass")]
)
async def test_a_scheduled_limit_is_owed_though_it_was_never_handed_in(story, db, kw, withdrawn, verdict):
    command = Command("trader", Control.LIMIT_KW, 400, "night", until=after(1200))
    entry = events.Scheduled(command, after(1000), "trader")
    story.post(events.ScheduleChanged("added", entry, "trader", (entry,)))
    if withdrawn:
        story.post(events.ScheduleChanged("withdrawn", entry, "trader", ()))
    story.meter(lambda second: kw if 1000 < second < 1190 else 1800, 1300)
    assert (await story.audit()).verdict == verdict
    await story.store(db)
    assert (await from_the_database(db, after(1100))).verdict == verdict


# Reactive power


async def test_q_is_owed_for_as_long_as_it_is_in_force(story, capsys):
    holds_q(story, -600)
    story.meter(1800, 100, reactive_power=-600)
    story.meter(1800, 20, reactive_power=0)
    audit = await story.audit()
    (run,) = audit.deviations
    assert (audit.verdict, outcomes(audit)[-1]) == ("fail", "met")
    assert (run.quantity, run.owed, run.found, run.seconds, run.clause) == (
        "reactive_power",
        -560,
        0,
        19,
        "2.5.7, 2.5.8",
    )
    assert all("-560 kvar would just have met" in text for text in await shown_everywhere(story, capsys))


@pytest.mark.parametrize(("outside_s", "times", "verdict"), [(3, 1, "pass"), (3, 3, "fail")])
async def test_a_short_disturbance_of_q_passes_but_not_one_after_another(story, outside_s, times, verdict):
    holds_q(story, -600)
    story.meter(1800, 100, reactive_power=-600)
    for _ in range(times):
        story.meter(1800, outside_s, reactive_power=0)
        story.meter(1800, 1, reactive_power=-600)
    assert (await story.audit()).verdict == verdict


async def test_a_period_that_ends_in_such_a_disturbance_is_no_pass(story):
    holds_q(story, -600)
    story.meter(1800, 100, reactive_power=-600)
    story.meter(1800, 3, reactive_power=0)
    assert (await story.audit()).verdict == "unproven"


@pytest.mark.parametrize(("kvar", "verdict"), [(0, "fail"), (-600, "pass")])
async def test_a_nudged_q_keeps_its_deadline(story, kvar, verdict):
    holds_q(story, -600)
    for nudge in range(8):
        story.meter(1800, 10, reactive_power=kvar)
        story.command(Control.Q_KVAR, -601 - nudge)
    assert (await story.audit()).verdict == verdict


@pytest.mark.parametrize(("lag_s", "verdict"), [(30, "pass"), (90, "fail")])
async def test_cos_phi_has_its_deadline_for_each_change_of_p(story, lag_s, verdict):
    story.command(Control.REACTIVE_MODE, 2)
    story.command(Control.COS_PHI, 0.9)
    story.meter(1800, 100, reactive_power=872)
    story.meter(600, lag_s, reactive_power=872)
    story.meter(600, 30, reactive_power=291)
    assert (await story.audit()).verdict == verdict


@pytest.mark.parametrize(("kvar", "verdict"), [(120, "pass"), (-60, "pass"), (600, "fail"), (None, "unproven")])
async def test_during_a_full_cut_only_the_cables_may_give_q_and_a_missing_one_is_not_zero(story, kvar, verdict):
    story.command(Control.FULL_CUT, 1)
    story.meter(0, 70)
    story.meter(0, 20, reactive_power=kvar)
    assert (await story.audit()).verdict == verdict


@pytest.mark.parametrize(
    ("lost", "verdict"), [(("inverter-1", "inverter-2"), "fail"), (("cabinet",), "pass"), ((), "pass")]
)
async def test_units_that_sleep_owe_no_q_and_those_that_cannot_be_reached_do(story, lost, verdict):
    holds_q(story, -600)
    story.meter(1800, 70, reactive_power=-600, reactive_range=1200)
    if lost:
        loses(story, *lost)
    story.meter(0, 30, reactive_range=0, device_unreachable=int(bool(lost)))
    assert (await story.audit()).verdict == verdict


@pytest.mark.parametrize("contacts", [{"breaker_open": 1}, {}])
async def test_no_q_is_owed_after_the_grid_operators_own_trip_until_a_deadline_after_the_closing(story, contacts):
    trips(story)
    story.meter(0, 30, **contacts)
    holds_q(story, -600)
    story.meter(0, 100, **contacts)
    story.meter(900, 50, breaker_open=0)
    audit = await story.audit()
    assert (audit.deviations, outcomes(audit)[-1]) == ([], "superseded")
    story.meter(900, 30, breaker_open=0)
    assert (await story.audit()).verdict == "fail"


# Frequency response


@pytest.mark.parametrize(
    ("hz", "kw", "verdict"),
    [(50.7, 1400, "pass"), (50.7, 1500, "fail"), (50.1, 1800, "pass"), (None, 1800, "unproven")],
)
async def test_at_a_high_frequency_the_plant_must_come_down_along_its_droop(story, hz, kw, verdict):
    story.command(Control.LFSM_O_ON, 1)
    story.meter(1800, 70, frequency=50)
    story.meter(1800, 20, frequency=hz)
    story.meter(kw, 60, frequency=hz)
    story.meter(1800, 20, frequency=50)
    audit = await story.audit()
    assert (audit.verdict, [each.clause for each in audit.deviations]) == (verdict, ["2.6"] * (verdict == "fail"))


@pytest.mark.parametrize(("kw", "verdict"), [(1800, "pass"), (1600, "unproven")])
async def test_a_reserve_that_is_not_given_at_a_low_frequency_is_no_pass(kw, verdict):
    story = Story(frequency={"reserve_percent": 10})
    story.command(Control.LFSM_U_ON, 1)
    story.meter(1600, 70, frequency=50, available_power=1800)
    story.meter(kw, 60, frequency=49.4, available_power=1800)
    assert (await story.audit()).verdict == verdict


# The breaker


@pytest.mark.parametrize(
    ("kw", "seconds", "outcome"), [(1800, 14, "unproven"), (1800, 40, "missed"), (None, 40, "unproven")]
)
async def test_open_contacts_prove_nothing_unless_the_meter_bears_them_out(story, kw, seconds, outcome):
    trips(story)
    story.meter(kw, seconds, breaker_open=1, breaker_closed=0)
    assert outcomes(await story.audit()) == [outcome]


async def test_a_meter_that_averages_may_bear_them_out_after_the_deadline(story):
    trips(story)
    story.meter(lambda second: max(0, 1800 - 100 * second), 30, breaker_open=1)
    audit = await story.audit()
    assert (audit.verdict, round(audit.commands[0].settled_after_s)) == ("pass", 1)


async def test_contacts_that_say_open_while_power_flows_are_a_doubt_without_any_command(story):
    story.meter(1800, 40, breaker_open=1)
    assert (await story.audit()).reasons == [
        "For 13.0 s, the breaker's contacts said that it was open, and power flowed."
    ]


# Releases


@pytest.mark.parametrize("new_kw", [None, 1500])
@pytest.mark.parametrize(
    ("lost", "back_after_s", "outcome"),
    [(("inverter-1", "inverter-2"), 80, "missed"), (("inverter-1",), 80, "unproven"), (("inverter-1",), 20, "met")],
)
async def test_a_release_counts_once_every_unit_has_it(story, new_kw, lost, back_after_s, outcome):
    story.limit(500)
    story.meter(500, 70)
    story.unreachable = lost
    story.limit(new_kw)
    story.meter(500, back_after_s)
    for name in lost:
        story.post(events.DeviceChanged(name, None, {}))
    story.meter(500, 10)
    assert outcomes(await story.audit()) == ["met", outcome]


@pytest.mark.parametrize(
    ("kw", "available_kw", "outcome"), [(500, 1800, "unproven"), (500, 520, "met"), (1800, 1800, "met")]
)
async def test_a_release_that_was_written_is_doubted_if_the_weather_allows_more_and_nothing_happens(
    story, kw, available_kw, outcome
):
    story.limit(500)
    story.meter(500, 70)
    story.limit(None)
    story.meter(kw, 70, available_power=available_kw)
    assert outcomes(await story.audit()) == ["met", outcome]


async def test_a_release_at_night_that_reaches_no_unit_convicts_nobody(story):
    story.limit(500)
    story.meter(0, 70)
    story.unreachable = "inverter-1", "inverter-2"
    story.limit(None)
    story.meter(0, 70)
    assert outcomes(await story.audit()) == ["met", "unproven"]


async def test_a_command_that_was_never_answered_does_not_stay_pending(story):
    story.post(events.CommandReceived(Command(OPERATOR, Control.LIMIT_KW, 500)))
    story.meter(1800, 70)
    assert outcomes(await story.audit()) == ["unproven"]


# Interruptions


@pytest.mark.parametrize(
    ("start", "end", "verdict"), [(0, 500, "pass"), (590, 800, "unproven"), (0, 2500, "unproven"), (2100, 2500, "pass")]
)
@pytest.mark.parametrize("why", ["restored", "key"])
async def test_only_the_time_that_an_interruption_covers_is_unproven(story, db, start, end, verdict, why):
    story.meter(1800, 590)
    since = story.wall
    story.sign()
    story.wait(1400)
    if why == "key":
        story.post(events.SigningKeyChanged("old", "new", since))
    else:
        story.tell(events.RecordInterrupted(why, since))
    story.meter(1800, 600)
    await story.store(db)
    assert (await from_the_database(db, after(start), after(end))).verdict == verdict


async def test_a_lax_deadline_or_tolerance_stands_at_the_top(capsys):
    story = Story(operator={"deadline": "24h"})
    story.meter(1800, 10)
    said = "the deadline for active power is 86400 s; the grid code allows at most 300 s"
    terminal, page, table = await shown_everywhere(story, capsys)
    assert (said in terminal.splitlines()[1], page.index(said) < page.index("<b>pass"), said[:40] in table) == (
        True,
    ) * 3
    assert "laxer than the usual 0.5 %" in (await story.audit(tolerance_percent=5)).caveats[1]
