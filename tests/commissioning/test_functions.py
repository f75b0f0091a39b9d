"""Each function has a step that moves the plant, and that step fails at a plant which does not move.

The steps that apply at the demo's plant pass in test_commissioning.py. The others pass here.
"""

import asyncio
import contextlib
from itertools import product
from typing import NamedTuple

import pytest
from msgspec.structs import replace

from tests.conftest import data_folder
from tests.rig import CONTROL, Rig
from tests.stations import BATTERY, make_station, with_devices
from tiepoint.commissioning.manual_actions import SimulatedActions
from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
from tiepoint.masters import master_for
from tiepoint.stack import embedded
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import stand_in
from tiepoint_proto.vocabulary import Control, Signal

OF_THE_PLANT = (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.POWER_FACTOR, Signal.BREAKER_POSITION)
PUMP = {"id": "pump", "role": "load", "rated_kw": 200, "signals": {"shed": {"coil": 0}}}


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


async def rehearse(rig, step, on_finding=lambda _: None, deadline_s=None):
    """With `deadline_s`, the master gives up sooner than the grid code does."""
    station = rig.station
    if deadline_s:
        operator, profile = station.operator, station.profile
        operator, profile = replace(operator, deadline=deadline_s), replace(profile, reactive_deadline=deadline_s)
        station = replace(station, operator=operator, profile=profile)
    engineer = SimulatedActions(rig.site, rig.trader, lambda: contextlib.nullcontext(rig.bus))
    steps = [each for each in load_procedure(station).steps if each.id == step]
    rehearsal = Rehearsal(MasterSession(station, master_for(station), {}), engineer, steps)
    await rehearsal.run(Allowed(changes=True, breaker=False, long=False), on_finding)
    assert rehearsal.left_to_do == []
    return rehearsal.outcomes[0]


async def side_by_side(folder, stations, check):
    """A step mostly waits, so each gets a station and a bus of its own, and all run at once."""
    async with contextlib.AsyncExitStack() as stack:
        rigs = {}
        for step, changes in stations.items():
            nats = embedded.nats_server(data_folder(folder / step))
            await nats.start()
            stack.push_async_callback(nats.child.stop)
            rigs[step] = await stack.enter_async_context(Rig(nats))
            await rigs[step].start(*CONTROL, "console", **changes)
        return dict(zip(rigs, await asyncio.gather(*(check(rig, step) for step, rig in rigs.items())), strict=True))


def goes_deaf(rig):
    """The units take every order, and keep to the one that they have."""
    for unit in rig.site.plant.inverters:
        unit.dead_time_s = 3600


def ignores_its_limit(rig):
    for unit in rig.site.plant.inverters:
        unit.ignores_limit = True


def keeps_its_load(rig):
    rig.site.plant.load_kw += PUMP["rated_kw"]


class Case(NamedTuple):
    """A station, the finding after which its plant disobeys (None: from the start), and the one that then fails."""

    station: dict
    after: str | None
    fails_at: str
    disobeys: object = goes_deaf


LOEBAU, ENEL = {"profile": "loebau"}, {"profile": "enel", "reactive": {"q_of_u_lag": "1s"}}
CASES = {
    "telephone": Case(LOEBAU, None, "(Active power) is 700 kW"),
    "charging": Case(LOEBAU | {"device": with_devices(BATTERY), "services": {}}, "is at most", "is at least"),
    "importing": Case(LOEBAU, "(Reactive power) is 300 kvar", "(Reactive power) is -"),
    "ramp-up": Case({"profile": "elering-d-transmission-park"}, "(Ramp up)", "for 3 s", ignores_its_limit),
    "lfsm-o": Case({}, "is read at rest", "kW (−100, +10)"),
    "fsm": Case({}, "is read at rest", "kW (−100, +10)"),
    "lfsm-u": Case({"frequency": {"reserve_percent": 10}}, "is at most", "is at least"),
    "cos-phi-of-p-edited": Case(ENEL, "level at", "(Power factor) is 0.97"),
    "q-of-v-edited": Case(ENEL, "level at", "(Reactive power) is 200 kvar"),
    "p-of-f-edited": Case(ENEL, "level at", "(Active power) is 400 kW"),
    "loads": Case(ENEL | {"device": with_devices(PUMP)}, "(Shed loads echo) shows 100", "is at least", keeps_its_load),
}


@pytest.mark.slow(35)
async def test_the_steps_for_storage_loads_and_a_reserve_pass_and_a_written_curve_is_put_back(tmp_path):
    async def reason(rig, step):
        return (await rehearse(rig, step)).reason

    async def check(rig, step):
        if step != "p-of-f-edited":
            return await reason(rig, step)
        operator = await rig.operator()
        ioa = operator.points.by_key[Control.P_OF_F_CURVE].ioa
        before, why = await operator.master.read_curve(ioa), await reason(rig, step)
        assert (await operator.master.read_curve(ioa), [y for _, y in before]) == (before, [100, 0])
        return why

    stations = {step: CASES[step].station for step in ("charging", "lfsm-u", "loads", "p-of-f-edited")}
    assert await side_by_side(tmp_path, stations, check) == dict.fromkeys(stations, "")


@pytest.mark.slow(40)
async def test_each_step_fails_where_the_plant_stops_obeying(tmp_path):
    async def check(rig, step):
        case = CASES[step]
        if not case.after:
            case.disobeys(rig)

        def on_finding(finding):
            if case.after and case.after in getattr(finding, "expected", "") and finding.passed:
                case.disobeys(rig)

        outcome = await rehearse(rig, step, on_finding, deadline_s=12)
        is_caught = outcome.result == "fail" and case.fails_at in outcome.reason
        return "caught" if is_caught else (outcome.result, outcome.reason)

    stations = {step: case.station for step, case in CASES.items()}
    assert await side_by_side(tmp_path, stations, check) == dict.fromkeys(CASES, "caught")
