"""What worked with a release still works."""

from pathlib import Path

import pytest

from tests.compatibility.facts import Fact, breaks
from tests.compatibility.surface import STATION_FILE, surface
from tiepoint_proto.station_file import load_stations

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_nothing_that_a_release_offered_is_broken(release, today):
    released = [Fact.parse(line) for line in release.read_text(encoding="utf-8").splitlines()]
    assert released, f"{release.name} is empty"
    if found := breaks(released, today):
        pytest.fail("\n".join([f"These break what worked with {release.stem}:", *found]), pytrace=False)


def test_there_is_a_release_to_compare_with():
    assert RELEASES


def test_the_keys_that_no_struct_declares_still_mean_the_same():
    (station,) = load_stations(STATION_FILE)
    points = {point.ioa: point for point in station.profile.points}
    assert [(device.id, device.unit) for device in station.devices] == [("inverter-1", 1), ("inverter-2", 2)]
    assert sorted(points) == [1, 20, 30, 31, 40]
    assert (points[1].scale, points[1].deadband_percent) == (10, 1)
    assert (points[30].key, points[30].scale) == ("voltage_12", pytest.approx(0.001))
    assert points[40].key == "active_power:pv"
    assert not station.reporting.after_command
