import pytest

from tests.stations import TOKEN
from tiepoint.simulator.demo.station import station_text


@pytest.fixture
def file(tmp_path):
    (tmp_path / "station.toml").write_text(station_text(TOKEN))
    return tmp_path / "station.toml"
