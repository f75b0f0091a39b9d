import csv

from msgspec.structs import replace

from tiepoint.arbiter.rules import Arbiter
from tiepoint.gateway import counts
from tiepoint_proto.events import CommandConfirmed, Standing
from tiepoint_proto.profile import Point
from tiepoint_proto.station_file import load_profile
from tiepoint_proto.toml_file import convert


def test_hedno_has_its_sixty_points():
    addresses = sorted(point.ioa for point in load_profile("hedno").points)
    assert addresses == [*range(100, 133), *range(201, 211), *range(301, 306), *range(501, 513)]


def test_hedno_types_match_the_published_list(outside_data):
    with (outside_data.parent / "grid-codes" / "hedno-points.csv").open() as file:
        published = {int(row["ioa"]): row["type"] for row in csv.DictReader(file)}
    assert {point.ioa: point.type for point in load_profile("hedno").points} == published


def test_the_format_carries_independent_fixed_limits_as_elering_has_them(station):
    arbiter = Arbiter(station, Standing())

    def switch(percent, state):
        nonlocal arbiter
        table = {"ioa": 1, "type": "C_DC_NA_1", "name": "Emergency limit", "control": "limit_percent"}
        point = convert(table | {"slot": str(percent), "states": {"2": percent}, "cancel": 1}, Point)
        arbiter = arbiter.after(CommandConfirmed(counts.to_command(point, (state,), station.operator), None))
        return arbiter.target.limit_kw

    assert [switch(80, 2), switch(40, 2), switch(40, 1), switch(80, 1)] == [1600, 800, 1600, None]


def test_the_format_carries_consumer_signs_and_structured_addresses_as_loebau_has_them(station):
    table = {"ioa": 15 + 256 + 65536 * 200, "type": "M_ME_TE_1", "name": "P", "signal": "active_power", "scale": -1}
    assert counts.to_element(convert(table, Point), 1500, True, station.operator) == (-1500, 0)


def test_one_setting_flips_the_sign_of_reactive_values(station):
    (point,) = (point for point in station.profile.points if point.ioa == 502)
    flipped = replace(station.operator, positive_reactive="injecting")
    assert counts.to_element(point, -300, True, station.operator) == (300, 0)
    assert counts.to_element(point, -300, True, flipped) == (-300, 0)
