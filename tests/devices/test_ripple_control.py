import pytest

from tests.audit.story import Story
from tests.iec104 import until
from tests.stations import make_station, with_devices
from tiepoint.devices.ripple_control import step_asked
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import CommandConfirmed, CommandTerminated, Sampled
from tiepoint_proto.vocabulary import OPERATOR, Command, Control

STEPS = (100, 60, 30, 0)
RECEIVER = {"id": "receiver", "role": "io", "signals": {f"ripple_{p}": {"discrete": n} for n, p in enumerate(STEPS)}}


@pytest.mark.parametrize(
    ("contacts", "standing", "asked"),
    [
        ({100: False, 60: True, 30: False}, 100, 60),
        ({100: True, 60: False, 30: False}, 30, 100),
        ({100: True, 60: True, 30: True}, 100, 30),
        ({100: False, 60: False, 30: False}, 30, None),
        ({60: False, 30: False}, 30, 100),
        ({60: False, 30: None}, 30, None),
        ({60: True, 30: None}, 30, None),
        ({60: True, 30: None}, 100, 60),
    ],
)
def test_the_contacts_ask_for_the_lowest_step_and_doubt_lifts_nothing(contacts, standing, asked):
    assert step_asked(contacts, standing) == asked


@pytest.mark.parametrize("name", ["ripple_101", "ripple_060", "ripple"])
def test_a_contact_is_named_by_a_percentage(name):
    with pytest.raises(BadInputError, match=name):
        make_station(device=with_devices({"id": "receiver", "role": "io", "signals": {name: {"discrete": 0}}}))


@pytest.mark.parametrize(("kw", "outcome"), [(595, "met"), (1800, "missed")])
@pytest.mark.parametrize("profile", ["hedno", "enel"])
async def test_a_step_is_judged_as_the_grid_operators_command_though_no_master_is_told(profile, kw, outcome):
    story = Story(profile=profile)
    story.tell(CommandConfirmed(Command(OPERATOR, Control.RIPPLE_PERCENT, 30), story.now))
    story.meter(kw, 200)
    audit = await story.audit()
    assert [(each.source, each.asked, each.outcome) for each in audit.commands] == [
        (OPERATOR, "limit 30 % by ripple control", outcome)
    ]
    assert (audit.limits[-1].limit_kw, audit.disagreements) == (600, [])


async def test_the_plant_follows_the_receiver_and_a_restart_or_an_open_wire_lifts_nothing(rig):
    await rig.start(device=with_devices(RECEIVER))
    receiver = rig.site.devices["receiver"]

    async def closes(*steps):
        receiver.contacts = {f"ripple_{percent}": percent in steps for percent in STEPS}
        seen = len(await rig.events(Sampled))

        async def has_been_read_for_a_while():
            return len(await rig.events(Sampled)) > seen + 5

        await until(has_been_read_for_a_while)

    await closes(30)
    await rig.settles_at(600)
    await rig.stop("devices")
    await rig.run("devices")
    await closes()
    assert ((await rig.target()).limit_kw, (await rig.target()).set_by) == (600, OPERATOR)
    await closes(100)
    await until(lambda: rig.site.plant.p_kw > 1700)
    assert [each.command.value for each in await rig.events(CommandConfirmed)] == [30, None]
    assert await rig.events(CommandTerminated) == []
