"""The regulator against weather, silent devices, site load and the grid, on simulated time."""

import csv
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.devices import shaded
from tests.devices.loop import Loop, limit
from tests.stations import make_station
from tiepoint.devices.control.frequency import Droop
from tiepoint.devices.control.shedding import Shedding
from tiepoint.simulator import skies
from tiepoint.simulator.physics import SimulatedInverter
from tiepoint_proto.vocabulary import OPERATOR, Control, Function, Reactive, Signal, Target

ALL_MODES = (Control.LFSM_O_ON, Control.FSM_ON, Control.LFSM_U_ON)


def test_headroom_goes_to_the_others_yet_a_clearing_sky_never_takes_the_plant_over():
    loop = Loop([SimulatedInverter(1000, sky=lambda now: 0.1 if now < 120 else 1), SimulatedInverter(1000)])
    assert loop.p(limit(900), 119)[-1] >= 885
    trace = loop.p(limit(900), 60)
    assert max(trace) <= 900
    assert trace[-1] >= 885


def test_a_stopped_inverters_share_goes_to_the_others():
    loop = Loop([SimulatedInverter(1000, faulted=True), SimulatedInverter(1000)])
    assert 785 <= loop.p(limit(800), 60)[-1] <= 800


def test_passing_clouds_never_take_the_plant_over():
    loop = Loop([SimulatedInverter(200, sky=skies.clouds(seed)) for seed in range(10)])
    assert max(loop.p(limit(1200), 900)[40:]) <= 1200


def test_an_unreachable_inverter_counts_at_its_rating_and_the_rest_make_room():
    loop = Loop([SimulatedInverter(600, sky=lambda now: 0.2 if now < 90 else 1), SimulatedInverter(1400)])
    loop.p(limit(1000), 30)
    loop.unreachable.add("0")
    loop.p(limit(1000), 30)
    loop.inverters["0"].limit_percent = None
    trace = loop.p(limit(1000), 90)
    assert max(trace) <= 1000
    assert trace[-1] >= 970


def test_site_load_is_allowed_for_until_the_meter_is_lost():
    loop = Loop(load_kw=300)
    trace = loop.p(limit(800), 60)
    assert (max(trace[16:]) <= 800, trace[-1] >= 785) == (True, True)
    loop.metered = False
    loop.p(limit(800), 10)
    loop.plant.load_kw = 0
    assert 760 <= max(loop.p(limit(800), 60)) <= 800


@pytest.mark.parametrize(("settings", "over_for_s"), [({}, 4), ({"max_allowance_kw": 0}, 0)])
def test_a_load_that_drops_is_made_up_for_within_seconds_or_never_counted_on(settings, over_for_s):
    loop = Loop(load_kw=300, station={"plant": settings})
    loop.p(limit(800), 60)
    loop.plant.load_kw = 0
    assert max(loop.p(limit(800), 60)[4 * over_for_s :]) <= 802


def test_zero_percent_is_zero_and_a_unit_in_standby_comes_back():
    loop = Loop([SimulatedInverter(1000, standby_under_1_percent=True), SimulatedInverter(1000)])
    assert loop.p(limit(0), 20)[-1] == pytest.approx(0, abs=0.01)
    assert [each.limit_percent for each in loop.plant.inverters] == [0, 0]
    trace = loop.p(limit(1400), 90)
    assert (max(trace) <= 1400, trace[-1] >= 1385) == (True, True)


@pytest.mark.parametrize(("kw", "chp_percent"), [(1300, 50), (400, 0), (1900, 100)])
def test_a_unit_with_fixed_steps_is_rounded_down_and_the_inverters_take_up_the_rest(kw, chp_percent):
    loop = Loop([SimulatedInverter(1000, sky=lambda _: 1, lag_s=3), SimulatedInverter(1000, sky=lambda _: 1)])
    loop.levels_kw["0"] = (0, 500, 1000)
    trace = loop.p(limit(kw), 120)
    assert (loop.inverters["0"].limit_percent, max(trace[120:]) <= kw, trace[-1] >= kw - 20) == (
        chp_percent,
        True,
        True,
    )


def test_a_unit_with_fixed_steps_goes_up_when_the_sun_goes_and_does_not_hunt():
    loop = Loop([SimulatedInverter(1000, sky=lambda _: 1, lag_s=3), SimulatedInverter(1000, sky=lambda _: 0.5)])
    loop.levels_kw["0"] = (0, 500, 1000)
    loop.p(limit(1300), 120)
    trace = loop.p(limit(1300), 300)
    assert 1280 <= min(trace) <= max(trace) <= 1300


def test_a_load_is_shed_only_once_there_is_room_for_what_it_took():
    shedding = Shedding({"pump": 200})
    assert (shedding.room_kw(["pump"], 1000, 995, now=0), set(shedding.shed)) == (200, set())
    assert (shedding.room_kw(["pump"], 1000, 799, now=3), set(shedding.shed)) == (200, {"pump"})
    assert (shedding.room_kw(["pump"], 1000, 990, now=20), set(shedding.shed)) == (0, {"pump"})
    assert (shedding.room_kw([], 1000, 990, now=21), set(shedding.shed)) == (0, set())


@pytest.mark.parametrize(("limit_kw", "cos_phi"), [(800, 1), (1504, -0.975), (None, -0.961)])
def test_cos_phi_follows_its_curve_over_p(limit_kw, cos_phi):
    target = Target(limit_kw, OPERATOR, reactive=Reactive(Function.COS_PHI_OF_P, None, OPERATOR))
    p, q = (trace[-1] for trace in Loop().run(target, 30))
    assert q == pytest.approx(math.copysign(p * math.tan(math.acos(abs(cos_phi))), cos_phi), abs=8)


@pytest.mark.parametrize(("kv", "kvar"), [(17, 660), (19, 264), (20.4, 0), (21, -264), (23, -660)])
def test_q_follows_its_curve_over_u(kv, kvar):
    trace = Loop(voltage_kv=kv).run(Target(reactive=Reactive(Function.Q_OF_U, None, OPERATOR)), 60)[1]
    assert trace[-1] == pytest.approx(kvar, abs=8)


def test_q_of_u_comes_to_rest_on_a_weak_grid():
    loop = Loop(voltage_kv=21.4, weakness=0.3)
    trace = loop.run(Target(reactive=Reactive(Function.Q_OF_U, None, OPERATOR)), 90)[1][-120:]
    assert max(trace) - min(trace) < 10
    assert trace[-1] == pytest.approx(-660 * (100 * loop.plant.u_kv / 20 - 103) / 5, abs=15)


@pytest.mark.parametrize(
    ("modes", "hz", "settings", "limit_kw", "expected_kw"),
    [
        ([Control.LFSM_O_ON], 50.19, {}, None, None),
        ([Control.LFSM_O_ON], 50.7, {}, None, 1500 - 400),
        ([Control.LFSM_O_ON], 50.7, {"droop_of": "actual"}, None, 1500 - 300),
        ([Control.LFSM_O_ON], 50.7, {}, 1000, 1000 - 400),
        ([Control.LFSM_O_ON], 53, {}, None, 0),
        ([Control.FSM_ON], 50.01, {}, None, None),
        ([Control.FSM_ON], 50.11, {}, None, 1500 - 80),
        ([Control.FSM_ON], 51, {}, None, 1500 - 200),
        ([Control.FSM_ON], 49.89, {}, 1000, 1000),
        ([Control.FSM_ON], 49.89, {"reserve_percent": 10}, 1000, 800 + 80),
        ([Control.LFSM_U_ON], 49.7, {"reserve_percent": 10}, 1000, 800 + 80),
        ([Control.LFSM_U_ON], 48, {"reserve_percent": 10}, 1000, 1000),
        ([], 52, {"reserve_percent": 10}, 1000, 1000),
        (ALL_MODES, None, {}, 1000, 1000),
    ],
)
def test_the_droop_is_that_of_the_settings(modes, hz, settings, limit_kw, expected_kw):
    target = Target(frequency_response=tuple(modes))
    held_kw = Droop(make_station(frequency=settings)).limit_kw(limit_kw, target, hz, 1500, None, now=0)
    assert held_kw == (expected_kw if expected_kw is None else pytest.approx(expected_kw))


@given(st.lists(st.tuples(st.floats(45, 55), st.floats(0, 2000), st.floats(0, 2000)), max_size=10), st.floats(0, 100))
def test_no_frequency_lifts_the_plant_above_its_limit(readings, reserve_percent):
    droop = Droop(make_station(frequency={"reserve_percent": reserve_percent}))
    for now, (hz, p_kw, limit_kw) in enumerate(readings):
        assert 0 <= droop.limit_kw(limit_kw, Target(frequency_response=ALL_MODES), hz, p_kw, 2000, now) <= limit_kw


def test_a_flickering_frequency_does_not_ratchet_the_plant_down():
    loop, target = Loop(), Target(frequency_response=(Control.LFSM_O_ON,))
    free_kw = loop.p(target, 10)[-1]
    for _ in range(20):
        for loop.plant.frequency_hz, seconds in ((50.1, 1), (50.7, 6)):
            trace = loop.p(target, seconds)
    assert trace[-1] == pytest.approx(free_kw - 400, abs=25)


def test_with_a_weather_station_a_reserve_is_held_below_the_available_power():
    loop, target = Loop(station={"frequency": {"reserve_percent": 10}}), Target(frequency_response=ALL_MODES)
    loop.signals = {Signal.AVAILABLE_POWER: 1770}
    base_kw = loop.plant.at_meter(1770) - 200
    assert loop.p(target, 30)[-1] == pytest.approx(base_kw, abs=12)
    loop.plant.frequency_hz = 49.84
    assert loop.p(target, 30)[-1] == pytest.approx(base_kw + 120, abs=12)


@pytest.mark.slow(130)
@pytest.mark.timeout(480)
def test_the_frequency_of_9_august_2019_gets_the_response_that_the_droop_calls_for(outside_data):
    with (outside_data / "gb_frequency_2019-08-09_15s.csv").open() as file:
        series = [float(row[2]) for row in csv.reader(file) if row[0] == "FREQ"]
    loop = Loop(steps_per_second=1, station={"frequency": {"reserve_percent": 15}})
    target = Target(1200, OPERATOR, frequency_response=ALL_MODES)
    loop.p(target, 30)
    errors, peak_kw = [], 0
    for hz in series:
        loop.plant.frequency_hz, off_hz = hz, hz - 50
        trace = loop.p(target, 15)
        # 5 % droop on 2000 kW is 800 kW a hertz.
        fsm_kw = math.copysign(min(200, 800 * max(0, abs(off_hz) - 0.01)), off_hz)
        lfsm_kw = math.copysign(800 * max(0, abs(off_hz) - 0.2), off_hz)
        errors.append(trace[-1] - min(1200, 900 - fsm_kw - lfsm_kw))
        peak_kw = max(peak_kw, *trace)
    print(f"errors from {min(errors):.1f} to {max(errors):.1f} kW; peak {peak_kw:.1f} kW")
    assert (min(series), max(series), len(series)) == (48.889, 50.246, 5757)
    assert 1185 <= peak_kw <= 1200
    assert max(map(abs, errors)) <= 20, "1 % of the maximum"


@pytest.mark.slow(70)
def test_under_measured_sun_and_uneven_shade_the_limit_holds_and_little_is_lost(outside_data):
    """Three hours around noon. `make bench` runs both days."""
    result = shaded.run(outside_data / "pv_serf_east_1min.csv", 6 * 3600, 3 * 3600)
    print(result)
    assert result.peak_kw <= shaded.LIMIT_KW
    assert result.share >= 0.985 > result.equal_share
