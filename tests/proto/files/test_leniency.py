import pytest

from tests.stations import make_station, station_table
from tiepoint_proto.files.leniency import leniencies
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import parse_station, stand_in, warnings_for


@pytest.mark.parametrize("name", profile_names())
def test_no_shipped_profile_is_laxer_than_itself(name):
    assert list(leniencies(stand_in(name))) == []


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"operator": {"deadline": "300s"}}, None),
        (
            {"operator": {"deadline": "301s"}},
            "the deadline for active power is 301 s; the grid code allows at most 300 s",
        ),
        ({"reactive": {"max_percent": 0}}, "reactive.max_percent is 0"),
        ({"frequency": {"droop_percent": 50}}, "weaker than Regulation"),
    ],
)
def test_check_warns_of_settings_that_are_laxer_than_the_grid_code(changes, said):
    station = make_station(**changes)
    found = list(leniencies(station))
    assert [said in each for each in found] == [True] * bool(said)
    assert set(found) <= set(warnings_for(station))


@pytest.mark.parametrize(
    ("line", "what"),
    [
        ('reactive_deadline = "1h"', "reactive power"),
        ('breaker_deadline = "1h"', "the breaker"),
        ('deadlines = { pv = "1h" }\ndeadlines_by_agreement = { pv = "2h" }\ngrid_code = ""', "active power"),
    ],
)
def test_a_profile_cannot_bring_its_own_yardstick(tmp_path, line, what):
    (tmp_path / "own.toml").write_text(f'extends = "hedno"\n{line}\n')
    (found,) = leniencies(parse_station(station_table(profile="own.toml"), tmp_path))
    assert found.startswith(f"the deadline for {what} is 3600 s")
