import pytest

from tests.stations import make_station
from tiepoint.telemetry.point_values import PointValues
from tiepoint.telemetry.rules import Measurements, Statuses
from tiepoint_proto.events import Standing
from tiepoint_proto.market import Duties
from tiepoint_proto.vocabulary import OPERATOR, Claim, Command, Control, Signal, Target

STATION = make_station()
REST = dict.fromkeys((point.key for point in STATION.profile.points if point.is_measurement), 0.0) | {
    "active_power": 1000,
    "current_1": 30,
    "voltage_12": 20,
    "frequency": 50,
    "power_factor": 0.99,
}


@pytest.fixture
def measurements():
    measurements = Measurements(STATION, 0)
    assert sent(measurements, 0) == {"change": REST}
    return measurements


def sent(measurements, now, fresh=True, **values):
    return {report.why: report.values for report in measurements.reports(REST | values, now, fresh)}


@pytest.mark.parametrize(
    ("key", "within", "beyond"),
    [
        ("active_power", 1100, 1101),
        ("reactive_power", -100, -101),
        ("current_1", 32.8, 32.9),
        ("voltage_12", 20.1, 20.11),
        ("frequency", 49.85, 49.84),
        ("power_factor", -0.99, -0.97),
        ("power_factor", 0.96, 0.95),
        ("capacity_percent", 0, 1),
        ("active_power", 1000, None),
    ],
)
def test_a_measurement_is_sent_once_it_has_moved_by_more_than_its_deadband(measurements, key, within, beyond):
    assert sent(measurements, 1, **{key: within}) == {}
    assert sent(measurements, 2, **{key: beyond}) == {"change": {key: beyond}}
    assert sent(measurements, 3, **{key: beyond}) == {}


def test_all_are_sent_every_15_minutes(measurements):
    assert [now for now in range(0, 2800, 7) if sent(measurements, now).get("cycle") == REST] == [903, 1806, 2702]


def test_after_a_command_a_step_smaller_than_the_deadband_is_reported(measurements):
    measurements.commanded(10)
    assert sent(measurements, 10.1, fresh=False) == {}
    assert len(sent(measurements, 10.2)["command"]) == 10
    assert sent(measurements, 30) == {}
    assert sent(measurements, 55, active_power=990)["command"]["active_power"] == 990
    assert "command" in sent(measurements, 70, active_power=990)
    assert sent(measurements, 71, active_power=950) == {}


def test_each_command_gets_one_receipt_that_falls_back_a_second_later():
    statuses, command = Statuses(STATION, {}), Command(OPERATOR, Control.LIMIT_PERCENT, 50)
    statuses.changes({}, 0)
    assert statuses.receipt(command, 5) == [("receipt:limit_kw", 1)]
    assert statuses.receipt(command, 5.5) == [("receipt:limit_kw", 0), ("receipt:limit_kw", 1)]
    assert (statuses.changes({}, 6.4), statuses.next_fall(6.4)) == ([], 6.5)
    assert statuses.changes({}, 6.5) == [("receipt:limit_kw", 0)]
    assert statuses.receipt(Command("trader", Control.LIMIT_KW, 5), 7) == []


def value(point_values, key, now=0):
    return point_values.values(list(point_values._station.profile.points[:45]), now)[key]


def test_measurements_are_averaged_and_contacts_are_not():
    point_values = PointValues(STATION)
    for now, kw in enumerate((0, 1000, 1010)):
        point_values.add({Signal.ACTIVE_POWER: kw, Signal.OVERVOLTAGE: now % 2}, now)
    assert (value(point_values, "active_power", 2), value(point_values, "overvoltage", 2)) == (1005, 0)


def test_a_signal_that_stops_coming_or_is_not_wired_is_invalid():
    point_values = PointValues(STATION)
    point_values.add({Signal.ACTIVE_POWER: 5}, 0)
    assert [value(point_values, "active_power", 5), value(point_values, "active_power", 5.1)] == [5, None]
    assert value(point_values, "earthing_position") is None


@pytest.mark.parametrize(("p", "q", "power_factor"), [(800, 600, 0.8), (800, -600, -0.8), (1, -2, 1)])
def test_the_power_factor_has_the_sign_of_q_and_is_unity_without_flow(p, q, power_factor):
    point_values = PointValues(STATION)
    point_values.add({Signal.ACTIVE_POWER: p, Signal.REACTIVE_POWER: q}, 0)
    assert value(point_values, "power_factor") == power_factor


@pytest.mark.parametrize(("is_open", "is_closed", "position"), [(1, 0, 1), (0, 1, 2), (0, 0, 0), (1, 1, 3)])
def test_the_breaker_position_comes_from_two_contacts(is_open, is_closed, position):
    point_values = PointValues(STATION)
    point_values.add({Signal.BREAKER_OPEN: is_open, Signal.BREAKER_CLOSED: is_closed}, 0)
    assert value(point_values, "breaker_position") == position


@pytest.mark.parametrize(
    ("shown", "parties", "code"),
    [
        ("while_active", [OPERATOR], 0),
        ("while_active", ["trader", "owner"], 1),
        ("while_active", [OPERATOR, "agent", "trader"], 2),
        ("while_in_force", [OPERATOR, "agent"], 0),
        ("while_in_force", ["owner", OPERATOR], 3),
    ],
)
def test_123_names_the_third_party_with_the_lowest_limit(shown, parties, code):
    point_values = PointValues(make_station(operator={"third_party_shown": shown}))
    beaten = tuple(Claim(party, 900, Control.LIMIT_KW) for party in parties[1:])
    point_values.decided(Target(500, parties[0], beaten), Standing())
    assert value(point_values, "third_party_on_p") == code


@pytest.mark.parametrize(("duties", "code"), [(Duties(0), 1), (Duties(fcr_down=10), 1), (Duties(voltage=10), 0)])
def test_123_also_names_an_aggregator_whose_duties_move_active_power(duties, code):
    point_values = PointValues(STATION)
    point_values.decided(Target(), Standing((Command("trader", Control.SERVICES, 1, "generation", duties=duties),)))
    assert value(point_values, "third_party_on_p") == code


def test_an_echo_shows_what_is_in_force_and_not_what_is_deferred():
    point_values, on = PointValues(STATION), Command(OPERATOR, Control.SPARE_ON, 1, "2")
    point_values.decided(Target(), Standing((on,), (Command(OPERATOR, Control.REACTIVE_MODE, 2),), True))
    assert [value(point_values, f"echo:{key}") for key in ("spare_on:1", "spare_on:2", "reactive_mode")] == [0, 1, 0]
