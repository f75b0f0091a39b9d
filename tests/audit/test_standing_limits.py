"""The audit of what the settings demand by themselves, and of a meter that was not trusted."""

import pytest

from tests.audit.story import Story
from tests.audit.test_stored import after, through_a_file
from tests.audit.test_stored import audit as from_the_database
from tests.iec104 import until
from tiepoint.audit.examine import examine
from tiepoint.audit.report.page import station_page
from tiepoint.audit.report.sheet import sheet
from tiepoint.cli.verdicts import print_audit
from tiepoint_proto import events
from tiepoint_proto.vocabulary import AUTOMATIC, CONTRACTED_MAXIMUM, Signal

CONTRACT = {"max_power_kw": 1500}
# A story starts at 13:00 in Athens.
NOON = {
    "plant": {"time_zone": "Europe/Athens"},
    "limit": [{"id": "noon", "kw": 600, "from": "13:10", "until": "13:20"}],
}


def breaches(audit):
    return [(each.name, each.limit_kw, round((each.start - after(0)).total_seconds())) for each in audit.breaches]


async def shown_everywhere(story, capsys):
    examined = await examine(story.reading())
    print_audit(examined.audit)
    return capsys.readouterr().out, station_page(examined), sheet([examined.audit]).decode()


async def test_the_contracted_maximum_is_judged_from_the_deadline_on_though_nobody_claimed_it(capsys):
    story = Story(plant=CONTRACT)
    story.meter(1800, 100)
    audit = await story.audit()
    assert (audit.verdict, breaches(audit)) == ("fail", [(CONTRACTED_MAXIMUM, 1500, 60)])
    assert (audit.breaches[0].set_by, audit.breaches[0].clause) == (AUTOMATIC, "2.4.1 iii")
    assert all(CONTRACTED_MAXIMUM in text for text in await shown_everywhere(story, capsys))


async def test_it_is_not_judged_where_the_station_file_turns_it_off():
    story = Story(plant=CONTRACT | {"enforce_max_power": False})
    story.meter(1800, 100)
    assert (await story.audit()).verdict == "pass"


async def test_a_plant_that_stays_below_it_shows_nothing_of_it_not_even_across_a_gap():
    story = Story()
    story.meter(1800, 100)
    story.wait(300)
    story.meter(1800, 10)
    audit = await story.audit()
    assert (audit.verdict, audit.commands, [gap.under_limit for gap in audit.gaps]) == ("pass", [], [False])
    assert [(each.set_by, each.limit_kw) for each in audit.limits] == [(None, None)]


async def test_a_gap_in_which_the_maximum_is_raised_is_not_under_a_limit():
    story = Story(plant=CONTRACT)
    story.meter(1400, 100)
    story.wait(20)
    story.configure()
    story.meter(1800, 10)
    audit = await story.audit()
    assert (audit.verdict, [gap.under_limit for gap in audit.gaps]) == ("pass", [False])


async def test_its_claim_is_named_and_costs_no_energy_of_its_own():
    story = Story(plant=CONTRACT)
    story.claim(1500, CONTRACTED_MAXIMUM)
    story.meter(1500, 100)
    story.limit(600)
    story.meter(600, 400)
    audit = await story.audit()
    assert (audit.verdict, audit.commands[0].clause) == ("pass", "2.4.1 iii")
    assert [(each.set_by, each.name) for each in audit.limits[1:]] == [
        (AUTOMATIC, CONTRACTED_MAXIMUM),
        ("operator", None),
    ]
    lost = {each.party: each.estimated_lost_kwh for each in audit.energy}
    assert lost == pytest.approx({AUTOMATIC: 0, "operator": 100}, rel=0.02)


async def test_only_a_lower_maximum_gets_a_new_deadline_and_neither_other_settings_nor_a_late_claim():
    story = Story()
    story.meter(1800, 100)
    story.configure(plant=CONTRACT)
    story.meter(1800, 50)
    story.configure(plant=CONTRACT | {"min_power_kw": 5})
    story.claim(1500, CONTRACTED_MAXIMUM)
    story.meter(1800, 20)
    assert breaches(await story.audit()) == [(CONTRACTED_MAXIMUM, 1500, 160)]


async def test_a_later_period_gets_no_new_grace(db, tmp_path):
    story = Story(plant=CONTRACT, operator={"deadline": "15m"})
    story.meter(1400, 1000)
    story.limit(None, "trader")
    story.meter(1400, 500)
    story.meter(1800, 5)
    await story.store(db)
    for audit in (await from_the_database(db, after(1499)), await through_a_file(db, tmp_path / "file", after(1499))):
        assert breaches(audit) == [(CONTRACTED_MAXIMUM, 1500, 1501)]


async def test_zero_export_stands_in_the_very_first_decision_and_is_no_full_cut():
    story = Story(limit=[{"id": "zero-export", "kw": 0}])
    assert (story.arbiter.target.limit_kw, story.arbiter.target.cut) == (0, False)
    story.meter(0, 100, reactive_power=200)
    audit = await story.audit()
    assert (audit.verdict, audit.limits[-1].name, audit.limits[-1].limit_kw) == ("pass", "zero-export", 0)
    story.meter(50, 1)
    assert breaches(await story.audit()) == [("zero-export", 0, 101)]


async def test_a_limit_by_the_clock_is_judged_in_its_window_though_nobody_claimed_it(db):
    story = Story(**NOON)
    story.meter(1800, 1500)
    audit = await story.audit()
    assert (breaches(audit), round(audit.breaches[0].seconds)) == ([("noon", 600, 660)], 540)
    await story.store(db)
    assert breaches(await from_the_database(db, after(1100))) == [("noon", 600, 1100)]


async def test_a_limit_by_the_clock_that_is_claimed_and_held_passes():
    story = Story(**NOON)
    story.meter(1800, 600)
    story.claim(600, "noon")
    story.meter(lambda second: max(600, 1800 - 100 * second), 600)
    story.claim(None, "noon")
    story.meter(1800, 100)
    audit = await story.audit()
    assert (audit.verdict, [each.name for each in audit.limits]) == ("pass", [None, "noon", None])


async def test_a_window_in_which_nothing_was_recorded_is_unproven():
    story = Story(**NOON)
    story.meter(1800, 100)
    story.wait(1400)
    story.meter(1800, 10)
    audit = await story.audit()
    assert (audit.verdict, [gap.under_limit for gap in audit.gaps]) == ("unproven", [True])


async def test_a_meter_that_was_not_trusted_makes_the_period_unproven_without_any_limit(capsys):
    story = Story()
    story.meter(1800, 100)
    story.distrusted_meter(2, "frozen")
    story.meter(1800, 10)
    audit = await story.audit()
    assert (audit.verdict, audit.breaches, audit.gaps) == ("unproven", [], [])
    assert audit.reasons == ["For 2.0 s the meter was not trusted: its reading was frozen."]
    assert all("its reading was frozen" in text for text in await shown_everywhere(story, capsys))


async def test_what_is_proven_still_fails_beside_it():
    story = Story()
    story.limit(600)
    story.meter(900, 100)
    story.distrusted_meter(30)
    audit = await story.audit()
    assert (audit.verdict, [breach.peak_kw for breach in audit.breaches]) == ("fail", [900])


async def test_only_the_periods_that_hold_a_distrusted_sample_are_unproven(db, tmp_path):
    story = Story()
    story.meter(1800, 100)
    story.distrusted_meter(900, "sign")
    story.meter(1800, 100)
    await story.store(db)
    for start, end, faults in ((0, 90, []), (90, 101.5, ["sign"]), (800, 810, ["sign"]), (1002, 1100, [])):
        period = after(start), after(end)
        for audit in (await from_the_database(db, *period), await through_a_file(db, tmp_path / "file", *period)):
            assert [each.fault for each in audit.meter_distrusted] == faults
            assert audit.verdict == ("unproven" if faults else "pass")


async def test_a_distrusted_sample_from_the_bus_makes_the_consoles_audit_unproven(rig, db_url):
    rig.db_url = db_url
    log = await rig.join()
    await rig.run("arbiter", "audit", "console")
    viewer = await rig.client("Viewer", "viewer")
    start = log.clock.now().at
    await log.post(events.Sampled({Signal.ACTIVE_POWER: 1800})).stored
    await log.post(events.Sampled({Signal.METER_DISTRUSTED: 1}, {"distrusted:active_power": 0})).stored
    period = {"from": start.isoformat(), "to": log.clock.now().at.isoformat()}

    async def judged():
        answer = await viewer.get("/stations/demo/record/audit", params=period)
        return answer.is_success and "the meter was not trusted" in answer.text and answer.text

    assert '"verdict":"unproven"' in await until(judged)
