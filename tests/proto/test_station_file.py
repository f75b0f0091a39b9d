from pathlib import Path

import pytest

from tests.stations import TOKEN, make_station, station_table
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station_file import load_stations, parse_station, warnings_for

TEXT = station_text(TOKEN)


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "plant.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_stations(tmp_path / "plant.toml")[0]

    return load


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_power_kw", "max_powr_kw", "plant: unknown key 'max_powr_kw'; did you mean max_power_kw?"),
        ("max_power_kw = 2000", "", "plant: the key max_power_kw is missing"),
        ("= 2000", "= -5", "plant.max_power_kw: expected a number > 0"),
        ("= 2000", "= nan", "plant.max_power_kw: expected a number"),
        ("= 2000", '= "2 MW"', "plant.max_power_kw: expected a number, got text"),
        ("= 2000", "= 2000,5", "at max_power_kw"),
        ('"hedno"', '"hendo"', "did you mean hedno?"),
        ('profile = "hedno"', "", "the key profile is missing"),
        ('"demo"', '"a.b"', "id: use letters, digits"),
        ('"demo"', '"demo\\n"', "id: use letters, digits"),
        ("unit = 2", "unit = 300", "device[2].unit"),
        ("unit = 2", "unit = 1", "two inverters are at"),
        ('"inverter-2"', '"inverter-1"', "two devices are called inverter-1"),
        ('"tcp://', '"http://', "device[1].address"),
        ("overvoltage", "overvoltag", "did you mean overvoltage?"),
        ('"500ms"', "500", "signals.trip_breaker.pulse: 500 is not a duration"),
        ("{ coil = 1 }", "{ discrete = 9 }", "router_power_off: an output must be a coil"),
        ("{ coil = 1 }", "{ coil = 0 }", "two outputs share coil 0"),
        ('id = "trader"', 'id = "operator"', "reserved"),
        ("common_address = 1", 'common_address = 1\nt2 = "20s"', "operator: t2 must be shorter than t1"),
        ("common_address = 1", 'common_address = 1\nallow = ["10.0.0"]', "allow: '10.0.0'"),
        ("common_address = 1", 'common_address = 1\ntime_zone = "Greece"', "time_zone 'Greece'"),
        ("[plant]", "[points.501]\nioa = 502\n[plant]", "two points have the address 502"),
        ("[plant]", '[points.501]\ntype = "C_SC_NA_1"\n[plant]', "points.501: type C_SC_NA_1 goes in the wrong"),
        ("[plant]", "[points.999]\nioa = 5\n[plant]", "unknown point '999'"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(load, old, new, message):
    with pytest.raises(BadInputError, match=r"plant\.toml") as error:
        load(TEXT.replace(old, new))
    assert message in str(error.value)


def test_a_token_typed_in_place_of_its_hash_is_not_repeated(load):
    with pytest.raises(BadInputError, match="token_sha256: expected a SHA-256") as error:
        load(TEXT.partition("token_sha256")[0] + 'token_sha256 = "very-secret"')
    assert "very-secret" not in str(error.value)


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        f"# Σταθμός\n{TEXT}".encode("cp1253"),
        TEXT.replace("[plant]", "[Plant]").replace('"pv"', '"PV"').replace('"hedno"', '"HEDNO"').encode(),
        TEXT.replace('"500ms"', '"0.5 S"').replace(" = ", "\N{NO-BREAK SPACE}= ").encode(),
    ],
    ids=["bom", "utf-16", "crlf", "cr", "code page", "letter case", "spaces"],
)
def test_a_file_as_people_save_it_gives_the_same_station(load, saved):
    assert load(saved) == load(TEXT)


def test_a_huge_file_is_refused(load):
    with pytest.raises(BadInputError, match="larger than 1 MiB"):
        load("#" * 2**21)


def test_stations_of_a_folder_need_their_own_ids_and_ports(tmp_path):
    (tmp_path / "a.toml").write_text(TEXT)
    (tmp_path / "b.toml").write_text(TEXT)
    with pytest.raises(BadInputError, match=r"b\.toml: id: .*a\.toml"):
        load_stations(tmp_path)
    (tmp_path / "b.toml").write_text(TEXT.replace('"demo"', '"other"'))
    with pytest.raises(BadInputError, match=r"operator\.listen"):
        load_stations(tmp_path)


def test_hedno_timers_are_the_default_and_can_be_changed(station):
    link = station.operator
    assert (link.t1, link.t2, link.t3, link.k, link.w) == (15, 10, 20, 12, 8)
    assert (station.router.first_reset_after, station.router.repeat_every, station.reporting.cycle) == (
        1800,
        10800,
        900,
    )
    assert make_station(operator={"k": 20}).operator.k == 20
    assert parse_station(station_table() | {"operator": {"common_address": 1}}).operator.listen.port == 2404


@pytest.mark.parametrize(
    ("technology", "agreed", "deadline_s"), [("pv", {}, 60), ("wind", {}, 180), ("chp", {"deadline": "300s"}, 300)]
)
def test_the_deadline_follows_the_technology_unless_agreed(technology, agreed, deadline_s):
    assert make_station(plant={"technology": technology}, operator=agreed).deadline_s == deadline_s


def test_address_type_and_scale_of_a_point_can_be_overridden():
    station = make_station(points={"501": {"ioa": 9001, "type": "M_ME_NC_1", "scale": 1000}})
    (point,) = (point for point in station.profile.points if point.key == "active_power")
    assert (point.ioa, point.type, point.scale, point.deadband_percent) == (9001, "M_ME_NC_1", 1000, 5)


def test_doubtful_settings_are_allowed_with_a_warning(station):
    assert list(warnings_for(station)) == []
    assert "repeat_every" in next(warnings_for(make_station(router={"repeat_every": "10m"})))


def test_the_examples_are_valid():
    assert load_stations(Path(__file__).parents[2] / "deploy" / "stations")


def test_settings_that_no_message_could_hold_are_refused(load):
    signals = f"active_power = {{ holding = 1, invalid = {[*range(9000, 9150)]} }}"
    inverters = "".join(
        f'[[device]]\nid = "more{port}"\nrole = "inverter"\nrated_kw = 1\nmodel = "sunspec"\n'
        f'address = "tcp://127.0.0.1:{port}"\nunits = "1-240"\n[device.signals]\n{signals}\n'
        for port in range(1, 5)
    )
    with pytest.raises(BadInputError, match=r"these settings take \d+ kB, and at most 700 fit"):
        load(TEXT + inverters)
