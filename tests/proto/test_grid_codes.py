"""What Elering's, Löbau's and Enel's profiles make of a station file."""

from collections import Counter

import pytest

from tests.stations import BATTERY, make_station, with_devices
from tiepoint.gateway.counts import RefusedError, command_for
from tiepoint.masters.point_list import PointList
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station_file import stand_in, warnings_for

LOAD = {"id": "furnace", "role": "load", "rated_kw": 500, "signals": {"shed": {"coil": 0}}}


def commanded(station, key, value):
    points = PointList(station)
    return command_for(points.by_key[key], points.count(points.by_key[key], value), station.operator).value


def warnings(**changes):
    return "\n".join(warnings_for(make_station(**changes)))


def test_a_set_point_outside_pmin_to_pmax_is_refused():
    station = make_station(profile="elering-c-park", plant={"min_power_kw": 400})
    assert [commanded(station, "limit_kw", kw) for kw in (400, 2000)] == pytest.approx([400, 2000], abs=0.2)
    for kw in 399, 2001:
        with pytest.raises(RefusedError):
            commanded(station, "limit_kw", kw)


def test_type_a_counts_a_chp_unit_under_its_fuel_and_refuses_a_unit_without_a_point():
    chp = {"profile": "elering-a", "plant": {"technology": "chp"}}
    with pytest.raises(BadInputError, match="inverter-1: the list has no point for power from chp; say what it burns"):
        make_station(**chp)
    with pytest.raises(BadInputError, match="battery: the list has no point for power from storage"):
        make_station(profile="elering-a", device=with_devices(BATTERY))
    station = make_station(**chp, device=with_devices(inverters=[{"fuel": "gas"}] * 2))
    assert station.reported_as(station.devices[0]) == {"chp", "gas"}


def test_the_consumption_list_has_its_fifteen_signals():
    types = Counter(point.type for point in stand_in("elering-consumption").profile.points)
    assert types == {"M_DP_TB_1": 9, "M_SP_TB_1": 5, "M_ME_NC_1": 1}


def test_check_says_that_polled_contacts_miss_the_time_tags_and_that_one_contact_is_too_few():
    truck = {"id": "bay", "role": "io", "signals": {"truck_closed": {"discrete": 0}}}
    said = warnings(profile="elering-consumption", device=with_devices(truck))
    assert "come from polling" in said
    assert "the grid code asks for ±20 ms" in said
    assert "the positions on 2002 come from one contact" in said
    assert "time tags" not in warnings(profile="elering-a") + warnings(profile="hedno")


def test_check_says_when_fcr_has_no_measured_weather():
    assert "nothing measures the available power" in warnings(profile="elering-c-park")
    assert "available power" not in warnings(profile="elering-c-park", plant={"technology": "gas"})


@pytest.mark.parametrize("changes", [{"device": with_devices(LOAD)}, {"operator": {"options": ["mixed"]}}])
def test_load_behind_the_connection_makes_a_plant_mixed(changes):
    keys = PointList(make_station(profile="loebau", **changes)).by_key.keys()
    assert keys >= {"active_power:pv", "source_limit_percent:pv", "echo:source_limit_percent:pv"}


def test_loebaus_points_and_scales_follow_the_installed_power_and_the_storages_capacity():
    def points(unit_kw, capacity_kwh, **plant):
        devices = with_devices(BATTERY | {"capacity_kwh": capacity_kwh}, inverters=[{"rated_kw": unit_kw}] * 2)
        return PointList(make_station(profile="loebau", plant=plant, device=devices)).by_key

    large_store, large_plant = points(600, 400_000, max_power_kw=900), points(20_000, 1000, max_power_kw=25_000)
    assert (large_store["stored_energy"].scale, large_store["active_power"].scale) == (100, -1)
    assert (large_plant["stored_energy"].scale, large_plant["active_power"].scale) == (1, -10)
    assert "available_power" in large_store
    assert "available_power" not in points(1000, 1000, technology="gas")


def test_loebaus_voltage_set_point_is_of_the_110_kv_level():
    station = make_station(profile="loebau", operator={"options": ["class_3"]})
    assert commanded(station, "u_kv", 115) == pytest.approx(115)
    with pytest.raises(RefusedError):
        commanded(station, "u_kv", 20)


@pytest.mark.parametrize(("feature", "key"), [("q", "q_kvar"), ("storage", "storage_kw"), ("loads", "shed_percent")])
def test_every_enel_function_can_be_autonomous_and_is_then_closed_to_the_operator(feature, key):
    operator = {"capability": {feature: "autonomous"}}
    station = make_station(profile="enel", operator=operator, device=with_devices(BATTERY, LOAD))
    capabilities = [point.constant for point in station.profile.points if point.ref.endswith("Cap")]
    assert sorted(capabilities) == [0] + [1] * 7
    with pytest.raises(RefusedError, match="autonomous"):
        commanded(station, key, 10)
