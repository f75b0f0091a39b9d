"""What the station file's curves and droops ask of the plant now. Written apart from the regulator, which it checks."""

import math
from collections.abc import Sequence
from itertools import pairwise

from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import Characteristic
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Signal

_PLAIN_Q_PERCENT = 10
_FED_VOLTAGES_PERCENT = range(90, 111)


def due(name: Characteristic, session: MasterSession, hz: float, marked_kw: float) -> float:
    """In kW where it follows the frequency `hz`, and otherwise in kvar. A droop starts from `marked_kw`.

    For `importing` it is the middle of the range, which reaches from no Q to twice that.
    """
    station, value_of = session.station, session.value_of
    plant, curves, base_kw = station.plant, station.reactive, station.base_kw()
    p_kw = value_of(Signal.ACTIVE_POWER) or 0
    u_percent = voltage_percent(session)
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


def voltage_percent(session: MasterSession) -> float:
    nominal_kv = session.station.plant.nominal_voltage_kv
    volts = [kv for key in LINE_VOLTAGES if (kv := session.value_of(key))] or [nominal_kv]
    return 100 * sum(volts) / len(volts) / nominal_kv


def voltage_to_show_q_of_u(session: MasterSession) -> float | None:
    """The percentage nearest to the present one at which the curve asks for a Q that is plainly not 0 or the present Q.

    None if no other voltage would show more than the present one.
    """
    station, now = session.station, voltage_percent(session)
    q_percent = 100 * (session.value_of(Signal.REACTIVE_POWER) or 0) / station.base_kw()

    def plainness(u_percent: float) -> float:
        asked = _along(station.reactive.q_of_u, u_percent)
        return min(abs(asked), abs(asked - q_percent), _PLAIN_Q_PERCENT)

    best = max(_FED_VOLTAGES_PERCENT, key=lambda u_percent: (plainness(u_percent), -abs(u_percent - now)))
    return best if plainness(best) > plainness(now) else None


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
