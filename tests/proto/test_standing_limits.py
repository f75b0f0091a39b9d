"""Limits by the plant's own clock and calendar: how they may be written, and when they apply."""

import tomllib
from datetime import UTC, datetime, time, timedelta

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.stations import make_station
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.standing_limits import claims_at, unchanged_until
from tiepoint_proto.station import Station
from tiepoint_proto.values import from_text

ZONES = st.sampled_from(["Europe/Athens", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu", "UTC"])
CLOCK_CHANGES = st.sampled_from(["2027-03-28T01:00Z", "2027-10-31T01:00Z", "2027-04-04T03:00Z", "2027-04-03T15:00Z"])
NEAR_A_CLOCK_CHANGE = st.builds(
    lambda change, seconds: datetime.fromisoformat(change) + timedelta(seconds=seconds),
    CLOCK_CHANGES,
    st.floats(-2 * 3600, 2 * 3600),
)
INSTANTS = NEAR_A_CLOCK_CHANGE | st.integers(0, 4 * 10**9).map(lambda seconds: datetime.fromtimestamp(seconds, UTC))
TIMES = st.times().map(lambda each: each.replace(microsecond=0))


def station_with(*limits, zone="Europe/Athens"):
    """Each limit is a table, or the inside of one in TOML."""
    tables = [tomllib.loads(f"x = {{{each}}}")["x"] if isinstance(each, str) else each for each in limits]
    named = [{"id": f"limit-{number}", "kw": 0} | table for number, table in enumerate(tables)]
    return make_station(plant={"time_zone": zone} if zone else {}, limit=named)


@pytest.mark.parametrize(
    ("limit", "instant", "applies"),
    [
        ("", "2027-01-04T00:00+02:00", True),
        ('from = "11:00", until = "15:00"', "2027-01-04T10:59:59.999+02:00", False),
        ('from = "11:00", until = "15:00"', "2027-01-04T09:00Z", True),
        ('from = "11:00", until = "15:00"', "2027-07-04T08:00Z", True),
        ('from = "11:00", until = "15:00"', "2027-07-04T12:00Z", False),
        ('from = "20:00"', "2027-01-04T23:59:59.999+02:00", True),
        ('from = "20:00", until = "24:00"', "2027-01-05T00:00+02:00", False),
        ('from = "20:00", until = "00:00"', "2027-01-05T00:00+02:00", False),
        ('until = "07:00"', "2027-01-05T00:00+02:00", True),
        # 8 January 2027 is a Friday. A night belongs to the day on which it began.
        ('from = "22:00", until = "06:00", days = "Mon-Fri"', "2027-01-09T05:59+02:00", True),
        ('from = "22:00", until = "06:00", days = "Mon-Fri"', "2027-01-09T22:00+02:00", False),
        ('from = "22:00", until = "06:00", days = "Mon-Fri"', "2027-01-11T05:59+02:00", False),
        ('from = "22:00", until = "06:00", season = "Apr-Sep"', "2027-10-01T05:00+03:00", True),
        ('days = "Sat"', "2027-01-08T22:00Z", True),
        ('season = "15 Oct - 14 Mar"', "2027-12-31T23:59+02:00", True),
        ('season = "15 Oct - 14 Mar"', "2028-03-14T23:59+02:00", True),
        ('season = "15 Oct - 14 Mar"', "2028-03-15T00:00+02:00", False),
        ('season = "Jan, Jun-Jul"', "2028-07-31T12:00+03:00", True),
        ('season = "Nov-Feb"', "2028-02-29T12:00+02:00", True),
        ('season = "1 Nov - 28 Feb"', "2028-02-29T12:00+02:00", False),
        ('season = "1 Nov - 29 Feb"', "2027-03-01T00:00+02:00", False),
        ('season = "29 Feb - 31 Mar"', "2027-03-01T00:00+02:00", True),
        # The clocks go from 03:00 to 04:00, and in October from 04:00 back to 03:00.
        ('from = "03:30", until = "05:00"', "2027-03-28T00:59:59Z", False),
        ('from = "03:30", until = "05:00"', "2027-03-28T01:00Z", True),
        ('from = "03:00", until = "03:30"', "2027-10-31T03:15+03:00", True),
        ('from = "03:00", until = "03:30"', "2027-10-31T03:15+02:00", True),
    ],
)
def test_a_limit_applies_while_the_plants_clock_and_calendar_are_in_its_window(limit, instant, applies):
    assert bool(claims_at(station_with(limit), datetime.fromisoformat(instant))) is applies


@pytest.mark.parametrize(
    ("key", "spellings", "kept"),
    [
        ("from", ["7:00", " 07:00:00 ", "07.00", "7", "7 AM", time(7)], "07:00"),
        ("until", ["12:30 pm", "12:30"], "12:30"),
        (
            "days",
            ["Mon-Fri", "monday to FRIDAY", "Mo – Fr", "weekdays", ["mon-wed", "Thurs", "Fri."]],
            "Mon, Tue, Wed, Thu, Fri",
        ),
        ("days", ["Fri-Mon", "weekend, Mon and Fri"], "Mon, Fri, Sat, Sun"),
        (
            "season",
            ["nov-FEB", "November 1st to Feb 29", "1.11. - 29.2.", "1. Nov..Feb", ["Nov-Feb"]],
            "1 Nov - 29 Feb",
        ),
    ],
)
def test_the_ways_to_write_the_same_thing_give_the_same_settings(key, spellings, kept):
    for spelling in spellings:
        station = station_with({key.upper(): spelling}, zone="europe/athens")
        stored = events.encode(station)
        assert (station.plant.time_zone, msgspec.json.decode(stored)["limit"][0][key]) == ("Europe/Athens", kept)
        assert msgspec.json.decode(stored, type=Station, dec_hook=from_text) == station


@pytest.mark.parametrize(
    ("limits", "zone", "complaint"),
    [
        (['from = "11:00"'], None, "plant.time_zone: the limit limit-0 follows"),
        ([""], "Europe/Athen", "plant.time_zone: .* did you mean Europe/Athens"),
        ([""], "UTC+2", "plant.time_zone: .* use a name like"),
        (["percent = 5"], "UTC", r"limit\[1\]: give either kw or percent"),
        (['from = "24:01"'], "UTC", r"limit\[1\].from: '24:01' is not a time of day"),
        (["from = 7.5"], "UTC", "is not a time of day"),
        (["until = 2027-01-04"], "UTC", "without a date"),
        (['from = "24:00"'], "UTC", 'write "00:00"'),
        (['from = "7:00", until = 07:00:00'], "UTC", "for the whole day, leave both out"),
        (['days = "S"'], "UTC", r"limit\[1\].days: 's' is not understood"),
        (["days = []"], "UTC", "it is empty"),
        (["days = [1, 2]"], "UTC", "name the days"),
        (['season = "01/02 - 03/04"'], "UTC", "name the months"),
        (['season = "11-03"'], "UTC", "name the months"),
        (['season = "1 Jan - 30 Feb"'], "UTC", "'30 feb' is not a day of the year"),
        (['id = "same"', 'id = "same"'], "UTC", "limit.id: .* are called same"),
    ],
)
def test_what_cannot_be_understood_is_refused_with_its_key_and_what_to_do(limits, zone, complaint):
    with pytest.raises(BadInputError, match=complaint):
        station_with(*limits, zone=zone)


@given(ZONES, st.lists(TIMES, min_size=2, max_size=4, unique=True), st.lists(INSTANTS, min_size=10))
def test_of_windows_that_meet_around_the_clock_exactly_one_applies(zone, edges, instants):
    edges = sorted(edges)
    windows = [{"from": start, "until": end} for start, end in zip(edges, [*edges[1:], edges[0]], strict=True)]
    station = station_with(*windows, zone=zone)
    assert {len(claims_at(station, at)) for at in instants} == {1}


@given(ZONES, INSTANTS, st.integers(1, 90))
def test_nothing_changes_before_the_time_that_is_given_for_it(zone, at, opens_after_s):
    rules = station_with("", zone=zone).plant.time_zone.rules
    opens = (at + timedelta(seconds=opens_after_s)).astimezone(rules).time().replace(microsecond=0)
    station = station_with({"from": opens}, zone=zone)
    until = unchanged_until(station, at)
    assert at < until <= at + timedelta(minutes=1)
    assert claims_at(station, until - timedelta(microseconds=1)) == claims_at(station, at)
