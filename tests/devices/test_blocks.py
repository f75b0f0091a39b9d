"""Ramps, energy sources and storage, on simulated time."""

import pytest
from msgspec.structs import replace

from tests.devices.loop import Loop, limit
from tests.stations import BATTERY, with_devices
from tiepoint.simulator.physics import SimulatedBattery, SimulatedInverter
from tiepoint.simulator.skies import clouds
from tiepoint_proto.vocabulary import OPERATOR, Claim, Control, Ramp, Target

NAMES = "inverter-1", "inverter-2", "battery"


def agc(kw):
    return Target(kw, OPERATOR, ramp=Ramp(kw, up=300, down=600))


def with_a_battery(percent=50, sky=lambda _: 0.9, **storage):
    units = SimulatedInverter(1000, sky), SimulatedInverter(1000, sky), SimulatedBattery(500, charge_percent=percent)
    return Loop([*units], station={"device": with_devices(BATTERY), "storage": storage}, names=NAMES), units[2]


def dispatched(kw, limit_kw=None, **more):
    return Target(
        limit_kw, limit_kw and OPERATOR, parameters={Control.STORAGE_KW: kw} | {Control(k): v for k, v in more.items()}
    )


def test_agc_moves_at_its_two_ramps():
    loop = Loop()
    start = loop.p(Target(), 10)[-1]
    down = loop.p(agc(600), 150)
    assert [down[4 * 30], down[4 * 90], down[-1]] == pytest.approx([start - 300, start - 900, 596], abs=25)
    up = loop.p(agc(1000), 100)
    assert ([up[4 * 40], up[-1]], max(up) <= 1000) == (pytest.approx([800, 996], abs=20), True)


def test_an_emergency_limit_does_not_wait_for_the_ramp():
    loop = Loop()
    loop.p(agc(300), 5)
    both = replace(agc(300), beat=(Claim(OPERATOR, 800, Control.LIMIT_PERCENT),))
    assert max(loop.p(both, 10)[4 * 4 :]) <= 800


def test_once_a_cloud_has_taken_the_plant_under_the_set_point_it_stays_there():
    loop = Loop([SimulatedInverter(2000, lambda now: 0.1 if 10 < now < 20 else 0.9)])
    assert max(loop.p(agc(600), 60)[4 * 15 :]) <= 600


def test_a_limit_on_one_source_is_shared_within_it_and_leaves_the_other_free():
    units = [SimulatedInverter(500, lambda _: 0.2), SimulatedInverter(500), SimulatedInverter(1000)]
    devices = with_devices(
        {"id": "wind", "role": "generator", "model": "sunspec", "source": "wind"}, inverters=[{"source": "pv"}] * 2
    )
    loop = Loop(
        units, station={"device": devices, "plant": {"sources": {"pv": 1000, "wind": 1000}}}, names=(*NAMES[:2], "wind")
    )
    loop.p(Target(source_percent={"pv": 40}), 60)
    assert (385 <= units[0].p_kw + units[1].p_kw <= 400, units[2].limit_percent) == (True, None)
    assert 880 <= loop.p(replace(limit(900), source_percent={"pv": 10}), 90)[-1] <= 900
    assert units[0].p_kw + units[1].p_kw <= 100


def test_a_battery_discharges_only_into_the_room_under_a_limit_whatever_the_sky_does():
    loop, battery = with_a_battery(sky=clouds(3))
    loop.p(limit(1200), 20)
    assert max(loop.p(dispatched(500, 1200), 900)) <= 1203
    assert battery.charge_percent < 49.5


def test_the_import_limit_bounds_the_charging():
    loop, battery = with_a_battery()
    loop.p(dispatched(-500, import_limit_percent=30), 5)
    assert battery.p_kw == pytest.approx(-150)


def test_what_a_limit_would_curtail_is_stored_until_the_battery_is_full():
    loop, battery = with_a_battery(percent=92, absorbs_excess=True)
    loop.p(limit(1500), 60)
    assert sum(each.p_kw for each in loop.plant.inverters[:2]) == pytest.approx(1800, abs=5)
    trace = loop.p(limit(1500), 600)
    assert (battery.charge_percent, trace[-1]) == pytest.approx((95, 1495), rel=0.004)
    assert max(trace) <= 1500 + 0.005 * 2500


def test_an_unreachable_battery_counts_at_its_rating():
    loop, _ = with_a_battery()
    loop.unreachable.add("battery")
    assert loop.p(limit(1200), 30)[-1] <= 700


def test_the_plant_does_not_overshoot_when_its_breaker_is_closed_again():
    loop = Loop([SimulatedInverter(2000, lag_s=3)])
    loop.p(limit(1000), 40)
    loop.plant.connected = False
    loop.p(limit(1000), 4)
    loop.plant.connected = True
    assert max(loop.p(limit(1000), 30)) <= 1000
