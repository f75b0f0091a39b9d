"""Meters that lag, and meters that lie."""

import pytest

from tests.devices.story import Story
from tiepoint_proto.events import DeviceChanged

LAGS = ["refreshes-every=5", "refreshes-every=10", "averages-over=5", "averages-over=10"]
FAULTS = [("zero", "zero"), ("wrong-sign", "sign"), ("wrong-ratio=0.5", "ratio"), ("wrong-ratio=2", "ratio")]


@pytest.mark.parametrize("lag", LAGS)
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_slow_meter_neither_makes_the_plant_hunt_nor_is_distrusted(lag, noise):
    story = Story(f"0 meter:{lag}", f"0 meter:noise={noise}", "5 operator:limit=600", "5 operator:q=300")
    assert story.rests_at(600, from_s=12)
    assert all(abs(frame.q_kvar - 300) < 10 for frame in story.frames(60))
    assert (story.meter_faults(), story.violations) == ([], [])


@pytest.mark.parametrize(("fault", "cause"), FAULTS)
@pytest.mark.parametrize("from_s", [0, 40])
def test_a_wrong_meter_never_lifts_the_limit_and_is_named(fault, cause, from_s):
    story = Story("0 meter:noise=0", f"{from_s} meter:{fault}", "5 operator:limit=600")
    ((named_at_s, named),) = story.meter_faults()
    assert story.p_kw(10)[1] <= 601
    assert (named, named_at_s < max(from_s, 5) + 40) == (cause, True)
    assert story.rests_at(600, from_s=named_at_s + 10)
    assert "it is not trusted" in story.events(DeviceChanged)[-1][1].problem


def test_a_meter_that_froze_under_a_cloud_does_not_let_the_sun_through():
    story = Story("0 both:sun=20", "5 operator:limit=600", "20 meter:frozen", "30 both:sun=90")
    assert story.p_kw(10)[1] <= 601
    assert [(at_s < 70, named) for at_s, named in story.meter_faults()] == [(True, "frozen")]


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_frozen_meter_does_not_hide_that_the_site_load_has_gone(noise):
    lines = "0 meter:site-load=500", "5 operator:limit=600", "70 meter:frozen", "71 meter:site-load=0"
    story = Story(f"0 meter:noise={noise}", *lines, seconds=200)
    assert story.rests_at(600, 60, 70)
    assert story.p_kw(130)[1] <= 601


@pytest.mark.parametrize(("fault", "mended"), [("zero", "zero=0"), ("wrong-sign", "wrong-sign=0")])
def test_trust_returns_by_itself_and_with_it_the_site_load(fault, mended):
    story = Story("0 meter:site-load=300", f"0 meter:{fault}", "5 operator:limit=600", f"70 meter:{mended}")
    assert story.rests_at(300, 55, 70)
    assert story.meter_faults()[-1][1] is None
    assert story.rests_at(600, from_s=125)
    assert story.p_kw(10)[1] <= 601


def test_a_meter_that_turns_round_as_the_load_goes_is_tested_although_no_cap_is_reached():
    lines = "0 meter:site-load=700", "5 operator:limit=1400", "80 meter:wrong-sign", "81 meter:site-load=0"
    story = Story(*lines, seconds=170)
    assert (story.p_kw(140)[1] <= 1401, story.meter_faults()[-1][1]) == (True, "sign")


def test_a_meter_that_thaws_at_the_value_at_which_it_froze_is_trusted_again():
    lines = "0 meter:site-load=400", "5 operator:limit=600", "9 meter:frozen", "90 meter:frozen=0"
    assert Story(*lines, seconds=170).rests_at(600, from_s=150)


def test_a_meter_that_has_rightly_read_zero_is_not_distrusted_when_the_plant_starts():
    lines = "0 meter:noise=0", "0 meter:refreshes-every=10", "5 operator:limit=0", "90 operator:lift"
    assert Story(*lines).meter_faults() == []


def test_a_restart_does_not_mend_a_meter():
    story = Story("0 meter:wrong-sign", "5 operator:limit=600", "70 tiepoint:restart=1")
    assert [named for _, named in story.meter_faults()] == ["sign"]


@pytest.mark.parametrize("kw", [0, 3000])
def test_one_wild_reading_moves_nothing(kw):
    story = Story("5 operator:limit=600", f"60 meter:wild-reading={kw}")
    assert story.rests_at(600, from_s=12)


@pytest.mark.parametrize("lag", ["noise=0", "noise=0.03", "refreshes-every=5"])
def test_site_load_is_no_fault_and_is_made_up_for_both_ways(lag):
    lines = "5 operator:limit=600", "40 meter:site-load=500", "140 meter:site-load=0"
    story = Story(f"0 meter:{lag}", *lines, seconds=200)
    assert story.rests_at(600, 110, 140)
    assert story.p_kw(150)[1] <= 601
    assert story.rests_at(600, from_s=180)
    assert story.meter_faults() == []


def test_zero_export_covers_the_site_load():
    story = Story("0 meter:site-load=400", "5 operator:limit=0")
    assert story.p_kw(10)[1] <= 1
    assert story.rests_at(0, from_s=70)


def test_a_charging_battery_is_not_taken_for_site_load():
    lines = "0 meter:wrong-sign", "4 operator:storage=-500", "5 operator:limit=10"
    assert Story(*lines, max_kw=2500, battery_kw=500).p_kw(15)[1] <= 11
