"""A point of the operator's that has no value keeps a rehearsal from passing, unless the station file declares it."""

from pathlib import Path

import pytest

from tests.commissioning.desk import Desk, rehearse
from tests.commissioning.faults import after, of_the_plant
from tests.stations import make_station
from tiepoint.commissioning.procedure import declared_absent
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import load_stations

ROOT = Path(__file__).parents[2]
SHIPPED = [*sorted((ROOT / "deploy/stations").glob("*.toml")), ROOT / "services/tiepoint/cli/new_station.toml"]


def undeclared(rehearsal):
    return {each.point.key: each.why for each in rehearsal.invalid_points if not each.is_declared}


def test_an_unwired_point_makes_it_incomplete_until_it_is_declared_by_address_or_key():
    def with_absent(*more):
        others = [key for key in make_station().commissioning.absent if key not in ("rocof", "earthing_position")]
        return rehearse(Desk(make_station(commissioning={"absent": [*others, *more]})), "clock").rehearsal

    rehearsal = with_absent("rocof")
    assert (rehearsal.outcomes[0].result, rehearsal.verdict) == ("pass", "incomplete")
    assert undeclared(rehearsal) == {"earthing_position": "marked invalid"}
    rehearsal = with_absent("ROCOF", 102)
    assert (rehearsal.verdict, len(rehearsal.invalid_points)) == ("pass", 14)


def test_a_device_that_falls_silent_during_the_test_makes_it_incomplete():
    desk = Desk(make_station())
    after("is confirmed", of_the_plant("cabinet:silent"))(desk)
    rehearsal = rehearse(desk, "points", "limit-kw").rehearsal
    assert rehearsal.verdict == "incomplete"
    assert undeclared(rehearsal).keys() == {"breaker_position", "local_mode", "overvoltage"}


def test_a_counter_that_is_not_wired_counts_though_no_interrogation_returns_it():
    counter = {"600": {"type": "M_IT_NA_1", "input": "energy"}}
    rehearsal = rehearse(Desk(make_station(points=counter)), "points").rehearsal
    assert (rehearsal.verdict, undeclared(rehearsal)) == ("incomplete", {"input:energy": "not wired"})


def test_a_misspelt_declaration_is_refused():
    with pytest.raises(BadInputError, match="absent: unknown point 'rocov'; did you mean rocof"):
        declared_absent(make_station(commissioning={"absent": ["rocov"]}))


@pytest.mark.parametrize("file", SHIPPED, ids=lambda file: file.name)
def test_a_shipped_file_wires_every_point(file):
    assert rehearse(Desk(*load_stations(file)), "points").rehearsal.invalid_points == []


@pytest.mark.parametrize("profile", profile_names())
def test_the_demo_wires_or_declares_every_point(profile):
    assert rehearse(Desk(make_station(profile=profile)), "points").rehearsal.verdict == "pass"
