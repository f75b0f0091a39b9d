"""Points that are invalid while Tiepoint does not know them, and the direct marketer's."""

import pytest

from tests.stations import BATTERY, make_station, with_devices
from tiepoint.telemetry.point_values import PointValues
from tiepoint_proto.events import Standing
from tiepoint_proto.market import Asset, Duties
from tiepoint_proto.vocabulary import AUTOMATIC, CHARGE_IS_PARTIAL, OPERATOR, Claim, Command, Control, Target


def told(station, target, readings, *commands):
    values = PointValues(station)
    values.decided(target, Standing(commands))
    values.add(readings, 0)
    return values.values([point for point in station.profile.points if not point.control], 0)


def marketer(target, **readings):
    values = told(make_station(profile="loebau"), target, readings)
    return values["trader_limiting"], values["curtailed_by_trader"]


def test_what_our_aggregator_holds_back_counts_as_the_direct_marketers():
    duties = {Asset.GENERATION: Duties(energy=500)}
    held = {"cap:generation": 500, "gross_power": 500, "active_power": 500}
    assert marketer(Target(duties=duties), **held, available_power=1800) == (1, 1300)
    assert marketer(Target(1200, OPERATOR, duties=duties), **held, available_power=1800) == (1, 700)
    assert marketer(Target(duties=duties), **held) == (1, None)
    assert marketer(Target(duties=duties), **held | {"gross_power": 300}, available_power=300) == (0, 0)


def test_without_a_reading_it_is_not_known_whether_the_marketers_limit_acts():
    limited = Target(700, "trader", (Claim(OPERATOR, 1000, Control.LIMIT_PERCENT),))
    assert marketer(limited, active_power=698, available_power=1800) == (1, 300)
    assert marketer(limited) == (None, None)
    assert marketer(Target()) == (0, 0)


def test_without_a_reading_an_activated_functions_state_is_invalid():
    switches = [Command(OPERATOR, control, 1) for control in (Control.LIMIT_ON, Control.P_OF_F_ON)]
    values = told(make_station(profile="enel"), Target(1000, OPERATOR), {}, *switches)
    assert [values[f"function_state:{name}"] for name in ("p", "p_of_f", "q")] == [None, None, 0]


def test_a_chp_units_fuel_is_invalid_until_it_is_read_and_an_absent_source_is_zero():
    devices = with_devices(inverters=[{"fuel": "gas"}] * 2)
    values = told(make_station(profile="elering-a", plant={"technology": "chp"}, device=devices), Target(), {})
    assert (values["active_power:gas"], values["active_power:wind"]) == (None, 0)


def test_a_chp_plant_is_not_said_to_make_nothing_from_a_fuel_that_it_may_burn():
    def of_a_plant_with(*meters):
        def devices(demo):
            return with_devices(*meters)([each for each in demo if each["role"] != "inverter"])

        station = make_station(profile="elering-a", plant={"technology": "chp"}, device=devices)
        values = told(station, Target(), {"active_power:gas": 300} if meters else {})
        return [values[f"active_power:{source}"] for source in ("gas", "biomass", "wind")]

    assert of_a_plant_with() == [None, None, 0]
    assert of_a_plant_with({"id": "chp", "role": "meter", "model": "sunspec", "part": "gas"}) == [300, 0, 0]


def test_what_the_sites_load_takes_is_not_curtailed_by_the_marketer():
    readings = {"active_power": 700, "gross_power": 1200, "available_power": 1800}
    assert marketer(Target(700, "trader"), **readings) == (1, 600)
    assert marketer(Target(700, "trader", (Claim(OPERATOR, 1000, Control.LIMIT_PERCENT),)), **readings) == (1, 300)


def test_what_the_operator_limits_of_a_source_is_not_curtailed_by_the_marketer():
    target = Target(700, "trader", source_percent={"pv": 50})
    assert marketer(target, active_power=700, gross_power=700, available_power=1800) == (1, 300)
    devices = with_devices(inverters=[{"source": "pv"}, {"source": "wind"}])
    mixed = make_station(profile="loebau", plant={"sources": {"pv": 1000, "wind": 1000}}, device=devices)
    readings = {"active_power": 700, "gross_power": 700, "available_power": 1400}
    assert told(mixed, target, readings | {"available_power:pv": 900})["curtailed_by_trader"] == 300
    assert told(mixed, target, readings)["curtailed_by_trader"] is None


@pytest.mark.parametrize(
    ("command", "kw"),
    [
        (Command(AUTOMATIC, Control.LIMIT_KW, 1500, "permit"), 1500),
        (Command(AUTOMATIC, Control.LIMIT_PERCENT, 70, "permit"), 1400),
        (Command(AUTOMATIC, Control.LIMIT_KW, 100, "link-loss"), 2000),
        (Command(OPERATOR, Control.LIMIT_PERCENT, 30), 2000),
    ],
)
def test_a_standing_limit_and_no_other_lowers_the_power_that_is_technically_available(command, kw):
    station = make_station(profile="loebau", limit=[{"id": "permit", "kw": 1500}])
    assert told(station, Target(), {"rating_in_service": 2000}, command)["rating_in_service"] == kw


def test_the_charge_of_some_batteries_is_not_told_as_that_of_the_storage():
    station = make_station(profile="enel", device=with_devices(BATTERY))
    assert told(station, Target(), {"state_of_charge": 80})["state_of_charge"] == 80
    assert told(station, Target(), {"state_of_charge": 80, CHARGE_IS_PARTIAL: 1})["state_of_charge"] is None


def test_a_mean_is_invalid_until_readings_cover_its_period():
    station = make_station(profile="enel")
    values, point = PointValues(station), next(each for each in station.profile.points if each.mean)

    def mean_after(seconds):
        for now in seconds:
            values.add({"active_power": 900}, now)
        return values.values([point], seconds[-1])[point.key]

    assert mean_after(range(60)) is None
    assert mean_after(range(60, 600)) == 900
    assert mean_after(range(610, 620)) == 900
    assert mean_after(range(900, 910)) is None
