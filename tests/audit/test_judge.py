from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.audit.story import START, Story, a_good_day
from tests.stations import make_station
from tiepoint_proto import events
from tiepoint_proto.vocabulary import OPERATOR, Command, Control


def outcomes(audit):
    return [command.outcome for command in audit.commands]


async def test_a_good_day_passes_with_every_stage_and_who_held_the_plant():
    audit = await a_good_day().audit()
    assert (audit.verdict, audit.reasons, outcomes(audit)) == ("pass", [], ["met"] * 4)
    first = audit.commands[0]
    assert (first.source, first.ioa, first.value, first.deadline_s, first.clause) == (
        OPERATOR,
        302,
        50,
        60,
        "2.4.3 vi, viii",
    )
    assert [(stage.name, stage.after_s) for stage in first.stages] == [
        *[("sent", -0.04), ("received", 0), ("confirmed", 0.003), ("decided", 0.007), ("receipt_sent", 0.007)],
        *[("written", 0.017), ("written", 0.027), ("reached", 3.037)],
        *[("measurement_sent", 3.037), ("measurement_acknowledged", 3.037)],
    ]
    assert [(each.set_by, each.limit_kw, [claim.party for claim in each.beat]) for each in audit.limits] == [
        *[(None, None, []), (OPERATOR, 1000, []), ("trader", 400, [OPERATOR]), (OPERATOR, 1000, []), (None, None, [])]
    ]
    assert (audit.replay.decisions, audit.replay.divergences, audit.link.availability_percent) == (5, 0, 100)


async def test_each_party_answers_for_the_energy_between_its_limit_and_the_next():
    lost = {each.party: each.estimated_lost_kwh for each in (await a_good_day().audit()).energy}
    assert lost == pytest.approx({OPERATOR: 800 / 2, "trader": 600 / 6}, rel=0.02)


async def test_energy_is_not_guessed_for_longer_than_an_hour_unless_the_weather_is_known(story):
    story.limit(1000)
    story.meter(1000, 7200)
    story.meter(1000, 3600, available_power=1100)
    (energy,) = (await story.audit()).energy
    assert (energy.estimated_lost_kwh, energy.not_estimated_s) == pytest.approx((800 + 100, 3600), rel=0.01)


@pytest.mark.parametrize(
    ("complies_after_s", "wire", "outcome"),
    [
        (59, {}, "met"),
        (61, {}, "missed"),
        (59, {"round_trip_s": 2.0}, "missed"),
        (55, {"sent_at": START + timedelta(seconds=4)}, "missed"),
        (55, {"sent_at": START + timedelta(seconds=9)}, "met"),
        (55, {"sent_at": START - timedelta(hours=3)}, "met"),
    ],
)
async def test_the_deadline_runs_from_the_sending_as_far_as_that_is_known(story, complies_after_s, wire, outcome):
    story.limit(1000, **wire)
    story.meter(lambda second: 1000 if second >= complies_after_s else 1500, 90)
    audit = await story.audit()
    assert (outcomes(audit), audit.verdict) == ([outcome], "pass" if outcome == "met" else "fail")
    assert audit.commands[0].settled_after_s == pytest.approx(complies_after_s, abs=0.1)


@pytest.mark.parametrize("after_s", [20, 600])
async def test_a_later_breach_is_convicted_even_before_the_deadline_has_passed(story, after_s):
    story.limit(1000)
    story.meter(1000, after_s)
    story.meter(lambda second: 1100 + second, 3)
    story.meter(1000, 60)
    audit = await story.audit()
    (breach,) = audit.breaches
    assert (audit.verdict, outcomes(audit)) == ("fail", ["met"])
    assert (breach.seconds, breach.limit_kw, breach.peak_kw, breach.clause) == (3, 1000, 1103, "2.4.3 ii, ix")


async def test_a_plant_that_complies_across_the_deadline_and_not_after_it_has_met_it_and_breached(story):
    story.limit(1000)
    story.meter(lambda second: 1000 if second in (58, 59, 60) or second > 70 else 1400, 90)
    audit = await story.audit()
    assert (outcomes(audit), [breach.seconds for breach in audit.breaches]) == (["met"], [10])


async def test_passing_through_the_limit_is_not_reaching_it(story):
    story.limit(1000)
    story.meter(lambda second: 900 if second in (3, 4) or second >= 30 else 1400, 70)
    audit = await story.audit()
    assert (audit.verdict, round(audit.commands[0].settled_after_s)) == ("pass", 30)


@pytest.mark.parametrize(("kw", "tolerance", "verdict"), [(1010, 0.5, "pass"), (1011, 0.5, "fail"), (1011, 1, "pass")])
async def test_the_tolerance_is_a_share_of_the_maximum(story, kw, tolerance, verdict):
    story.limit(1000)
    story.meter(kw, 70)
    assert (await story.audit(tolerance_percent=tolerance)).verdict == verdict


async def test_repeating_a_limit_does_not_start_its_deadline_anew(story):
    for _ in range(4):
        story.limit(1000)
        story.meter(1800, 25)
    audit = await story.audit()
    assert outcomes(audit) == ["missed", "missed", "pending", "pending"]
    assert round(audit.breaches[0].seconds) == 40


async def test_a_lower_limit_leaves_the_earlier_one_binding_meanwhile(story):
    story.limit(1000)
    story.meter(1000, 10)
    story.limit(400)
    story.meter(lambda second: 1200 if second == 2 else 400, 10)
    assert [breach.limit_kw for breach in (await story.audit()).breaches] == [1000]


async def test_a_command_that_is_lifted_in_time_is_superseded_and_one_still_running_is_pending(story):
    story.limit(1000)
    story.meter(1800, 5)
    story.limit(None)
    story.meter(1800, 5)
    story.limit(500, "trader")
    story.meter(1800, 5)
    audit = await story.audit()
    assert (outcomes(audit), audit.verdict) == (["superseded", "met", "pending"], "pass")


async def test_without_a_meter_nothing_is_proven():
    story = Story()
    story.limit(1000)
    story.meter(None, 100, device_unreachable=1)
    audit = await story.audit()
    assert (audit.verdict, outcomes(audit), audit.gaps[0].under_limit) == ("unproven", ["unproven"], True)


async def test_a_gap_over_the_deadline_neither_convicts_nor_acquits(story):
    story.limit(1000)
    story.meter(1500, 30)
    story.wait(60)
    story.meter(1000, 30)
    audit = await story.audit()
    assert (audit.verdict, outcomes(audit)) == ("unproven", ["unproven"])


@pytest.mark.parametrize(("kw", "verdict"), [(None, "pass"), (1000, "unproven")])
async def test_a_gap_in_the_readings_counts_only_under_a_limit(story, kw, verdict):
    story.limit(kw)
    story.meter(900, 70)
    story.wait(30)
    story.meter(900, 10)
    audit = await story.audit()
    assert (audit.verdict, [gap.seconds for gap in audit.gaps]) == (verdict, [31])


async def test_a_period_that_outlasts_the_record_is_not_passed_under_a_limit(story):
    story.limit(1000)
    story.meter(900, 70)
    assert (await story.audit(end=START + timedelta(hours=1))).verdict == "unproven"


@pytest.mark.parametrize(("link_lost", "told", "outcome"), [(0, 0, "unproven"), (0, 1, "missed"), (1, 1, "unproven")])
async def test_the_master_must_be_told_in_time_too(story, link_lost, told, outcome):
    story.limit(1000)
    story.acknowledging = False
    if link_lost:
        story.post(events.LinkChanged(False, "no answer within t1"))
    story.meter(1000, 63)
    story.acknowledging = told
    story.meter(1000, 30)
    assert outcomes(await story.audit()) == [outcome]


@pytest.mark.parametrize("step_s", [-3600, -20, 90, 86400])
async def test_a_clock_step_in_mid_command_is_reported_and_moves_nothing(story, step_s):
    story.limit(1000)
    story.meter(1500, 20)
    story.wall += timedelta(seconds=step_s)
    story.meter(1500, 20)
    story.meter(1000, 60)
    audit = await story.audit()
    assert (audit.verdict, round(audit.commands[0].settled_after_s), audit.gaps) == ("pass", 41, [])
    assert [(step.clock, step.step_s) for step in audit.clock_steps] == [("host", step_s)]


@pytest.mark.parametrize(("clock_s", "verdict"), [(0, "pass"), (-7200, "unproven")])
async def test_across_a_reboot_only_the_time_of_day_tells_the_order(story, clock_s, verdict):
    story.reboot(40)
    story.wall += timedelta(seconds=clock_s)
    story.post(events.LinkChanged(False, events.GATEWAY_STARTED))
    story.meter(1800, 10)
    story.post(events.LinkChanged(True, "the master started data transfer"))
    story.meter(1800, 10)
    audit = await story.audit()
    assert audit.verdict == verdict
    assert clock_s or audit.link.longest_outage_s == 50


async def test_an_arbiter_that_agrees_with_its_own_replay_is_still_convicted_by_the_judge(story, monkeypatch):
    def highest_wins(arbiter):
        target = right(arbiter)
        return replace(target, limit_kw=target.beat[-1].kw, set_by=target.beat[-1].party) if target.beat else target

    right = type(story.arbiter).target.fget
    monkeypatch.setattr(type(story.arbiter), "target", property(highest_wins))
    story.limit(1000)
    story.limit(400, "trader")
    story.meter(300, 70)
    audit = await story.audit()
    assert (audit.verdict, audit.replay.divergences, audit.breaches) == ("fail", 0, [])
    assert [each.expected for each in audit.disagreements] == ["400 kW by trader, over operator (1000 kW)"]


async def test_the_replay_reports_every_decision_that_the_rules_do_not_give(story):
    story.decide = lambda arbiter: replace(arbiter.target, frequency_response=(Control.FSM_ON,))
    story.limit(1000)
    story.limit(900)
    story.meter(300, 10)
    audit = await story.audit()
    assert (audit.verdict, audit.replay.divergences, audit.disagreements) == ("fail", 2, [])


async def test_an_arbiter_that_ends_a_limit_early_is_not_believed(story):
    until = START + timedelta(hours=1)
    story.limit(400, "trader", until=until)
    story.meter(400, 10)
    story.tell(events.CommandExpired(Command("trader", Control.LIMIT_KW, 400, until=until)))
    story.meter(1800, 10)
    audit = await story.audit()
    assert (len(audit.disagreements), [breach.set_by for breach in audit.breaches]) == (1, ["trader"])


async def test_each_period_is_judged_by_the_settings_that_it_had(story):
    for deadline in ("60s", "20s"):
        story.tell(events.StationConfigured(make_station(operator={"deadline": deadline}), "0.2.0"))
        story.limit(1000)
        story.meter(lambda second: 1000 if second > 30 else 1800, 70)
        story.limit(None)
        story.meter(1800, 10)
    audit = await story.audit()
    assert outcomes(audit) == ["met", "met", "missed", "met"]
    assert [(each.software, each.deadline_s) for each in audit.settings] == [
        ("0.1.0", 60),
        ("0.2.0", 60),
        ("0.2.0", 20),
    ]


@pytest.mark.parametrize(("kw_afterwards", "outcome"), [(500, "deferred"), (1800, "missed")])
async def test_a_command_in_local_mode_comes_due_after_the_return_to_remote(story, kw_afterwards, outcome):
    story.tell(events.LocalModeChanged(True))
    story.limit(500)
    story.meter(1800, 300)
    story.tell(events.LocalModeChanged(False))
    story.meter(lambda second: kw_afterwards if second > 30 else 1800, 70)
    audit = await story.audit()
    assert (outcomes(audit), [round(each.seconds) for each in audit.local_mode]) == ([outcome], [300])
    assert bool(audit.breaches) == (outcome == "missed")


async def test_a_refused_command_is_listed_with_its_reason_and_binds_nobody(story):
    story.post(events.CommandRefused(OPERATOR, "101 is above 100", events.Wire(302, 101, "127.0.0.1", "")))
    story.meter(1800, 70)
    audit = await story.audit()
    assert (audit.verdict, outcomes(audit), audit.commands[0].notes) == (
        "pass",
        ["refused"],
        ["Refused: 101 is above 100."],
    )


@pytest.mark.parametrize(
    ("stages", "contacts", "outcome"),
    [
        (["started", "done"], {"breaker_open": 1, "breaker_closed": 0}, "met"),
        (["started", "done"], {"breaker_open": 0, "breaker_closed": 1}, "missed"),
        (["started", "done"], {"breaker_open": 1, "breaker_closed": 1}, "missed"),
        (["started", "done"], {}, "unproven"),
        (["started", "failed"], {"breaker_closed": 0}, "met"),
        (["failed"], {}, "missed"),
    ],
)
async def test_a_breaker_command_is_proven_by_the_position(story, stages, contacts, outcome):
    request = story.post(events.TripRequested(story.now, 1), story.command(Control.OPEN_BREAKER, 1))
    for stage in stages:
        story.post(events.TripPulsed(1, stage, "no answer"), request)
    story.meter(0, 30, **contacts)
    assert outcomes(await story.audit()) == [outcome]


@pytest.mark.parametrize(
    ("commands", "signals", "outcome"),
    [
        ({"q_on": 1, "reactive_mode": 1, "q_kvar": -300}, {"reactive_power": -290}, "met"),
        ({"q_on": 1, "reactive_mode": 1, "q_kvar": -300}, {"reactive_power": 300}, "missed"),
        ({"q_on": 1, "reactive_mode": 1, "q_kvar": 1100}, {"reactive_power": 700}, "missed"),
        ({"q_on": 1, "reactive_mode": 1, "q_kvar": 1100}, {"reactive_power": 700, "reactive_range": 750}, "met"),
        ({"q_kvar": 300}, {"reactive_power": 0}, "met"),
        ({"reactive_mode": 2, "cos_phi": 0.9}, {"reactive_power": 872}, "met"),
        ({"reactive_mode": 2, "cos_phi": 0.9}, {"reactive_power": 700}, "missed"),
        ({"reactive_mode": 3, "cos_phi_of_p_on": 1}, {"reactive_power": -525}, "met"),
        ({"reactive_mode": 4, "q_of_u_on": 1}, {"reactive_power": -264, "voltage_12": 21}, "met"),
        ({"reactive_mode": 4, "q_of_u_on": 1}, {"reactive_power": -264, "voltage_12": 20}, "missed"),
        ({"reactive_mode": 4, "q_of_u_on": 1}, {"reactive_power": -264}, "unproven"),
    ],
)
async def test_a_reactive_function_is_judged_at_the_meter(story, commands, signals, outcome):
    for control, value in commands.items():
        story.command(Control(control), value)
    story.meter(1800, 90, **signals)
    assert outcomes(await story.audit())[-1] == outcome


@pytest.mark.parametrize(("q_kvar", "outcome"), [(-10, "met"), (300, "missed")])
async def test_a_full_cut_takes_q_to_zero_too(story, q_kvar, outcome):
    story.command(Control.FULL_CUT, 1)
    story.meter(0, 70, reactive_power=q_kvar)
    assert outcomes(await story.audit()) == [outcome]


async def test_a_breaker_that_is_closed_again_on_site_was_still_opened(story):
    story.command(Control.OPEN_BREAKER, 1)
    story.meter(0, 2, breaker_open=1)
    story.meter(900, 30, breaker_open=0)
    assert outcomes(await story.audit()) == ["met"]


async def test_router_resets_are_held_against_their_schedule(story):
    story.post(events.LinkChanged(False, "no answer within t1"))
    story.meter(1800, 1802)
    story.post(events.RouterPulsed(1, "done"), story.post(events.RouterResetRequested(1802)))
    story.meter(1800, 11000)
    story.post(events.LinkChanged(True, "the master started data transfer"))
    story.meter(1800, 3188)
    audit = await story.audit()
    assert [(reset.outcome, reset.late_s) for reset in audit.router_resets] == [("done", 2), ("missed", None)]
    assert (audit.link.longest_outage_s, round(audit.link.availability_percent)) == (12802, 20)


_COMMANDS = st.tuples(
    st.sampled_from([OPERATOR, "trader", "owner"]),
    st.sampled_from([Control.LIMIT_KW, Control.LIMIT_PERCENT, Control.FULL_CUT]),
    st.sampled_from([None, 0, 1, 20, 100]),
)


@settings(max_examples=60)
@given(st.lists(st.booleans() | _COMMANDS, max_size=12))
async def test_the_judge_and_the_arbiter_agree_on_any_order_of_commands(happenings):
    story = Story()
    for happening in happenings:
        if isinstance(happening, bool):
            story.tell(events.LocalModeChanged(happening))
        else:
            story.command(*happening[1:], happening[0])
        limit_kw = story.arbiter.target.limit_kw
        story.meter(2000 if limit_kw is None else limit_kw, 7)
    story.meter(0, 1)
    audit = await story.audit()
    assert (audit.verdict, audit.reasons) == ("pass", [])


@pytest.mark.parametrize(("peak_kw", "breaches"), [(1010, 0), (1010.5, 1)])
async def test_the_tolerance_is_half_a_percent_of_the_maximum_and_no_more(story, peak_kw, breaches):
    story.limit(1000)
    story.meter(1000, 120)
    story.meter(peak_kw, 1)
    story.meter(1000, 10)
    assert len((await story.audit()).breaches) == breaches
