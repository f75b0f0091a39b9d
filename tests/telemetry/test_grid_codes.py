"""Points that are invalid while Tiepoint does not know them, and the direct marketer's."""

from tests.stations import make_station, with_devices
from tiepoint.telemetry.point_values import PointValues
from tiepoint_proto.events import Standing
from tiepoint_proto.market import Asset, Duties
from tiepoint_proto.vocabulary import OPERATOR, Claim, Command, Control, Target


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
    held = {"cap:generation": 500, "gross_power": 500, "active_power": 495}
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
