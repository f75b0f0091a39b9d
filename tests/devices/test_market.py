"""The services at a station, on simulated time, each as the plant gives it and as the judge finds it."""

import numpy as np
import pytest

from tests.aggregator.frequency_day import Farm
from tiepoint_proto.market import Duties


def is_delivered(farm, *key):
    found = farm.delivery[key]
    return found.delivered_s == found.scheduled_s > 0


@pytest.mark.parametrize(
    ("hz", "storage_kw", "wind_kw"),
    [(50.005, 100, 6700), (49.895, 600, 6950), (49.5, 1100, 7200), (50.105, -100, 6200), (51, -300, 5700)],
)
def test_fcr_follows_the_four_point_curve_with_its_own_amount_each_way(hz, storage_kw, wind_kw):
    farm = Farm()
    farm.plant.frequency_hz = hz
    farm.give(60, storage=Duties(100, 1000, 400), generation=Duties(None, 500, 1000))
    assert (farm.battery.p_kw, farm.wind.p_kw) == pytest.approx((storage_kw, wind_kw), abs=5)
    assert is_delivered(farm, "storage", "fcr_up")
    assert is_delivered(farm, "generation", "fcr_down")


def test_a_moving_reference_lets_a_long_deviation_fade():
    farm = Farm(fcr_reference="100s")
    farm.plant.frequency_hz = 49.8
    storage, _ = farm.give(301, storage=Duties(None, 1000, 1000))
    assert storage[[0, 100, 300]] == pytest.approx([1000, 1000 * (0.2 / np.e - 0.01) / 0.19, 0], abs=5)
    assert is_delivered(farm, "storage", "fcr_up")


def test_ffr_is_there_from_second_2_to_second_10_and_once_for_each_event():
    farm = Farm()
    farm.give(10, storage=Duties(ffr=800))
    farm.plant.frequency_hz = 49.65
    storage, _ = farm.give(100, storage=Duties(ffr=800))
    assert (storage[1:10].min(), np.abs(storage[14:]).max()) == pytest.approx((800, 0), abs=1)
    assert is_delivered(farm, "storage", "ffr")


def test_afrr_follows_the_signal_within_what_is_held():
    farm = Farm()
    assert farm.give(20, storage=Duties(afrr_up=500, activation=900))[0][-1] == pytest.approx(500)
    farm.give(20, generation=Duties(afrr_down=1000, activation=-700))
    assert farm.wind.p_kw == pytest.approx(6500, abs=5)


def test_a_simulated_frequency_moves_the_services_and_is_flagged():
    farm = Farm()
    assert farm.give(20, storage=Duties(None, 1000, simulated_hz=49.8))[0][-1] == pytest.approx(1000)
    assert farm.delivery["storage", "fcr_up"].simulated


@pytest.mark.parametrize(("charge_percent", "wind_is_limited"), [(50, False), (95, True)])
def test_ramp_rate_control_smooths_a_gust_and_limits_the_wind_only_if_it_must(charge_percent, wind_is_limited):
    farm, duties = Farm(charge_percent, ramp_kw_s=20, target_percent=charge_percent), Duties(ramp_rate=2300)
    farm.give(10, storage=duties)
    began = farm.plant.now
    farm.wind.sky = lambda now: 0.6 + min(0.15, 0.01 * (now - began))
    _, meter = farm.give(30, storage=duties)
    assert (farm.wind.p_kw < 8900) is wind_is_limited
    meter = np.append(meter, farm.give(1500, storage=duties)[1])
    assert np.abs(meter[10:] - meter[:-10]).max() < 10 * 20 + 130
    assert farm.battery.charge_percent == pytest.approx(charge_percent, abs=0.2)
    assert is_delivered(farm, "storage", "ramp_rate")


def test_peak_shaving_stores_the_excess_instead_of_curtailing_it():
    farm = Farm(peak_kw=6000)
    _, meter = farm.give(90, storage=Duties(peak_shaving=2000))
    assert (meter[5:].max() <= 6000, farm.wind.p_kw) == (True, pytest.approx(7200, abs=5))
    assert is_delivered(farm, "storage", "peak_shaving")


def test_the_operators_limit_goes_before_every_service_and_the_judge_says_so():
    farm = Farm()
    farm.plant.frequency_hz = 49.5
    farm.give(10, 5000)
    _, meter = farm.give(90, 5000, storage=Duties(1000, 1000))
    found = farm.delivery["storage", "fcr_up"]
    assert meter.max() <= 5000
    assert found.overruled_s == found.scheduled_s - found.delivered_s >= 50


def test_under_a_limit_the_wind_does_not_undo_the_storages_downward_response():
    farm, duties = Farm(), Duties(-500, fcr_down=1000)
    before = farm.give(40, 5000, storage=duties)[1][-1]
    farm.plant.frequency_hz = 50.3
    assert farm.give(40, 5000, storage=duties)[1][-1] == pytest.approx(before - 1000, abs=20)


@pytest.mark.parametrize("limit_kw", [4000, 1])
@pytest.mark.parametrize("then", [Duties(), Duties(1000), Duties(-2000, fcr_up=4000, simulated_hz=49)])
def test_a_battery_stops_charging_under_a_limit_only_as_the_wind_comes_down(limit_kw, then):
    farm = Farm()
    farm.wind.lag_s = 2
    farm.give(60, limit_kw, storage=Duties(-2000))
    assert farm.wind.p_kw > limit_kw + 1900
    storage, meter = farm.give(60, limit_kw, storage=then)
    assert (meter.max() <= limit_kw + 0.002 * 14300, storage[-1]) == (True, pytest.approx(0, abs=1))


@pytest.mark.parametrize("fault", ["stuck", "slow", "silent"])
def test_the_judge_does_not_count_what_was_not_delivered_or_not_seen(fault):
    farm = Farm()
    farm.give(40, storage=Duties(None, 1000))
    farm.plant.frequency_hz, farm.battery.ramp_percent_s = 49.8, {"stuck": 0, "slow": 0.4}.get(fault, 100)
    if fault == "silent":
        farm.plant.step(100)
    else:
        farm.give(100, storage=Duties(None, 1000))
    found = farm.delivery["storage", "fcr_up"]
    assert (found.scheduled_s, found.unproven_s >= 100) == (140, fault == "silent")
    assert 30 <= found.delivered_s <= 80
