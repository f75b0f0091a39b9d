"""A script for each function of each grid code. What it expects is worked out here, from the grid code's own words."""

import math
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from tiepoint.simulator.scenarios.grid_codes.plant import ACT_S, Act, Plant

Script = Callable[[Plant, Random], list[Act]]


class Function(NamedTuple):
    """One function, and the plant that it needs."""

    profile: str
    script: Script
    options: tuple[str, ...] = ()
    needs_a_battery: bool = False
    needs_generation: bool = False


def _share(kw: float, chance: Random, low: float, high: float) -> float:
    return round(kw * chance.uniform(low, high))


def _kvar(p_kw: float, cos_phi: float) -> float:
    return max(0.0, p_kw) * math.tan(math.acos(cos_phi))


def _droop_kw(plant: Plant, beyond_hz: float, droop_percent: float) -> float:
    return plant.max_kw * beyond_hz / 50 * 100 / droop_percent


# HEDNO


def _hedno_limits(plant: Plant, chance: Random) -> list[Act]:
    percent, kw = chance.randint(35, 50), _share(plant.max_kw, chance, 0.1, 0.25)
    by_percent_kw = min(plant.free_kw, percent * plant.max_kw / 100)
    return [
        Act({"limit_percent": percent}, by_percent_kw),
        Act({"limit_kw": kw}, min(plant.free_kw, kw)),
        Act({"limit_kw": None}, by_percent_kw),
    ]


def _hedno_reactive(plant: Plant, chance: Random) -> list[Act]:
    kvar, cos_phi = chance.choice((-1, 1)) * _share(plant.max_kw, chance, 0.15, 0.3), chance.uniform(0.9, 0.96)
    return [
        Act({"q_kvar": kvar, "q_on": 1, "reactive_mode": 1}, q_kvar=kvar),
        Act({"cos_phi": -cos_phi, "reactive_mode": 2}, q_kvar=-_kvar(plant.free_kw, cos_phi)),
    ]


def _hedno_lfsm_o(plant: Plant, chance: Random) -> list[Act]:
    beyond_hz = chance.uniform(0.4, 0.8)
    return [
        Act({"lfsm_o_on": 1}, plant.free_kw),
        Act({}, plant.free_kw - _droop_kw(plant, beyond_hz, 5), hz=50.2 + beyond_hz),
        Act({}, plant.free_kw),
    ]


# Elering


def _agc(plant: Plant, chance: Random) -> list[Act]:
    low_kw, high_kw = _share(plant.highest_kw, chance, 0.2, 0.4), _share(plant.highest_kw, chance, 0.7, 0.95)
    return [
        Act({"limit_kw": low_kw, "limit_on": 1}, low_kw),
        Act({"limit_kw": high_kw}, high_kw),
        Act({"limit_on": 0}, plant.free_kw),
    ]


def _ramps(plant: Plant, chance: Random) -> list[Act]:
    """Each ramp takes four fifths of an act."""
    kw_per_minute = 1000 * max(1, round(0.4 * plant.highest_kw / 1000))
    low_kw = _share(plant.highest_kw, chance, 0.15, 0.3)
    step_kw = kw_per_minute * 0.8 * ACT_S / 60
    return [
        Act({"limit_kw": low_kw, "limit_on": 1}, low_kw),
        Act({"ramp_up": kw_per_minute, "ramp_down": kw_per_minute}, low_kw),
        Act({"limit_kw": low_kw + step_kw}, low_kw + step_kw, half_way_kw=low_kw + step_kw / 1.6),
        Act({"limit_kw": low_kw}, low_kw, half_way_kw=low_kw + step_kw - step_kw / 1.6),
    ]


def _emergency(plant: Plant, chance: Random) -> list[Act]:
    kw = _share(plant.max_kw, chance, 0.5, 0.55)
    return [
        Act({"limit_kw": kw, "limit_on": 1}, kw),
        Act({"ramp_down": 1000, "limit_percent:40": 40, "limit_percent:20": 20}, 0.2 * plant.max_kw),
        Act({"limit_percent:20": None}, 0.4 * plant.max_kw, hz=49.3),
    ]


def _fcr(plant: Plant, chance: Random) -> list[Act]:
    droop, off_hz = chance.randint(2, 3), chance.uniform(0.15, 0.19)
    response_kw = min(_droop_kw(plant, off_hz - 0.02, droop), 0.1 * plant.max_kw)
    base_kw = min(plant.free_kw, plant.highest_kw - 0.1 * plant.max_kw)
    return [
        Act({"fsm_droop": droop, "fsm_deadband": 0.02, "fsm_on": 1}, base_kw),
        Act({}, base_kw + response_kw, hz=50 - off_hz),
        Act({}, base_kw - response_kw, hz=50 + off_hz),
        Act({"fsm_on": 0}, plant.free_kw),
    ]


def _agc_with_fcr(plant: Plant, chance: Random) -> list[Act]:
    kw, range_kw = _share(plant.highest_kw, chance, 0.3, 0.6), 0.1 * plant.max_kw
    return [
        Act({"limit_kw": kw, "limit_on": 1, "fsm_droop": 2, "fsm_deadband": 0.05, "fsm_on": 1}, kw, hz=50.04),
        Act({}, kw + range_kw, hz=49.82),
        Act({}, kw - range_kw, hz=50.18),
        Act({"limit_kw": plant.max_kw}, plant.highest_kw - range_kw),
    ]


def _lfsm(plant: Plant, chance: Random) -> list[Act]:
    kw, beyond_hz = _share(plant.highest_kw, chance, 0.4, 0.6), chance.uniform(0.3, 0.5)
    return [
        Act({"limit_kw": kw, "limit_on": 1}, kw),
        Act({}, kw - _droop_kw(plant, beyond_hz, 5), hz=50.2 + beyond_hz),
        Act({}, kw + _droop_kw(plant, beyond_hz, 5), hz=49.8 - beyond_hz),
    ]


def _voltage_or_q(plant: Plant, chance: Random) -> list[Act]:
    kv, kvar = chance.randint(113, 119), -1000 * max(1, round(0.2 * plant.max_kw / 1000))
    grid = 100 * kv / 110
    for_1_kv = 0.33 * plant.max_kw * (100 / 110) / 2
    return [
        Act({}, q_kvar=0, voltage_percent=grid),
        Act({"u_kv": kv + 1}, q_kvar=for_1_kv, voltage_percent=grid),
        Act({"q_kvar": kvar, "q_on": 1}, q_kvar=kvar, voltage_percent=grid),
        Act({"q_on": 0}, q_kvar=for_1_kv, voltage_percent=grid),
    ]


# Löbau


def _range_share(plant: Plant, p_kw: float) -> float:
    p = max(0.0, p_kw) / plant.installed_kw
    return 3 * p if p < 0.1 else min(1.0, 0.3 + 7 * (p - 0.1))


def _standard_curve_kvar(plant: Plant, p_kw: float) -> float:
    p = p_kw / plant.installed_kw
    if p <= 0.5:
        return 0
    return -_kvar(p_kw, 15 / 14 - p / 7) if p <= 0.85 else -0.33 * p_kw


def _loebau_limit(plant: Plant, chance: Random) -> list[Act]:
    percent = chance.randint(20, 45)
    return [
        Act({"limit_percent": percent}, min(plant.free_kw, percent * plant.installed_kw / 100), q_kvar=0),
        Act({"limit_percent": None}, plant.free_kw, _standard_curve_kvar(plant, plant.free_kw)),
    ]


def _loebau_q_range(plant: Plant, _: Random) -> list[Act]:
    installed_kw = plant.installed_kw
    narrowed_kw = min(plant.free_kw, 0.15 * installed_kw)
    full, narrowed = (installed_kw * _range_share(plant, kw) for kw in (plant.free_kw, narrowed_kw))
    return [
        Act({"q_kvar": 0.5 * installed_kw, "q_on": 1}, q_kvar=0.33 * full),
        Act({"q_kvar": -0.5 * installed_kw}, q_kvar=-0.41 * full),
        Act({"limit_percent": 15}, narrowed_kw, -0.41 * narrowed),
        Act({"limit_percent": None}, q_kvar=-0.41 * full),
    ]


def _loebau_q_of_u(plant: Plant, chance: Random) -> list[Act]:
    off_percent = chance.choice((-1, 1)) * chance.uniform(2, 3.5)
    kvar = 0.33 * plant.installed_kw * off_percent / 4 * _range_share(plant, plant.free_kw)
    return [
        Act({"u_kv": 110 + 1.1 * off_percent, "u_on": 1}, q_kvar=kvar),
        Act({}, q_kvar=0, voltage_percent=100 + off_percent),
    ]


def _loebau_import(plant: Plant, chance: Random) -> list[Act]:
    kvar = _share(plant.installed_kw, chance, 0.2, 0.3)
    exporting_kvar = min(kvar, 0.33 * plant.installed_kw * _range_share(plant, plant.free_kw))
    return [
        Act({"q_kvar": kvar, "q_on": 1}, q_kvar=exporting_kvar),
        Act({}, q_kvar=0, load_kw=plant.possible_kw + plant.load_kw + 0.2 * plant.max_kw),
    ]


# Enel


def _enel_p(plant: Plant, chance: Random) -> list[Act]:
    percent = chance.randint(20, 45)
    return [
        Act({"limit_percent": percent}, plant.free_kw),
        Act({"limit_on": 1}, min(plant.free_kw, percent * plant.max_kw / 100)),
    ]


def _enel_reactive(plant: Plant, chance: Random) -> list[Act]:
    kvar = chance.choice((-1, 1)) * _share(plant.max_kw, chance, 0.15, 0.3)
    return [
        Act({"q_kvar": kvar, "q_on": 1}, q_kvar=kvar),
        Act({"cos_phi": -0.95, "cos_phi_on": 1, "q_on": 0}, q_kvar=-_kvar(plant.free_kw, 0.95)),
        Act({"q_of_u_on": 1, "cos_phi_on": 0}, q_kvar=-0.24 * plant.max_kw, voltage_percent=109),
    ]


def _enel_p_of_f(plant: Plant, chance: Random) -> list[Act]:
    hz = chance.uniform(51, 51.3)
    return [
        Act({"p_of_f_on": 1}, plant.free_kw),
        Act({}, min(plant.free_kw, plant.max_kw * (51.5 - hz) / 1.2), hz=hz),
    ]


def _enel_storage(plant: Plant, chance: Random) -> list[Act]:
    kw = _share(plant.battery_kw, chance, 0.6, 0.9)
    return [
        Act({"storage_kw": kw, "storage_on": 1}, min(plant.possible_kw + kw, plant.max_kw)),
        Act({"storage_kw": -kw}, min(plant.possible_kw - kw, plant.max_kw)),
        Act({"storage_on": 0}, plant.free_kw),
    ]


_PARK, _TRANSMISSION = "elering-c-park", "elering-d-transmission-park"
FUNCTIONS = {
    "hedno limits": Function("hedno", _hedno_limits),
    "hedno Q and cos φ": Function("hedno", _hedno_reactive),
    "hedno LFSM-O": Function("hedno", _hedno_lfsm_o, needs_generation=True),
    "elering AGC": Function(_PARK, _agc),
    "elering ramps": Function(_PARK, _ramps),
    "elering emergency limits": Function(_PARK, _emergency),
    "elering FCR": Function(_PARK, _fcr),
    "elering AGC with FCR": Function(_PARK, _agc_with_fcr),
    "elering LFSM": Function(_PARK, _lfsm),
    "elering voltage and Q": Function(_TRANSMISSION, _voltage_or_q),
    "loebau limit and curve": Function("loebau", _loebau_limit),
    "loebau Q range": Function("loebau", _loebau_q_range, ("class_3",)),
    "loebau Q(U)": Function("loebau", _loebau_q_of_u, ("class_3",)),
    "loebau import": Function("loebau", _loebau_import),
    "enel P": Function("enel", _enel_p),
    "enel Q, cos φ and Q(V)": Function("enel", _enel_reactive),
    "enel P(f)": Function("enel", _enel_p_of_f),
    "enel storage": Function("enel", _enel_storage, needs_a_battery=True),
}
