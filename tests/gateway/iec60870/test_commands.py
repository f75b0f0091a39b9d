"""A command's age, and select before operate."""

import struct
from datetime import timedelta

import pytest

from tests.gateway.iec60870.test_session import NOW, Bench
from tests.iec104 import asdu, double, set_point, time_tag
from tests.stations import make_station
from tiepoint.gateway.iec60870.session import Commanded, Refused

YES, NO = [(7, False)], [(7, True)]
SELECT_TRIP, TRIP = double(201, 0x81), double(201, 1)
DEACTIVATE_TRIP = asdu(46, 201, b"\x81", cause=8)


def bench_with(**operator):
    return Bench(make_station(operator=operator)).start()


def tagged_release(tag):
    return asdu(62, 302, struct.pack("<hB", -1, 0) + tag)


@pytest.mark.parametrize("age_s", [0, 29.9, -29.9])
def test_a_fresh_command_is_taken(age_s):
    bench = bench_with()
    bench.ask(tagged_release(time_tag(NOW - timedelta(seconds=age_s))))
    assert isinstance(bench.result, Commanded)


@pytest.mark.parametrize(
    ("tag", "reason"),
    [
        (time_tag(NOW - timedelta(seconds=30.1)), "is 30.1 s old, and operator.command_max_age is 30s"),
        (time_tag(NOW - timedelta(days=365)), "365.0 d old"),
        (time_tag(NOW + timedelta(hours=2)), "2.0 h ahead of the station's time"),
        (time_tag(NOW)[:2] + b"\x80" + time_tag(NOW)[3:], "invalid"),
        (bytes(7), "invalid"),
    ],
)
def test_a_command_that_is_old_or_of_no_known_age_is_refused(tag, reason):
    bench = bench_with()
    assert bench.answers(tagged_release(tag)) == NO
    assert reason in bench.result.reason


def test_the_age_is_reckoned_in_the_masters_zone_against_the_stations_setting():
    bench = bench_with(time_zone="Europe/Athens", command_max_age="5s")
    athens = NOW + timedelta(hours=2)
    assert bench.answers(tagged_release(time_tag(athens - timedelta(seconds=4)))) == []
    assert bench.answers(tagged_release(time_tag(athens - timedelta(seconds=6)))) == NO


def test_a_select_only_arms_the_point_and_serves_one_execute():
    bench = bench_with(select="required")
    assert (bench.answers(SELECT_TRIP), bench.result) == (YES, None)
    assert (bench.answers(TRIP, seconds=10), type(bench.result)) == ([], Commanded)
    assert (bench.answers(TRIP, seconds=10), type(bench.result)) == (NO, Refused)


@pytest.mark.parametrize(
    ("between", "seconds"),
    [(None, 10.1), (DEACTIVATE_TRIP, 1), (double(201, 0x82), 1), (asdu(105, 0, b"\x01"), 1), ("stop", 1)],
)
def test_a_selection_ends_with_its_time_a_deactivation_a_bad_select_a_reset_or_a_stop(between, seconds):
    bench = bench_with(select="required")
    bench.ask(SELECT_TRIP)
    if between == "stop":
        bench.session.stop()
        bench.session.start()
    elif between:
        bench.ask(between)
    assert bench.answers(TRIP, seconds=seconds) == NO
    assert bench.result.reason == "it was not selected within the last 10s"


@pytest.mark.parametrize("select", ["allowed", "required"])
def test_an_execute_must_repeat_the_selected_value(select):
    bench = bench_with(select=select)
    assert bench.answers(set_point(302, 30, qualifier=0x80)) == YES
    assert bench.answers(set_point(302, 60)) == NO
    assert "had the value 30" in bench.result.reason


def test_a_selection_holds_only_for_its_point_and_its_connection():
    bench = bench_with(select="required")
    bench.ask(SELECT_TRIP)
    assert bench.answers(double(202, 1)) == NO
    assert bench.start().answers(TRIP) == NO


def test_a_point_can_differ_from_its_station():
    bench = Bench(make_station(operator={"select": "allowed"}, points={"201": {"select": "required"}})).start()
    assert (bench.answers(TRIP), bench.answers(set_point(302, 60))) == (NO, [])


def test_a_deactivation_is_confirmed_only_for_a_selected_point_and_is_never_a_command():
    bench = bench_with(select="allowed")
    bench.ask(SELECT_TRIP)
    assert [(bench.answers(DEACTIVATE_TRIP), bench.result) for _ in range(2)] == [
        ([(9, False)], None),
        ([(9, True)], None),
    ]
