from datetime import datetime

import pytest

from tests.stations import TOKEN, make_station
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station_file import load_stations

MODEL = """
Title = "Wechselrichter für Dächer"
limit = [{ holding = 10, scale = 0.1, value = "Percent" }]
[ratings]
rated_kw = { holding = 2 }
"""
INVERTER = {"id": "a", "role": "inverter", "model": "sunspec", "address": "tcp://127.0.0.1:5020"}
RULE = {"id": "r", "signal": "frequency", "above": 51, "limit_kw": 0}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "Roof.toml").write_text(MODEL, encoding="utf-16")
    (tmp_path / "station.toml").write_text(station_text(TOKEN).replace('"sunspec"', '"Roof.toml"', 1))
    return tmp_path


def test_a_users_model_lies_beside_the_station_file_and_travels_in_its_settings(folder):
    (station,) = load_stations(folder)
    assert station.model_of(station.devices[0]).limit[0].value == "percent"
    now = datetime.fromisoformat("2027-01-01T00:00Z")
    configured = events.StationConfigured(station, "1")
    envelope = events.Envelope(now, "", 0, v=1, id="a", station="demo", station_at=now, event=configured)
    assert events.decode(events.encode(envelope)).event.station == station


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "holding = 10",
            "holdng = 10",
            r"device\[1\].model: .*Roof.toml: limit\[1\]: unknown key 'holdng'; did you mean holding",
        ),
        ('"Percent"', '"watts"', "unknown value 'watts'"),
        ('"Percent"', "50", "exactly one step of limit"),
        ("holding = 10", "input = 10", "can be written"),
        ("rated_kw", "rated_kva", "did you mean rated_kvar"),
        ("rated_kw", "rated_kvar", "give rated_kw"),
        ("[ratings]", "[signals]\nactiv_power = { input = 1 }\n[ratings]", "did you mean active_power"),
        ("holding = 2", "ioa = 2", "iec104 address"),
    ],
)
def test_a_wrong_device_file_is_named_with_its_key(folder, old, new, message):
    (folder / "Roof.toml").write_text(MODEL.replace(old, new))
    with pytest.raises(BadInputError, match=message):
        load_stations(folder)


def test_text_in_an_unknown_code_page_is_not_recorded_garbled(folder):
    (folder / "Roof.toml").write_text(MODEL, encoding="cp1252")
    with pytest.raises(BadInputError, match="save it as UTF-8"):
        load_stations(folder)


@pytest.mark.parametrize("units", ["1-3, 7", "1 – 3,7", [1, 2, 3, 7]])
def test_a_range_of_units_becomes_a_device_each(units):
    devices = make_station(device=[INVERTER | {"units": units}]).devices
    assert [(each.id, each.unit) for each in devices] == [("a-1", 1), ("a-2", 2), ("a-3", 3), ("a-7", 7)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"device": [INVERTER | {"units": "5-1"}]}, r"device\[1\].units: '5-1' is not a range"),
        ({"device": [INVERTER | {"units": "1-300"}]}, "from 0 to 255"),
        ({"device": [INVERTER | {"units": "1-9"}, INVERTER | {"id": "b", "timeout": 5}]}, r"device\[2\].timeout"),
        ({"device": [INVERTER | {"model": "sungrow"}]}, "did you mean sungrow-sg"),
        ({"device": [INVERTER | {"model": "none.toml"}]}, "none.toml: cannot be read"),
        ({"device": [INVERTER | {"model": "solar-log"}]}, "give rated_kw"),
        ({"device": [INVERTER | {"role": "load", "rated_kw": 5}]}, "SunSpec has no load"),
        ({"rule": [RULE | {"signal": "irradiance"}]}, "no device of this station gives"),
        ({"rule": [RULE | {"shed": "pump"}]}, "exactly one of limit_kw"),
        ({"rule": [{"id": "r", "signal": "frequency", "limit_kw": 0}]}, "give above or below"),
        ({"reactive": {"q_of_u": [[103, 0], [97, 0]]}}, "rising"),
        ({"reactive": {"cos_phi_of_p": [[0, 1], [100, 0]]}}, "out of range"),
        ({"plant": {"outside_party": "nobody"}}, "there is no party nobody"),
        ({"party": [{"id": "t", "role": "owner", "modbus": {"listen": "127.0.0.1:5502"}}]}, "the key allow is missing"),
    ],
)
def test_what_cannot_work_is_caught_by_the_check(changes, message):
    with pytest.raises(BadInputError, match=message):
        make_station(**changes)
