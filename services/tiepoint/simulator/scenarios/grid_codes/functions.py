"""A script for each function of each grid code. What it expects is worked out here, from the grid code's own words."""

import math
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from tiepoint.simulator.scenarios.grid_codes.plant import ACT_S, SECOND_SOURCE, TRADER, Act, Plant
from tiepoint_proto.vocabulary import BY_TELEPHONE, OPERATOR, Command, Control

Script = Callable[[Plant, Random], list[Act]]


class Function(NamedTuple):
    """One function, and the plant that it needs."""

    profile: str
    script: Script
    options: tuple[str, ...] = ()
    needs_a_battery: bool = False
    needs_generation: bool = False
    equip: Callable[[Plant, Random], Plant] = lambda plant, _: plant
    """Adds what else it needs to a drawn plant."""


def _share(kw: float, chance: Random, low: float, high: float) -> float:
    return round(kw * chance.uniform(low, high))


def _kvar(p_kw: float, cos_phi: float) -> float:
    return max(0.0, p_kw) * math.tan(math.acos(cos_phi))


def _from_half_power_kvar(plant: Plant, p_kw: float, cos_phi_at_full: float) -> float:
    """By a cos φ that falls in a straight line from unity at half the maximum. The plant absorbs."""
    beyond_half = max(0.0, 2 * p_kw / plant.max_kw - 1)
    return -_kvar(p_kw, 1 - (1 - cos_phi_at_full) * beyond_half)


def _droop_kw(plant: Plant, beyond_hz: float, droop_percent: float) -> float:
    return plant.max_kw * beyond_hz / 50 * 100 / droop_percent


def _with_a_reserve(plant: Plant, _: Random) -> Plant:
    """Only a plant that knows what it could make can stay below that."""
    return plant._replace(reserve_percent=15, is_measured=True)


def _with_a_second_source(plant: Plant, chance: Random) -> Plant:
    """The connection is large enough for both."""
    added_kw = _share(plant.max_kw, chance, 0.4, 0.6)
    return plant._replace(second_source_kw=added_kw, max_kw=plant.installed_kw + added_kw)


def _with_loads(plant: Plant, chance: Random) -> Plant:
    return plant._replace(
        sheddable_kw=(_share(plant.max_kw, chance, 0.1, 0.12), _share(plant.max_kw, chance, 0.1, 0.12))
    )


# HEDNO


def _hedno_limits(plant: Plant, chance: Random) -> list[Act]:
    percent, kw = chance.randint(35, 50), _share(plant.max_kw, chance, 0.1, 0.25)
    by_percent_kw = min(plant.free_kw, percent * plant.max_kw / 100)
    return [
        Act({"limit_percent": percent}, by_percent_kw),
        Act({"limit_kw": kw}, min(plant.free_kw, kw)),
        Act({"limit_kw": None}, by_percent_kw),
    ]


def _hedno_cut(plant: Plant, chance: Random) -> list[Act]:
    kvar = _share(plant.max_kw, chance, 0.15, 0.3)
    return [
        Act({"q_kvar": kvar, "q_on": 1, "reactive_mode": 1}, plant.free_kw, kvar),
        Act({"full_cut": 1}, -plant.load_kw, q_kvar=0),
        Act({"full_cut": 0}, plant.free_kw, kvar),
    ]


def _hedno_curves(plant: Plant, chance: Random) -> list[Act]:
    beyond_percent = chance.uniform(2.5, 4.5)
    kvar = 0.33 * plant.max_kw * beyond_percent / 5
    return [
        Act({"cos_phi_of_p_on": 1, "reactive_mode": 3}, q_kvar=_from_half_power_kvar(plant, plant.free_kw, 0.95)),
        Act({"q_of_u_on": 1, "reactive_mode": 4}, q_kvar=-kvar, voltage_percent=103 + beyond_percent),
        Act({}, q_kvar=kvar, voltage_percent=97 - beyond_percent),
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


def _hedno_fsm(plant: Plant, chance: Random) -> list[Act]:
    off_hz, base_kw = chance.uniform(0.15, 0.19), plant.free_kw - 0.15 * plant.max_kw
    response_kw = _droop_kw(plant, off_hz - 0.01, 5)
    return [
        Act({"fsm_on": 1}, base_kw),
        Act({}, base_kw + response_kw, hz=50 - off_hz),
        Act({}, base_kw - response_kw, hz=50 + off_hz),
        Act({}, base_kw - 0.1 * plant.max_kw, hz=50.5),
    ]


def _hedno_lfsm_u(plant: Plant, chance: Random) -> list[Act]:
    beyond_hz, base_kw = chance.uniform(0.15, 0.3), plant.free_kw - 0.15 * plant.max_kw
    return [
        Act({"lfsm_u_on": 1}, base_kw),
        Act({}, base_kw + _droop_kw(plant, beyond_hz, 5), hz=49.8 - beyond_hz),
        Act({"lfsm_u_on": 0}, plant.free_kw),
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
        Act({"q_on": 1}, q_kvar=kvar, voltage_percent=grid),
        Act({"u_on": 1}, q_kvar=for_1_kv, voltage_percent=grid),
        Act({"q_zero_on": 1}, q_kvar=0, voltage_percent=grid),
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


def _loebau_telephone(plant: Plant, chance: Random) -> list[Act]:
    """The next limit over the link takes the order's place, though it is higher."""
    ordered, sent = chance.randint(10, 25), chance.randint(35, 45)
    order = Command(OPERATOR, Control.LIMIT_PERCENT, ordered, BY_TELEPHONE)
    return [
        Act({}, min(plant.free_kw, ordered * plant.installed_kw / 100), besides=(order,)),
        Act({"limit_percent": sent}, min(plant.free_kw, sent * plant.installed_kw / 100)),
    ]


def _loebau_sources(plant: Plant, chance: Random) -> list[Act]:
    """Each source's limit leaves the other source free."""
    percent, first_kw = chance.randint(20, 40), plant.sky * sum(plant.units_kw)
    of_the_second = f"source_limit_percent:{SECOND_SOURCE}"
    acts = [Act({of_the_second: percent}, plant.at_the_meter_kw(first_kw + percent * plant.second_source_kw / 100))]
    if plant.units_kw:
        made_kw = percent * sum(plant.units_kw) / 100 + plant.second_source_kw
        of_the_first = f"source_limit_percent:{plant.source}"
        acts.append(Act({of_the_second: None, of_the_first: percent}, plant.at_the_meter_kw(made_kw)))
    return acts


def _loebau_import_limit(plant: Plant, chance: Random) -> list[Act]:
    percent, made_kw = chance.randint(10, 40), plant.sky * sum(plant.units_kw)
    charge = Command(TRADER, Control.STORAGE_KW, -plant.battery_kw)
    full_kw, limited_kw = (
        min(plant.at_the_meter_kw(made_kw - share * plant.battery_kw), plant.max_kw) for share in (1, percent / 100)
    )
    return [
        Act({}, full_kw, besides=(charge,), sets_the_scene=True),
        Act({"import_limit_percent": percent}, limited_kw),
        Act({"import_limit_percent": 0}, min(plant.possible_kw, plant.max_kw)),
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


def _enel_curves(plant: Plant, chance: Random) -> list[Act]:
    """The standard cos φ(P), and then each curve as the grid operator has drawn it anew."""
    cos_phi, q_percent, p_percent = chance.uniform(0.9, 0.95), chance.randint(15, 30), chance.randint(20, 40)
    cos_phi_of_p = _curve(Control.COS_PHI_OF_P_CURVE, (0, cos_phi), (100, cos_phi))
    q_of_u = _curve(Control.Q_OF_U_CURVE, (95, 2 * q_percent), (105, 0))
    p_of_f = _curve(Control.P_OF_F_CURVE, (50.1, 100), (50.2, p_percent))
    return [
        Act({"cos_phi_of_p_on": 1}, q_kvar=_from_half_power_kvar(plant, plant.free_kw, 0.9)),
        Act({}, q_kvar=_kvar(plant.free_kw, cos_phi), besides=(cos_phi_of_p,)),
        Act({"q_of_u_on": 1}, q_kvar=q_percent * plant.max_kw / 100, besides=(q_of_u,)),
        Act({"p_of_f_on": 1}, min(plant.free_kw, p_percent * plant.max_kw / 100), hz=50.25, besides=(p_of_f,)),
    ]


def _curve(control: Control, *pairs: tuple[float, float]) -> Command:
    return Command(OPERATOR, control, len(pairs), curve=pairs)


def _enel_shedding(plant: Plant, _: Random) -> list[Act]:
    first_kw, both_kw = plant.sheddable_kw[0], sum(plant.sheddable_kw)
    return [
        Act({"shed_percent": 30}, min(plant.possible_kw + first_kw, plant.max_kw)),
        Act({"shed_percent": 100}, min(plant.possible_kw + both_kw, plant.max_kw)),
        Act({"shed_percent": None}, plant.free_kw),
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
        Act({"import_limit_percent": 20}, min(plant.possible_kw - 0.2 * plant.battery_kw, plant.max_kw)),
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
    "hedno full cut": Function("hedno", _hedno_cut),
    "hedno curves": Function("hedno", _hedno_curves),
    "hedno FSM": Function("hedno", _hedno_fsm, needs_generation=True, equip=_with_a_reserve),
    "hedno LFSM-U": Function("hedno", _hedno_lfsm_u, needs_generation=True, equip=_with_a_reserve),
    "loebau order by telephone": Function("loebau", _loebau_telephone),
    "loebau limit of one source": Function("loebau", _loebau_sources, ("mixed",), equip=_with_a_second_source),
    "loebau import limit": Function("loebau", _loebau_import_limit, needs_a_battery=True),
    "enel curves": Function("enel", _enel_curves),
    "enel load shedding": Function("enel", _enel_shedding, equip=_with_loads),
}
