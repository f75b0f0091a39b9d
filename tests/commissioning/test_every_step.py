"""Every step of every profile passes at a sound station, and fails at a faulty one, for that fault's reason.

It all runs on simulated time, against the real services.
"""

from functools import cache
from importlib import resources

import pytest
from msgspec.structs import replace

from tests.commissioning import faults
from tests.commissioning.desk import Desk, rehearse
from tests.commissioning.faults import DEAF, NO_Q, after, misread, of_the_plant, point, set_up, stuck, units
from tests.stations import BATTERY, make_station, with_devices
from tiepoint.commissioning.procedure import load_procedure
from tiepoint_proto.files.profile_file import profile_names, shipped
from tiepoint_proto.values import Duration

PUMP = {"id": "pump", "role": "load", "rated_kw": 200, "signals": {"shed": {"coil": 0}}}
FLAT_Q, FLAT_COS_PHI = ((90, 0), (110, 0)), ((0, 1), (100, 1))
P, Q, PF = "kW (−", "kvar (−", "(Power factor) is"
"""In a finding on that level."""

ANY_OPERATOR = {
    "points": (faults.lacks_a_point, "is missing"),
    "clock": (faults.takes_no_time, "synchronisation is confirmed: refused"),
    "measurements": (faults.misplaces_the_decimal_point, ", not from"),
    "meter": (of_the_plant("meter:wrong-ratio=0.95"), "on an independent meter"),
    "third-party": (faults.loses_third_parties_commands, P),
    "link-loss": (after(P, units(ignores_limit=True)), "for 2 s"),
    "limit-kw": (misread("limit_kw", 1.1), P),
    "limit-percent": (DEAF, P),
    "q": (NO_Q, Q),
    "cos-phi": (NO_Q, PF),
}
FAULTS = {
    "basic": {},
    "hedno": {
        "limit-percent": (after(P, DEAF), "is 820 kW"),
        "bad-values": (point("limit_percent", max=200), "is refused: confirmed"),
        "lowest": (misread("limit_kw", 10), "is 520 kW"),
        "full-cut": (units(least_percent=10), "is 0 kW"),
        "deadbands": (faults.keeps_the_frequency_to_itself, "is at most 49.8 Hz"),
        "q-range": (NO_Q, "is at most -200 kvar"),
        "curves": (set_up("reactive", q_of_u=FLAT_Q), Q),
        "switches": (stuck("echo:lfsm_u_on"), "(LFSM-U is on) shows 1"),
        "lfsm-o": (set_up("frequency", droop_percent=12), P),
        "fsm": (set_up("frequency", fsm_droop_percent=12), P),
        "lfsm-u": (set_up("frequency", under_by_hz=2), "is at least"),
        "local": (faults.only_shows_local_mode, "for 8 s"),
        "local-breaker": (faults.only_shows_local_mode, "(Open the breaker) is refused: confirmed"),
        "cycle": (set_up("reporting", cycle=None), "501 was not"),
        "router": (set_up("router", first_reset_after=Duration(3600)), "it was not"),
        "breaker": (faults.rewired(trip_breaker="router_power_off", router_power_off="trip_breaker"), "position) is 1"),
    },
    "elering": {
        "agc": (DEAF, P),
        "ramp": (misread("ramp_down", 100), "for 5 s"),
        "ramp-up": (misread("ramp_up", 100), "for 3 s"),
        "emergency": (after(P, DEAF), P),
        "agc-up": (after(P, DEAF), P),
        "fcr": (set_up("frequency", reserve_percent=0), "is at most"),
        "fcr-response": (set_up("frequency", fsm_range_percent=2), P),
        "lfsm": (set_up("frequency", droop_percent=12), P),
        "voltage": (set_up("reactive", voltage_slope_percent=10), Q),
    },
    "loebau": {
        "limit": (units(least_percent=10), "is 0 kW"),
        "telephone": (after(P, DEAF), P),
        "source": (DEAF, "is 0 kW"),
        "import": (stuck("echo:import_limit_percent"), "shows 50"),
        "charging": (after("is at most", DEAF), "is at least"),
        "curve": (set_up("reactive", cos_phi_of_p=FLAT_COS_PHI), "(Reactive power) is -"),
        "importing": (set_up("reactive", import_cos_phi=None, range_of_p=None), "(Reactive power) is -"),
        "q-of-u": (set_up("reactive", voltage_slope_percent=10), Q),
    },
    "enel": {
        "p": (DEAF, P),
        "cos-phi-of-p": (set_up("reactive", cos_phi_of_p=FLAT_COS_PHI), Q),
        "q-of-v": (set_up("reactive", q_of_u=FLAT_Q), Q),
        "p-of-f": (set_up("frequency", p_of_f=((51, 100), (52, 0))), P),
        "cos-phi-of-p-edited": (NO_Q, PF),
        "q-of-v-edited": (NO_Q, Q),
        "p-of-f-edited": (DEAF, P),
        "storage": (after("is at most", DEAF), "is at least"),
        "loads": (faults.has_a_welded_contactor, "is at least"),
    },
}
"""For each file of steps: a step's fault, and words of the finding at which it must fail."""
EQUIPPED = {
    "hedno": {"frequency": {"reserve_percent": 10}},
    "elering": {"device": with_devices(BATTERY)},
    "loebau": {
        "device": with_devices(BATTERY, inverters=[{"source": "pv"}] * 2),
        "operator": {"options": ["class_3", "mixed"]},
        "points": {"u_kv": {"ioa": 1}},
    },
    "enel": {"device": with_devices(BATTERY, PUMP), "plant": {"enforce_max_power": False}},
}
"""What a station needs for the steps that the demo's lacks."""
DEADLINE = Duration(25)


def in_a_hurry(station):
    """The master gives up sooner than the grid code does, which saves waiting for a faulty station."""
    operator, profile = (
        replace(station.operator, deadline=DEADLINE),
        replace(station.profile, reactive_deadline=DEADLINE),
    )
    return replace(station, operator=operator, profile=profile)


@cache
def stations_of(profile):
    """Each with the steps that no station before it has."""
    if profile == "basic":
        stations = [replace(station := make_station(), profile=replace(station.profile, steps="basic"))]
    else:
        plain = {"profile": profile}
        stations = [make_station(**plain)]
        if not stations[0].profile.reports_every_source:  # Such a list has no point for a battery.
            stations.append(make_station(**plain | EQUIPPED[stations[0].profile.steps]))
    found = {}
    for station in map(in_a_hurry, stations):
        for step in load_procedure(station).steps:
            found.setdefault(step.id, station)
    return found


PROFILES = ("basic", *profile_names())
STEPS = [(profile, step) for profile in PROFILES for step in stations_of(profile)]


def test_every_shipped_step_has_a_fault_and_a_station_to_try_it_at():
    files = [
        file.name.removesuffix(".toml") for file in (resources.files("tiepoint_proto") / "profiles/steps").iterdir()
    ]
    steps = {(name, step["id"]) for name in files for step in shipped(f"steps/{name}")["step"]}
    assert {(name, step) for name, step in steps if step not in ANY_OPERATOR | FAULTS[name]} == set()
    assert {(stations_of(profile)[step].profile.steps, step) for profile, step in STEPS} == steps
    assert {(name, step) for name, cases in FAULTS.items() for step in cases} <= steps


@pytest.mark.parametrize(("profile", "step"), STEPS)
def test_a_faulty_station_fails_the_step(profile, step):
    desk = Desk(stations_of(profile)[step])
    inject, words = (ANY_OPERATOR | FAULTS[desk.station.profile.steps])[step]
    inject(desk)
    rehearsal = rehearse(desk, step).rehearsal
    assert (rehearsal.verdict, rehearsal.outcomes[0].result) == ("fail", "fail")
    assert words in rehearsal.outcomes[0].reason


@pytest.mark.parametrize("profile", PROFILES)
def test_a_sound_station_passes_every_step_and_is_left_as_it_was(profile):
    stations = stations_of(profile)
    for station in {id(each): each for each in stations.values()}.values():
        done = rehearse(Desk(station), *(step for step, its in stations.items() if its is station))
        assert (done.not_passed, done.rehearsal.left_to_do) == ({}, [])
