"""`tiepoint init`, `scan` and `read`, as a commissioning engineer runs them."""

import asyncio
import json
import re
import tomllib

import pytest

from tests.stations import make_station
from tests.system.stack import tiepoint
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator import skies
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station_file import load_stations


def test_a_new_file_is_valid_as_it_is_and_with_every_option_and_is_never_overwritten(tmp_path):
    file = tmp_path / "kalamata.toml"
    assert [tiepoint("init", file).returncode for _ in range(2)] == [0, 2]
    assert load_stations(file)[0].id == "kalamata"
    file.write_text(re.sub(r"(?m)^# ", "", file.read_text()))
    assert len(load_stations(file)[0].all_rules) == 2


async def test_a_scan_finds_what_is_there_writes_nothing_and_its_entries_load():
    def mixed(devices):
        return [*devices, devices[0] | {"id": "other", "model": "sungrow-sg", "unit": 6}]

    station = make_station(device=mixed)
    async with SimulatedSite(station).running() as site:
        done = await asyncio.to_thread(
            tiepoint, "scan", str(station.devices[0].address.host_port), "--units", "1-7", "--timeout", "2s"
        )
    found = make_station(device=tomllib.loads(done.stdout)["device"]).devices
    assert [(each.id, each.model) for each in found] == [
        *[("inverter-1", "sunspec"), ("inverter-2", "sunspec"), ("meter-3", "sunspec"), ("inverter-6", "sungrow-sg")]
    ], done
    assert 'units = "1-2"' in done.stdout
    assert "# Unit 4: it answers, but is not known" in done.stdout
    assert not any(device.writes for device in site.devices.values())


def test_a_scan_of_a_closed_port_says_so():
    done = tiepoint("scan", f"127.0.0.1:{free_port()}")
    assert (done.returncode, "cannot connect: connection refused" in done.stderr) == (2, True)


async def test_read_shows_live_values_and_notices_a_meter_that_counts_the_other_way(tmp_path):
    file = tmp_path / "station.toml"
    tiepoint("init", file)
    file.write_text(file.read_text().replace("5020", str(free_port())))
    async with SimulatedSite(load_stations(file)[0]).running() as site:
        right = await asyncio.to_thread(tiepoint, "read", file, "--json")
        file.write_text(file.read_text().replace('"export"', '"import"'))
        wrong = await asyncio.to_thread(tiepoint, "read", file)
    values = {each["device"]: each["values"] for each in json.loads(right.stdout)}
    assert (values["inverter-1"]["rated_kw"], values["cabinet"]["breaker_closed"], right.stderr) == (500, 1, "")
    assert values["meter"]["active_power"] == pytest.approx(888, abs=3)
    assert re.search(r"meter +active_power +-88\d\S* +kW", wrong.stdout)
    assert "check the meter's `positive`" in wrong.stderr
    assert not any(device.writes for device in site.devices.values())
    assert tiepoint("read", file).returncode == 1


@pytest.mark.parametrize(
    "text",
    [
        "time,kw\n2026-06-01T12:00:00Z,2.5\n2026-06-01T12:01:00Z,10\n",
        "Dach Süd\r\n\r\nZeit;kW\r\n01.06.2026 12:01;10,0\r\n01.06.2026 12:00;2,5\r\n;\r\n",
        '"2026/06/01 12:00"\t"2.5"\n"2026/06/01 12:01"\t"10"\n',
    ],
)
def test_a_series_is_read_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "series.csv").write_bytes(text.encode("cp1252"))
    assert skies.recorded(tmp_path / "series.csv")(30) == 0.625


def test_a_series_with_ambiguous_dates_is_refused(tmp_path):
    (tmp_path / "series.csv").write_text("06/01/2026 12:00,1\n06/01/2026 12:01,2\n")
    with pytest.raises(BadInputError, match="line 1"):
        skies.recorded(tmp_path / "series.csv")
