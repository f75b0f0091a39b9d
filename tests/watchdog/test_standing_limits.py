"""Standing limits as claims: handed over without a gap, and kept through restarts and changes of the settings."""

from datetime import datetime

from msgspec.structs import replace

from tests.iec104 import until
from tests.stations import make_station
from tiepoint.watchdog.automation import Automation
from tiepoint_proto.events import ClockSynchronised, CommandConfirmed, TargetDecided
from tiepoint_proto.standing_limits import contracted_maximum
from tiepoint_proto.vocabulary import AUTOMATIC, Command, Control

DAY = {"id": "day", "percent": 50, "from": "07:00", "until": "20:00"}
NIGHT = {"id": "night", "kw": 400, "from": "20:00", "until": "07:00"}
ZERO_EXPORT = {"id": "zero-export", "kw": 0}


async def set_the_time(rig, text):
    """As the grid operator's master does."""
    rig.log.clock.synchronise(rig.log.clock.now(), datetime.fromisoformat(text))
    await rig.log.post(ClockSynchronised(0)).stored


async def only_stands(rig, *names):
    async def holds():
        decision = await rig.log.latest(TargetDecided)
        return decision and [command.slot for command in decision.event.standing.in_force] == list(names)

    await until(holds)


async def limits_decided(rig):
    return [decision.target.limit_kw for decision in await rig.events(TargetDecided)]


def test_the_next_limit_is_claimed_before_the_last_is_lifted(station):
    day, night = Command(AUTOMATIC, Control.LIMIT_KW, 1000, "day"), Command(AUTOMATIC, Control.LIMIT_KW, 400, "night")
    assert Automation(station).commands([day], [night]) == [night, replace(day, value=None)]


def test_the_contracted_maximum_is_left_alone(station):
    assert Automation(station).commands([contracted_maximum(station)]) == []


async def test_windows_hand_over_without_a_gap_and_outlive_the_watchdog(rig):
    plant = {"poll_every": "200ms", "time_zone": "Europe/Athens"}
    await rig.start("arbiter", "devices", plant=plant, limit=[DAY, NIGHT])
    await set_the_time(rig, "2027-07-01T12:00+03:00")
    await rig.run("watchdog")
    await rig.settles_at(1000)
    before = len(await limits_decided(rig))

    await set_the_time(rig, "2027-07-01T19:59:59+03:00")
    await only_stands(rig, "night")
    await rig.settles_at(400)

    await rig.stop("watchdog", "arbiter")
    await set_the_time(rig, "2027-07-02T08:00+03:00")
    await rig.run("arbiter")
    await only_stands(rig, "night")
    await rig.run("watchdog")
    await only_stands(rig, "day")
    await rig.settles_at(1000)
    assert set((await limits_decided(rig))[before:]) == {400, 1000}


async def test_zero_export_needs_no_watchdog_and_the_site_is_still_supplied(rig):
    def with_a_load(site):
        site.plant.load_kw = 300

    await rig.start("arbiter", "devices", prepare=with_a_load, limit=[ZERO_EXPORT])
    await rig.settles_at(0)
    assert sum(inverter.p_kw for inverter in rig.site.plant.inverters) > 250
    assert set(await limits_decided(rig)) == {0}


async def test_a_limit_that_is_added_renamed_and_removed_is_never_lifted_early(rig):
    log = await rig.join()
    await rig.run("arbiter", "watchdog")
    contract = contracted_maximum(rig.station)
    await log.post(CommandConfirmed(contract, log.clock.now())).stored
    await only_stands(rig, contract.slot)
    before = len(await limits_decided(rig))
    for name in ("zero-export", "renamed"):
        await rig.apply(make_station(limit=[ZERO_EXPORT | {"id": name}]))
        await only_stands(rig, contract.slot, name)
    assert set((await limits_decided(rig))[before:]) == {0}
    await rig.apply(rig.station)
    await only_stands(rig, contract.slot)
