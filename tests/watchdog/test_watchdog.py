import asyncio
from datetime import UTC, datetime, timedelta

from tests.iec104 import INVALID, until
from tests.stations import make_station
from tiepoint.runtime.fleet.heartbeats import SERVICES, Heartbeat, Membership
from tiepoint.runtime.log.station_log import StationLog
from tiepoint.watchdog.router_reset import Outage, after_link_change
from tiepoint_proto.events import HealthChanged, LinkChanged, Moment, RouterPulsed, RouterResetRequested

START = datetime(2027, 1, 4, tzinfo=UTC)


def at(seconds, stepped_s=0, boot="a"):
    return Moment(START + timedelta(seconds=seconds + stepped_s), boot, seconds)


def test_the_router_is_reset_after_30_minutes_and_then_every_3_hours(station):
    outage = after_link_change(None, False, at(0))
    assert outage.reset_due_in_s(station.router, at(100)) == 1700
    assert outage.after_reset(at(1800)).reset_due_in_s(station.router, at(1800)) == 10800
    assert after_link_change(outage, True, at(5)) is None


def test_a_step_of_the_hosts_clock_moves_no_timer(station):
    assert Outage(at(0)).reset_due_in_s(station.router, at(100, stepped_s=86400)) == 1700


def test_after_a_reboot_the_timer_goes_on_by_the_time_of_day(station):
    assert Outage(at(0)).reset_due_in_s(station.router, at(3, stepped_s=997, boot="b")) == 800


def test_a_service_is_in_trouble_when_it_says_so_or_falls_silent():
    now = 0
    membership = Membership(lambda: now)
    membership.note(Heartbeat(service="audit", replica="1", ready=frozenset("ab"), problems={"b": "cannot record"}))
    assert [membership.problem("audit", station) for station in "ab"] == [None, "cannot record"]
    now = 6
    assert membership.problem("audit", "a") == "is not running"


async def test_the_timer_runs_when_no_master_has_ever_connected_and_repeats(rig):
    router = {"first_reset_after": "500ms", "repeat_every": "1s", "off_for": "200ms"}
    await rig.start("gateway", "arbiter", "devices", "telemetry", "watchdog", router=router)
    await until(lambda: len(rig.cabinet.pulses["router_power_off"]) >= 2)
    first, second, *_ = await rig.events(RouterResetRequested)
    assert (first.down_for_s >= 0.5, second.down_for_s - first.down_for_s >= 0.999) == (True, True)


async def test_the_timer_survives_a_restart_of_the_watchdog_and_the_gateway(rig):
    log = await rig.join()
    now = log.clock.now()
    await log.post(LinkChanged(False, "lost"), moment=Moment(now.at, now.boot, now.mono - 1800)).stored
    await rig.run("gateway", "watchdog", wait=False)
    (requested,) = await until(lambda: rig.events(RouterResetRequested))
    assert requested.down_for_s >= 1800
    assert len(await rig.events(LinkChanged)) == 1


async def test_a_crash_in_mid_pulse_leaves_the_router_with_power_and_is_not_repeated(rig):
    await rig.start("arbiter")
    request = await rig.log.post(RouterResetRequested(1800)).stored
    await rig.log.post(RouterPulsed(request, "started")).stored
    rig.cabinet.write("coil", 1, [1])
    await rig.run("devices")
    await until(lambda: not rig.cabinet.is_on("router_power_off"))
    assert [event.stage for event in await rig.events(RouterPulsed)] == ["started", "failed"]
    assert len(rig.cabinet.pulses["router_power_off"]) == 1


async def test_118_follows_the_real_health_of_the_services(rig, db_url):
    rig.db_url = db_url
    await rig.start(*SERVICES)
    master = await rig.master()
    assert (await master.interrogate())[118][4:6] == (0, 0)
    for name in ("arbiter", "watchdog", "telemetry"):
        await rig.stop(name)
        await until(lambda: master.latest(118).value == 1)
        if name == "telemetry":
            await until(lambda: master.latest(501).quality & INVALID)
        await rig.run(name)
        await until(lambda: master.latest(118).value == 0)
    assert {"arbiter": "is not running"} in [event.problems for event in await rig.events(HealthChanged)]


async def test_the_router_is_not_reset_on_old_news(rig, monkeypatch):
    log, held_back, receive = await rig.join(), [], StationLog.receive
    rig.station = make_station(router={"first_reset_after": "1s"})
    await log.post(LinkChanged(True, "back")).stored
    await rig.run("watchdog")
    monkeypatch.setattr(StationLog, "receive", lambda *heard: held_back.append(heard))
    now = log.clock.now()
    log.post(LinkChanged(False, "lost"), moment=Moment(now.at, now.boot, now.mono - 100))
    log.post(LinkChanged(True, "back"))
    await until(lambda: len(held_back) == 2)
    receive(*held_back[0])
    await asyncio.sleep(0.3)
    receive(*held_back[1])
    monkeypatch.undo()
    await log.post(LinkChanged(False, "lost again")).stored
    (requested,) = await until(lambda: rig.events(RouterResetRequested))
    assert requested.down_for_s < 100
