"""FCR on unmeasured weather, the reference voltage, and charging storage, on simulated time."""

import pytest

from tests.devices.loop import Loop
from tests.stations import BATTERY, with_devices
from tiepoint.simulator.physics import SimulatedBattery, SimulatedInverter
from tiepoint_proto.vocabulary import OPERATOR, Control, Function, Reactive, Signal, Target

FCR = Target(frequency_response=(Control.FSM_ON, Control.LFSM_O_ON))


def test_a_reserve_on_unmeasured_weather_follows_the_sky_down_at_once_and_up_within_minutes():
    sun = [0.6]
    loop = Loop([SimulatedInverter(2000, lambda _: sun[0])], station={"profile": "elering-c-park"}, losses=0)
    assert loop.p(FCR, 40)[-1] == pytest.approx(1000, abs=15)
    sun[0] = 0.3
    assert loop.p(FCR, 40)[-1] == pytest.approx(400, abs=15)
    sun[0] = 0.9
    assert loop.p(FCR, 340)[-1] == pytest.approx(1600, abs=15)


def test_lfsm_is_not_said_to_be_idle_while_the_frequency_is_unknown():
    loop = Loop(station={"profile": "elering-c-park"})
    loop.p(FCR, 2)
    assert loop.regulator.signals[Signal.LFSM_O_ACTING] == 0
    loop.metered = False
    loop.p(FCR, 5)
    assert Signal.LFSM_O_ACTING not in loop.regulator.signals


def test_a_voltage_set_point_is_held_against_the_110_kv_reading_or_else_the_referred_voltage():
    loop = Loop(station={"profile": "loebau", "operator": {"options": ["class_3"]}})
    target = Target(reactive=Reactive(Function.VOLTAGE, 112.2, OPERATOR))
    assert loop.run(target, 60)[1][-1] == pytest.approx(330, abs=10)
    loop.signals[Signal.REFERENCE_VOLTAGE] = 114.4
    assert loop.run(target, 60)[1][-1] == pytest.approx(-330, abs=10)


def test_a_standing_set_point_of_the_plants_own_level_is_still_held():
    loop = Loop(station={"profile": "loebau", "operator": {"options": ["class_3"]}})
    assert loop.run(Target(reactive=Reactive(Function.VOLTAGE, 20.4, OPERATOR)), 60)[1][-1] == pytest.approx(
        330, abs=10
    )


def test_storage_that_is_charging_gives_no_q_for_the_standard_curve():
    units = [SimulatedInverter(1000, lambda _: 1), SimulatedInverter(1000, lambda _: 1), SimulatedBattery(500)]
    station = {"profile": "loebau", "plant": {"max_power_kw": 2000}, "device": with_devices(BATTERY)}
    loop = Loop(units, station=station, names=("inverter-1", "inverter-2", "battery"))
    target = Target(reactive=Reactive(Function.COS_PHI_OF_P, None, OPERATOR), parameters={Control.STORAGE_KW: -200})
    assert loop.run(target, 40)[1][-1] == pytest.approx(-0.33 * loop.plant.p_kw, abs=10)
    assert units[2].q_kvar == pytest.approx(0, abs=1)
