"""What a sample says while some units have not answered."""

from types import SimpleNamespace

from tests.stations import BATTERY, make_station, with_devices
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.sampler import Sampler
from tiepoint.runtime import clock
from tiepoint_proto.vocabulary import CHARGE_IS_PARTIAL, Signal


def sample(station, **answers):
    """Each unit that is named has given these ratings and readings. The others are out of reach."""
    units = {}
    for device in station.devices:
        if device.produces or device.is_battery:
            unit = units[device.id] = Inverter(station, device, lambda _: SimpleNamespace(count_is=lambda _: 1), print)
            if device.id in answers:
                unit.readings, unit.read_at = answers[device.id], clock.now()
                unit.machine.read(station.models["sungrow-sg"], unit.readings, unit.readings, 0)
            else:
                unit.problem = "it does not answer"
    return Sampler(station, units).take({name: each.machine.state(1000) for name, each in units.items()}, {})[0]


def enel(*more):
    inverters = [{"id": name, "model": "sungrow-sg", "rated_kw": 1000} for name in ("one", "other")]
    return make_station(profile="enel", device=with_devices(*more, inverters=inverters))


def test_a_reactive_rating_is_unknown_until_every_unit_has_told_its_own():
    told = {"rated_kvar": 400}
    for others in ({}, {"other": {}}):
        signals = sample(enel(), one=told, **others).signals
        assert (signals[Signal.RATED_POWER], signals.get(Signal.RATED_REACTIVE_POWER)) == (2000, None)
    assert sample(enel(), one=told, other=told).signals[Signal.RATED_REACTIVE_POWER] == 800


def test_a_charge_that_leaves_out_a_battery_is_marked_as_partial():
    station, charged = enel(BATTERY, BATTERY | {"id": "second"}), {"state_of_charge": 80}
    partial = sample(station, battery=charged)
    assert (partial.signals[Signal.STATE_OF_CHARGE], CHARGE_IS_PARTIAL in partial.others) == (80, True)
    assert CHARGE_IS_PARTIAL not in sample(station, battery=charged, second=charged).others
