import csv

import msgspec
import pytest
from msgspec.structs import replace

from tests.stations import make_station, station_table, with_devices
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.gateway import counts
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import StationConfigured, encode
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import parse_station, stand_in
from tiepoint_proto.values import from_text


def test_hedno_has_its_sixty_points():
    addresses = sorted(point.ioa for point in stand_in("hedno").profile.points)
    assert addresses == [*range(100, 133), *range(201, 211), *range(301, 306), *range(501, 513)]


def test_hedno_types_match_the_published_list(outside_data):
    with (outside_data.parent / "grid-codes" / "hedno-points.csv").open() as file:
        published = {int(row["ioa"]): row["type"] for row in csv.DictReader(file)}
    assert {point.ioa: point.type for point in stand_in("hedno").profile.points} == published


def test_one_setting_flips_the_sign_of_reactive_values(station):
    (point,) = (point for point in station.profile.points if point.ioa == 502)
    flipped = replace(station.operator, positive_reactive="injecting")
    assert counts.to_element(point, -300, True, station.operator) == (300, 0)
    assert counts.to_element(point, -300, True, flipped) == (-300, 0)


def test_every_elering_list_matches_the_published_one(outside_data):
    with (outside_data.parent / "grid-codes" / "elering-points.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name in (lists := {row["list"] for row in rows}):
        published = sorted((int(row["ioa"]), row["type"]) for row in rows if row["list"] == name)
        assert sorted((p.ioa, p.type) for p in stand_in(f"elering-{name}").profile.points) == published
    assert len(lists) == 9


@pytest.mark.parametrize("profile", profile_names())
def test_changing_one_line_gives_a_station_that_survives_the_record_and_has_steps(profile):
    configured = StationConfigured(make_station(profile=profile), "")
    assert msgspec.json.decode(encode(configured), type=StationConfigured, dec_hook=from_text) == configured
    assert load_procedure(configured.station).steps[0].id == "points"


def by_key(**changes):
    return {point.key: point for point in make_station(**changes).profile.points}


def test_a_normalised_value_has_headroom_over_the_rating_unless_it_is_given_a_full_scale():
    points = by_key(profile="elering-c-park", plant={"max_power_kw": 8200}, points={"1009": {"full_scale": 12000}})
    assert [32768 * points[key].scale for key in ("active_power", "limit_kw", "gross_power")] == [20000, 20000, 12000]


def test_loebau_has_only_the_points_that_the_plant_calls_for_and_coarser_ones_above_30_mw():
    small, large = (
        by_key(profile="loebau", plant={"max_power_kw": 500}),
        by_key(profile="loebau", plant={"max_power_kw": 40_000, "nominal_voltage_kv": 110}),
    )
    assert large.keys() - small.keys() == {"available_power", "rating_in_service", "ambient_temperature", "irradiance"}
    assert (small["active_power"].ioa, small["active_power"].scale, large["active_power"].scale) == (
        15 + 256 + 65536 * 200,
        -1,
        -10,
    )
    assert (large["q_kvar"].scale, large["limit_percent"].scale) == (10, 1)


MIXED = {
    "plant": {"sources": {"pv": 1000, "wind": 1000}},
    "device": with_devices(inverters=[{"source": "pv"}, {"source": "wind"}]),
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"profile": "elering-b-park", "points": lambda _: {}},
            'address 1, AGC and Emergency limit 80 %; move one, such as with [points."limit_on"]',
        ),
        ({"profile": "elering-b-park", "points": {"1": {"ioa": 9}}}, "points.1: two points have that address"),
        ({"profile": "loebau", "operator": {"options": ["class_3"]}, **MIXED}, "P limit, pv and Voltage set-point"),
        ({"profile": "loebau", "operator": {"options": ["class_4"]}}, "did you mean class_3?"),
        (
            {"profile": "loebau", "plant": {"sources": {"pv": 1000, "wind": 1000}}},
            "device inverter-1: give it a source",
        ),
        ({"plant": {"max_power_kw": 40_000}}, "points.501 (Active power): M_ME_NB_1 overflows below 40000 kW"),
        ({"points": {"501": {"type": "M_SP_NA_1"}}}, "M_SP_NA_1 cannot carry active_power"),
        ({"points": {"203": {"states": {"2": 1}}}}, "C_SC_NA_1 cannot carry 2"),
        ({"profile": "elering-d-transmission-park", "plant": {"nominal_voltage_kv": 20}}, "overflows below 110 kV"),
        ({"operator": {"protocol": "iec61850"}}, "iec61850 needs a data class and a ref"),
        ({"profile": "enel", "operator": {"capability": {"heat": "remote"}}}, "capability: the functions are p, q"),
        (
            {"profile": "loebau", "device": with_devices({"id": "b", "role": "storage", "model": "sunspec"})},
            "cannot do that without storage with rated_kw",
        ),
        ({"operator": {"serial": "/dev/ttyS0:9600:8E1"}}, 'serial needs protocol = "iec101"'),
    ],
)
def test_what_does_not_fit_is_named(changes, message):
    with pytest.raises(BadInputError) as refusal:
        make_station(**changes)
    assert message in str(refusal.value)


def test_a_plant_that_cannot_set_q_must_say_so(tmp_path):
    (tmp_path / "p-only.toml").write_text('limit = [{ holding = 1, value = "percent" }]')
    devices = with_devices(inverters=[{"model": "p-only.toml", "rated_kw": 1000}] * 2)
    with pytest.raises(BadInputError, match="no device's model has steps for reactive"):
        parse_station(station_table(device=devices), tmp_path)
    assert parse_station(station_table(device=devices, reactive={"max_percent": 0}), tmp_path).reactive.max_percent == 0
