"""Each command of a profile has a step that looks at the plant. test_every_step.py runs those steps."""

from itertools import product

import pytest
from msgspec.structs import replace

from tests.stations import BATTERY, make_station, with_devices
from tiepoint.commissioning.procedure import load_procedure
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import stand_in
from tiepoint_proto.vocabulary import Control, Signal

OF_THE_PLANT = (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.POWER_FACTOR, Signal.BREAKER_POSITION)


def shown_at_the_plant(step):
    """The commands that a step sends before it expects something of the plant itself."""
    sent = set()
    for action in step.actions:
        if action.send and not action.refused:
            sent.add(action.key)
        if action.expect and action.key.partition(":")[0] in OF_THE_PLANT:
            yield from sent


@pytest.mark.parametrize("profile", profile_names())
def test_each_command_of_a_profile_is_sent_by_a_step_that_then_looks_at_the_plant(profile):
    station = stand_in(profile)
    with_storage = make_station(device=with_devices(BATTERY)).devices
    steps = [
        step
        for devices, reserve in product(((), with_storage), (0, 10))
        for step in load_procedure(
            replace(station, devices=devices, frequency=replace(station.frequency, reserve_percent=reserve))
        ).steps
    ]
    commands = {point.key: point.control for point in station.profile.points if point.control}
    sent = {action.key for step in steps for action in step.actions if action.send and not action.refused}
    shown = {key for step in steps for key in shown_at_the_plant(step)}
    assert commands.keys() - sent == set()
    assert {commands[key] for key in commands.keys() - shown} <= {Control.SPARE_ON}


def test_a_step_is_left_out_where_the_station_lacks_its_function():
    def ids(**changes):
        return {step.id for step in load_procedure(make_station(**changes)).steps}

    assert ids(frequency={"reserve_percent": 10}) - ids() == {"lfsm-u"}
    assert ids(frequency={"reserve_percent": 10, "reserve_for": "fsm"}) == ids()
    assert ids(profile="loebau", device=with_devices(BATTERY)) - ids(profile="loebau") == {"import", "charging"}
    assert {"telephone", "importing"} <= ids(profile="loebau")
