"""Picks out, many at a time, the readings of Q and of the frequency that are plainly in order.

These are not the rules, which `reactive` and `frequency` have. A reading that is not picked out is only judged singly,
so each screen is narrower than its rule, and leaves out whatever is hard.
"""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from tiepoint.audit.evidence.columns import Floats
from tiepoint.audit.evidence.runs import Run
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Function, Pairs, Reactive, Signal

Picked = NDArray[np.bool_]


def has_its_q(run: Run, station: Station, reactive: Reactive, base_kw: float, tolerance_kvar: float) -> Picked:
    p_kw, q_kvar, units_kvar = map(run.signal, (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.REACTIVE_RANGE))
    off_kvar = abs(q_kvar - _kvar_due(run, station, reactive, base_kw))
    if station.reactive.import_cos_phi:
        off_kvar = np.where(p_kw < 0, abs(q_kvar), off_kvar)
    # So that the readings after these can tell the watch the units' range as well as these would have.
    tell_the_same = (run.signal(Signal.DEVICE_UNREACHABLE) != 1) & (np.isnan(units_kvar) == np.isnan(units_kvar[0]))
    picked: Picked = (off_kvar <= 0.99 * tolerance_kvar) & tell_the_same
    return picked


def needs_no_response(run: Run, station: Station, on: Collection[Control], deadband_hz: float, p_of_f: Pairs) -> Picked:
    hz, settings = run.signal(Signal.FREQUENCY), station.frequency
    off_hz = hz - station.plant.nominal_frequency_hz
    is_idle = {
        Control.LFSM_O_ON: off_hz <= settings.over_by_hz,
        Control.LFSM_U_ON: -off_hz <= settings.under_by_hz,
        Control.FSM_ON: abs(off_hz) <= deadband_hz,
        Control.P_OF_F_ON: _along(p_of_f, hz) >= 100,
    }
    picked: Picked = np.logical_and.reduce([is_idle[mode] for mode in on])
    return picked


def _kvar_due(run: Run, station: Station, reactive: Reactive, base_kw: float) -> Floats:
    """NaN where a reading is missing."""
    declared, p_kw = station.reactive, run.signal(Signal.ACTIVE_POWER)
    p_percent, value = 100 * p_kw / base_kw, reactive.value or 0
    match reactive.function:
        case Function.Q:
            q_kvar = np.full(len(run), value)
        case Function.COS_PHI:
            q_kvar = _for_cos_phi(station, p_kw, np.full(len(run), _from_unity(value)))
        case Function.COS_PHI_OF_P:
            curve = tuple((percent, _from_unity(each)) for percent, each in reactive.curve or declared.cos_phi_of_p)
            q_kvar = _for_cos_phi(station, p_kw, _along(curve, p_percent))
        case Function.Q_OF_U:
            q_kvar = _along(reactive.curve or declared.q_of_u, _own_voltage_percent(run, station)) * base_kw / 100
        case Function.VOLTAGE:
            u_percent = 100 * run.signal(Signal.REFERENCE_VOLTAGE) / station.reference_voltage_kv
            u_percent = np.where(u_percent > 0, u_percent, _own_voltage_percent(run, station))
            short_percent = station.voltage_set_point_percent(value) - u_percent
            q_kvar = short_percent / declared.voltage_slope_percent * declared.max_percent * base_kw / 100
    kvar_per_percent = base_kw / 100 * (_along(declared.range_of_p, p_percent) / 100 if declared.range_of_p else 1)
    absorbed, injected = (declared.most_percent(absorbing=each) * kvar_per_percent for each in (True, False))
    due_kvar: Floats = np.clip(q_kvar, -absorbed, injected)
    return due_kvar


def _from_unity(cos_phi: float) -> float:
    return math.copysign(1 - abs(cos_phi), cos_phi)


def _for_cos_phi(station: Station, p_kw: Floats, from_unity: Floats) -> Floats:
    cos_phi = np.clip(1 - abs(from_unity), station.reactive.min_cos_phi, 1)
    q_kvar: Floats = np.copysign(np.maximum(p_kw, 0) * np.sqrt(1 - cos_phi**2) / cos_phi, from_unity)
    return q_kvar


def _own_voltage_percent(run: Run, station: Station) -> Floats:
    """NaN unless all three lines are read and live."""
    volts_kv = np.array([run.signal(each) for each in LINE_VOLTAGES])
    return np.where(volts_kv.all(axis=0), 100 * volts_kv.mean(axis=0) / station.plant.nominal_voltage_kv, np.nan)


def _along(curve: Pairs, x: Floats) -> Floats:
    return np.interp(x, [point[0] for point in curve], [point[1] for point in curve])
