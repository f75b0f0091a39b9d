"""`tiepoint check` names every fault of every file, doubts what is implausible, and says how it read each table."""

import shutil
from pathlib import Path

import pytest

from tests.stations import TOKEN
from tests.system.stack import tiepoint
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.station_file import load_stations, warnings_for

TEXT = station_text(TOKEN)


def test_every_fault_of_every_file_is_named_and_a_good_one_is_still_in_order(tmp_path):
    misspelt = TEXT.replace("max_power_kw", "max_powr_kw").replace("common_address = 1", "common_address = 70000")
    (tmp_path / "a.toml").write_text(misspelt.replace("unit = 1", "unit = 300").replace("unit = 3\n", "unti = 3\n"))
    (tmp_path / "b.toml").write_text("id = ")
    (tmp_path / "c.toml").write_text(TEXT.replace('"inverter-2"', '"inverter-1"') + "[points.501]\nioa = 502")
    (tmp_path / "d.toml").write_text(TEXT)
    done = tiepoint("check", ".", cwd=tmp_path)
    assert (done.returncode, done.stdout.startswith("demo: in order")) == (2, True)
    assert sorted(line.split(": ")[1:3] for line in done.stderr.splitlines() if line.startswith("tiepoint:")) == [
        ["a.toml", "device[1].unit"],
        ["a.toml", "device[3]"],
        ["a.toml", "operator.common_address"],
        ["a.toml", "plant"],
        ["b.toml", "is not valid TOML"],
        ["c.toml", "device.id"],
        ["c.toml", "points"],
    ]


def test_a_faulty_profile_does_not_hide_the_stations_own_faults(tmp_path):
    (tmp_path / "plant.toml").write_text(TEXT.replace('"hedno"', '"hendo"').replace("max_power_kw", "max_powr_kw"))
    with pytest.raises(BadInputError, match=r"did you mean hedno\?\n.*did you mean max_power_kw\?$"):
        load_stations(tmp_path)


def test_it_says_how_it_read_a_point_list_and_which_column_it_left(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "deploy" / "own-profile", tmp_path / "own")
    listed = (folder / "points.csv").read_text().replace("Unit", "Engineering unit").replace("\n", ",Bay\n")
    (folder / "points.csv").write_text(listed, encoding="cp1252")
    done = tiepoint("check", ".", cwd=folder)
    assert "points.csv: Windows-1252 with commas, 6 rows" in done.stdout
    assert "'Engineering unit' as the unit, MW is 1000 kW" in done.stdout
    assert "points.csv: these columns are not used: 'Bay'" in done.stderr


def test_it_reads_the_tables_of_a_portfolio(tmp_path):
    resource = '[[resource]]\nid = "wind"\nkind = "wind"\npower_kw = 1000\nforecast = "wind.csv"'
    (tmp_path / "p.toml").write_text(f'prices = "prices.csv"\n{resource}')
    (tmp_path / "prices.csv").write_text("start (CET),service,price [ct/kWh]\n2027-01-04 00:00,energy,2")
    done = tiepoint("check", "p.toml", cwd=tmp_path)
    assert (done.returncode, "wind.csv: cannot be read" in done.stderr) == (2, True)
    assert "as the start, in Europe/Berlin" in done.stdout
    assert "as the price, in ct/kWh (× 10 for EUR/MWh)" in done.stdout


def warnings_of(tmp_path, old, new):
    (tmp_path / "plant.toml").write_text(TEXT.replace(old, new))
    heard = []
    with notes.listening(heard.append):
        return " ".join([*warnings_for(load_stations(tmp_path)[0]), *heard])


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("_kw = 2000", "_kw = 2", "max_power_kw is 2 kW, which is very little"),
        ("_kw = 2000", "_kw = 250.000", "plant.max_power_kw: 250.000 is read as 250; if 250000 is meant"),
        ("_kw = 2000", "_kw = 2000\npv_peak_kw = 2.400", "plant.pv_peak_kw: 2.400 is read as 2.4"),
        ("_kw = 2000", "_kw = 2000\npv_peak_kw = 2400000", "plant.pv_peak_kw gives 2.4e+06 kW"),
        ("_kv = 20", "_kv = 230", "for 230 V, write 0.23"),
    ],
)
def test_a_slip_of_the_unit_is_warned_of(tmp_path, old, new, warning):
    assert warning in warnings_of(tmp_path, old, new)


def test_three_decimals_are_refused_only_where_thousands_must_be_meant(tmp_path):
    assert warnings_of(tmp_path, "_kv = 20", "_kv = 20.000") == warnings_of(tmp_path, "", "")
    with pytest.raises(BadInputError, match=r"max_power_kw: 1\.000 is ambiguous at 20 kV; write 1000 or 1$"):
        warnings_of(tmp_path, "_kw = 2000", "_kw = 1.000")
