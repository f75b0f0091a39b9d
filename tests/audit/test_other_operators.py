"""What the judge makes of switched limits, ramps, limits on a part, and the link's availability."""

from tests.audit.story import Story
from tests.stations import BATTERY, with_devices
from tiepoint_proto.events import LinkChanged, Sampled
from tiepoint_proto.vocabulary import Control, Signal


def elering(profile="elering-c-park"):
    story = Story(profile=profile)
    story.acknowledging, story.always = False, {"frequency": 50}
    story.meter(1800, 5)
    return story


async def agc(story, kw_per_s):
    story.command(Control.RAMP_DOWN, 300)
    story.limit(600)
    story.meter(1800, 70)
    story.command(Control.LIMIT_ON, 1)
    story.meter(lambda second: max(595, 1800 - kw_per_s * second), 400)
    return await story.audit()


async def test_agc_has_its_ramp_and_then_the_deadline():
    audit = await agc(elering(), 5)
    last = audit.commands[-1]
    assert (audit.verdict, last.outcome, last.deadline_s, last.clause) == (
        "pass",
        "met",
        300,
        "point list: AGC, emergency limits",
    )


async def test_a_plant_slower_than_its_ramp_fails():
    audit = await agc(elering(), 3.5)
    assert (audit.verdict, audit.commands[-1].outcome, len(audit.breaches)) == ("fail", "missed", 1)


async def test_a_slower_ramp_on_the_way_moves_the_deadline():
    story = elering()
    for control, value in (Control.RAMP_DOWN, 1200), (Control.LIMIT_KW, 600), (Control.LIMIT_ON, 1):
        story.command(control, value)
    story.meter(lambda second: 1800 - 20 * second, 10)
    story.command(Control.RAMP_DOWN, 120)
    story.meter(lambda second: max(595, 1600 - 2 * second), 600)
    audit = await story.audit()
    assert (audit.verdict, [each.outcome for each in audit.commands[-2:]]) == ("pass", ["superseded", "met"])


async def test_the_judge_and_the_arbiter_agree_on_the_interlocks():
    story = elering("elering-d-transmission-park")
    for control, value in (
        (Control.Q_ON, 1),
        (Control.U_ON, 1),
        (Control.Q_ON, 1),
        (Control.Q_ZERO_ON, 1),
        (Control.Q_ON, 0),
    ):
        story.command(control, value)
    audit = await story.audit()
    assert (audit.disagreements, audit.replay.divergences) == ([], 0)


async def test_an_outage_over_16_hours_fails_and_names_the_clause():
    story = elering()
    story.post(LinkChanged(False, "the master closed the connection"))
    story.meter(1800, 16 * 3600 + 60)
    story.post(LinkChanged(True, "the master started data transfer"))
    story.meter(1800, 5)
    audit = await story.audit()
    assert (audit.verdict, audit.reasons) == ("fail", ["An outage of the link lasted over 16 h (3.6)."])
    assert audit.link.required.startswith("98.36 %")


async def test_a_limit_on_the_import_is_judged_on_the_storages_power():
    story = Story(profile="loebau", device=with_devices(BATTERY))

    def charges(kw, seconds):
        for _ in range(seconds):
            story.wait(1)
            story.post(Sampled({Signal.ACTIVE_POWER: 0, Signal.REACTIVE_POWER: 0}, {"active_power:storage": -kw}))

    story.command(Control.IMPORT_LIMIT_PERCENT, 20)
    charges(100, 20)
    charges(300, 3)
    charges(100, 3)
    audit = await story.audit()
    assert audit.commands[0].outcome == "met"
    assert [(each.of, each.limit_kw, each.peak_kw, each.clause) for each in audit.breaches] == [
        ("import", 100, 300, "section 4, P limit")
    ]
