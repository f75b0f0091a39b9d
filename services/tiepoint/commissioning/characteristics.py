"""What the station file's curves and droops ask of the plant now. Written apart from the regulator, which it checks."""

import math
from collections.abc import Sequence
from itertools import pairwise

from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import Characteristic
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Signal


def due(name: Characteristic, session: MasterSession, hz: float, marked_kw: float) -> float:
    """In kW where it follows the frequency `hz`, and otherwise in kvar. A droop starts from `marked_kw`.

    For `importing` it is the middle of the range, which reaches from no Q to twice that.
    """
    station, value_of = session.station, session.value_of
    plant, curves, base_kw = station.plant, station.reactive, station.base_kw()
    p_kw = value_of(Signal.ACTIVE_POWER) or 0
    volts = [kv for key in LINE_VOLTAGES if (kv := value_of(key))] or [plant.nominal_voltage_kv]
    u_percent = 100 * sum(volts) / len(volts) / plant.nominal_voltage_kv
    match name:
        case "p_of_f":
            return _along(station.frequency.p_of_f, hz) * plant.max_power_kw / 100
        case "lfsm_o" | "fsm":
            return max(0.0, marked_kw - _droop_kw(name, station, hz, marked_kw))
        case "q_of_u":
            return _along(curves.q_of_u, u_percent) * base_kw / 100
        case "voltage":
            short_percent = 100 * (value_of(f"echo:{Control.U_KV}") or 0) / station.reference_voltage_kv - u_percent
            percent = curves.max_percent * short_percent / curves.voltage_slope_percent
            return max(-curves.most_percent(absorbing=True), min(percent, curves.max_percent)) * base_kw / 100
        case "importing":
            return min(p_kw, 0) * math.tan(math.acos(curves.import_cos_phi or 1)) / 2
        case "cos_phi_of_p":
            from_unity = [(p, math.copysign(1 - abs(cos_phi), cos_phi)) for p, cos_phi in curves.cos_phi_of_p]
            away = _along(from_unity, 100 * p_kw / base_kw)
            return math.copysign(p_kw * math.tan(math.acos(1 - abs(away))), away)


def _droop_kw(name: Characteristic, station: Station, hz: float, marked_kw: float) -> float:
    """How far the plant comes down at a high frequency."""
    settings, nominal_hz, max_kw = station.frequency, station.plant.nominal_frequency_hz, station.plant.max_power_kw
    if name == "fsm":
        share = max(0.0, hz - nominal_hz - settings.fsm_deadband_hz) / (nominal_hz * settings.fsm_droop_percent / 100)
        return min(share, settings.fsm_range_percent / 100) * max_kw
    share = max(0.0, hz - nominal_hz - settings.over_by_hz) / (nominal_hz * settings.droop_percent / 100)
    return share * (max_kw if settings.droop_of == "maximum" else marked_kw)


def _along(curve: Sequence[tuple[float, float]], x: float) -> float:
    for (x0, y0), (x1, y1) in pairwise(curve):
        if x <= x1:
            return y0 + (y1 - y0) * max(0, x - x0) / (x1 - x0)
    return curve[-1][1]
