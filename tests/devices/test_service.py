import asyncio
import time
from datetime import timedelta

import pytest

from tests.iec104 import INVALID, double, set_point, single, until
from tiepoint_proto.events import (
    CommandConfirmed,
    DeviceChanged,
    LocalModeChanged,
    Moment,
    TargetWritten,
    TripDeclined,
    TripPulsed,
    TripRequested,
)
from tiepoint_proto.vocabulary import OPERATOR, Command, Control

OPEN = Command(OPERATOR, Control.OPEN_BREAKER, 1)


async def stages(rig):
    return [event.stage for event in await rig.events(TripPulsed)]


async def trip_ends(rig):
    async def ended():
        return {"done", "failed"} & set(await stages(rig))

    await until(ended)
    return await stages(rig)


async def test_a_limit_is_written_before_any_further_poll(rig):
    await rig.start(plant={"poll_every": "10s"})
    master, inverter, seen = await rig.master(), rig.site.inverters["inverter-1"], []
    refresh = inverter.refresh
    inverter.refresh = lambda: (seen.append(len(inverter.writes)), refresh())
    while True:  # Until the extra polls after the first decision are over.
        seen.clear()
        await asyncio.sleep(2)
        if not seen:
            break
    assert await master.request(set_point(301, 700))
    await until(lambda: seen)
    assert seen[0] == 1, "the first request was the write"
    await rig.settles_at(700)
    written = (await rig.events(TargetWritten))[-1]
    assert [(write.device, write.error) for write in written.writes] == [("inverter-1", None), ("inverter-2", None)]


async def test_the_settled_measurements_reach_the_master_within_the_accuracy(rig):
    await rig.start()
    master = await rig.master()
    assert await master.request(set_point(301, 1750))
    await until(lambda: 1735 <= master.latest(501).value <= 1750)
    points, plant = await master.interrogate(), rig.site.plant
    assert points[501].value == pytest.approx(plant.p_kw, rel=0.015)
    assert points[503].value / 10 == pytest.approx(plant.p_kw / 20 / 3**0.5, rel=0.015)
    assert [points[ioa].value for ioa in (506, 509, 511)] == [2000, 5000, 100]
    assert master.values(119).count(1) == 1


async def test_a_meter_that_counts_import_as_positive_is_turned_round(rig):
    await rig.start(device=lambda devices: [each | {"positive": "import"} for each in devices])
    assert (await (await rig.master()).interrogate())[501].value > 1700


async def test_a_full_cut_takes_p_and_q_to_zero_and_switching_off_releases_the_inverters(rig):
    await rig.start()
    master, plant = await rig.master(), rig.site.plant
    for command in (single(203, 1), set_point(303, 300), set_point(305, 1)):
        assert await master.request(command)
    await until(lambda: abs(plant.q_kvar + 300) < 10 and abs(master.latest(502).value - 300) < 10)
    assert await master.request(double(202, 2))
    await until(lambda: abs(plant.p_kw) < 1 and abs(plant.q_kvar) < 1)
    await until(lambda: master.values(120)[-2:] == [2, 1])
    assert await master.request(set_point(305, 0))
    assert await master.request(double(202, 1))
    await until(lambda: all((each.limit_percent, each.q_set_kvar) == (None, None) for each in plant.inverters))


async def test_a_start_never_lifts_a_limit_not_for_a_moment(rig):
    await rig.start()
    master = await rig.master()
    assert await master.request(set_point(301, 600))
    await rig.settles_at(600)
    since = time.monotonic()
    master.close()
    await rig.stop(*rig.tasks)
    await rig.run("devices", "gateway", "telemetry", "arbiter")
    await rig.settles_at(600)
    assert rig.peak_kw(since) <= 600
    assert await (await rig.master()).request(set_point(301, -1))
    await until(lambda: rig.site.plant.p_kw > 1700)


async def test_with_the_bus_down_the_plant_holds_its_target_and_the_master_is_told(rig):
    await rig.start()
    master = await rig.master()
    assert await master.request(set_point(301, 600))
    await rig.settles_at(600)
    await rig.nats.child.stop()
    inverter = rig.site.inverters["inverter-1"]
    inverter.restart()
    await until(lambda: inverter.inverter.limit_percent)
    await until(lambda: master.latest(118).value == 1 and master.latest(501).quality & INVALID)
    await rig.settles_at(600)
    await rig.nats.start()
    await until(lambda: master.latest(501).quality == 0)


async def test_an_unreachable_device_is_said_plainly_and_its_points_keep_their_value_invalid(rig):
    await rig.start(device=lambda devices: [each | {"timeout": "1s"} for each in devices])
    master = await rig.master()
    rig.site.devices["meter"].quirks.silent = True
    await until(lambda: master.latest(105).value == 1 and master.latest(501).quality == INVALID)
    assert master.latest(501).value > 1700
    (lost,) = (event for event in await rig.events(DeviceChanged) if event.problem)
    assert (lost.device, lost.problem.endswith("unit 3: no answer within 1 s")) == ("meter", True)
    rig.site.devices["meter"].quirks.silent = False
    await until(lambda: master.latest(105).value == 0 and master.latest(501).quality == 0)


async def test_the_breaker_gets_one_pulse_of_its_length_and_a_restart_does_not_repeat_it(rig):
    await rig.start()
    master = await rig.master()
    assert await master.request(double(201, 1))
    assert await trip_ends(rig) == ["started", "done"]
    await until(lambda: master.latest(100).value == 1 and not rig.cabinet.is_on("trip_breaker"))
    (on, _, _), (off, _, _) = [write for write in rig.cabinet.writes if write[1] == 0][-2:]
    assert off - on >= 0.5
    await rig.stop("devices", "arbiter")
    await rig.run("devices", "arbiter")
    assert (len(rig.cabinet.pulses["trip_breaker"]), await stages(rig)) == (1, ["started", "done"])


def ago(rig, seconds):
    now = rig.log.clock.now()
    return Moment(now.at - timedelta(seconds=seconds), now.boot, now.mono - seconds)


async def test_an_open_that_is_found_too_late_is_recorded_as_failed_and_not_carried_out(rig):
    await rig.start("arbiter")
    await rig.log.post(CommandConfirmed(OPEN, ago(rig, 11))).stored
    await rig.run("devices")
    assert await trip_ends(rig) == ["failed"]
    assert rig.cabinet.pulses["trip_breaker"] == []


async def test_an_open_that_cannot_reach_its_relay_is_not_carried_out_when_the_relay_returns(rig):
    await rig.start("devices", "arbiter")
    rig.cabinet.quirks.silent = True
    await rig.log.post(TripRequested(ago(rig, 8), 1)).stored
    assert (await trip_ends(rig))[-1] == "failed"
    rig.cabinet.quirks.silent, before = False, len(rig.cabinet.writes)
    await until(lambda: len(rig.cabinet.writes) > before)
    assert rig.cabinet.pulses["trip_breaker"] == []


async def test_an_open_that_slips_past_the_gateway_in_local_mode_is_declined(rig):
    await rig.start("arbiter")
    rig.log.post(LocalModeChanged(True))
    rig.log.post(CommandConfirmed(OPEN, ago(rig, 0)))
    assert await until(lambda: rig.events(TripDeclined))
    assert await rig.events(TripRequested) == []


async def test_in_local_mode_a_setting_is_confirmed_with_a_receipt_and_applies_afterwards(rig):
    await rig.start()
    master = await rig.master()
    rig.cabinet.contacts["local_mode"] = True
    await until(lambda: master.latest(103).value == 1)
    assert await master.request(set_point(301, 500))
    assert not await master.request(double(201, 1))
    await until(lambda: master.values(119)[-2:] == [1, 0])
    assert rig.site.plant.p_kw > 1700
    rig.cabinet.contacts["local_mode"] = False
    await rig.settles_at(500)
    assert rig.cabinet.pulses["trip_breaker"] == []


async def test_the_last_settings_stay_while_the_link_is_down_and_switches_are_echoed(rig):
    await rig.start()
    master = await rig.master()
    for command in (set_point(301, 600), *(single(ioa, 1) for ioa in range(206, 211))):
        assert await master.request(command)
    master.close()
    await rig.settles_at(600)
    points = await (await rig.master()).interrogate()
    assert [points[ioa].value for ioa in range(123, 133)] == [0] * 5 + [1] * 5
