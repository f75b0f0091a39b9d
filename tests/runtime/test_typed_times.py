from datetime import UTC, datetime

import pytest

from tiepoint.runtime.typed_times import parse_time, zone_named
from tiepoint_proto.errors import BadInputError

NOW = datetime(2027, 1, 4, 22, 30, tzinfo=UTC)
ATHENS = zone_named("europe/athens")


@pytest.mark.parametrize(
    "typed",
    [
        *("2027-01-04T10:00:00Z", "2027-01-04t10:00z", "2027-01-04 12:00", " 2027-01-04  12:00:00.000 "),
        *("2027-01-04T12:00+02:00", "2027-01-04 12:00 UTC+2", "2027-01-04 10:00 UTC", "2027-01-04 12:00 EET"),
        *("2027-01-04 11:00 Europe/Berlin", "2027/01/04 12:00", "20270104T120000", "04.01.2027 12:00", "4.1.27 12:00"),
        *("4 Jan 2027 12:00", "January 4, 2027 12pm", "yesterday 12:00", "12.5h ago", "750 minutes ago", "-750m"),
    ],
)
def test_one_instant_as_people_type_it(typed):
    assert parse_time(typed, "--from", ATHENS, NOW) == datetime(2027, 1, 4, 10, tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "utc"),
    [("00:10", "2027-01-04T22:10"), ("2027-01-04", "2027-01-04T22:00"), ("13/01/2027 02:00", "2027-01-13T00:00")],
)
def test_a_time_alone_is_today_and_a_date_alone_ends_with_its_day(typed, utc):
    assert parse_time(typed, "--to", ATHENS, NOW, end_of_day=True) == datetime.fromisoformat(utc + "Z")


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("04/01/2027", "either way round"),
        ("2026-10-25 03:30", "the clocks were changed"),
        ("2026-03-29 03:30", "the clocks were changed"),
        ("2027-01-04 10:00 Europe/Atlantis", "unknown time zone"),
        *((typed, "not understood") for typed in ("", "12", "teatime", "2027-01-04 10:00 XYZ", "2027-02-30", "9" * 30)),
    ],
)
def test_what_is_ambiguous_or_no_time_gets_a_message(typed, message):
    with pytest.raises(BadInputError, match=f"--from: .*{message}"):
        parse_time(typed, "--from", ATHENS, NOW)


@pytest.mark.parametrize(
    ("typed", "first", "after"),
    [
        *((typed, "2026-11-01", "2026-12-01") for typed in ("2026-11", "11/2026", "11.2026", "Nov 2026", "November")),
        *((typed, "2026-01-01", "2027-01-01") for typed in ("2026", "last year")),
        *((typed, "2026-10-01", "2027-01-01") for typed in ("2026-Q4", "Q4 2026", "last quarter")),
        *((typed, "2026-12-28", "2027-01-04") for typed in ("2026-W53", "KW 53/2026", "last week")),
        ("Last Month", "2026-12-01", "2027-01-01"),
        ("this month", "2027-01-01", "2027-02-01"),
        ("this week", "2027-01-04", "2027-01-11"),
        ("Friday", "2027-01-01", "2027-01-02"),
        ("4 Jan 2027 EET", "2027-01-04", "2027-01-05"),
        ("2027-01-04 24:00", "2027-01-05", "2027-01-05"),
    ],
)
def test_a_period_is_its_start_after_from_and_its_end_after_to(typed, first, after):
    found = [parse_time(typed, "", ATHENS, NOW, end_of_day=at_its_end) for at_its_end in (False, True)]
    assert found == [datetime.fromisoformat(day).replace(tzinfo=ATHENS) for day in (first, after)]


def test_months_ago_go_by_the_calendar():
    assert parse_time("2 months ago", "--from", ATHENS, NOW) == datetime(2026, 11, 4, 22, 30, tzinfo=UTC)


@pytest.mark.parametrize("typed", ["2026-13", "2026-W54", "4.11.", "next month"])
def test_a_period_that_is_none_is_refused(typed):
    with pytest.raises(BadInputError, match="--from"):
        parse_time(typed, "--from", ATHENS, NOW)
