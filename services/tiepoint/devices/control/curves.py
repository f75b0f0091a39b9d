"""The Q that each reactive function calls for. Pure: time is an argument."""

import math
from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Function, Reactive

_LAG_PER_DEAD_TIME = 2.0
"""Q(U) is a proportional loop through the grid. It is well damped while its lag is this many times its dead time."""
_HARMLESS_DEAD_TIME_S = 3.0
_CLEAR_OF_UNITY = 0.005
"""Of the installed power."""


class OperatingPoint(NamedTuple):
    """What the functions depend on."""

    p_kw: float
    """The output, or the limit that it is coming down to."""
    present_kw: float
    """The output. The range narrows only once that has fallen."""
    u_kv: float | None
    reference_kv: float | None
    """Where the level that a voltage set-point refers to has a meter."""
    base_kw: float
    """Of the percentages."""


class Characteristic:
    """Evaluates the function in force, and keeps the state of Q(U)'s lag."""

    def __init__(self, station: Station) -> None:
        self._settings, self._plant = station.reactive, station.plant
        self._reference_kv, self._set_point_percent = station.reference_voltage_kv, station.voltage_set_point_percent
        self._of_u_kvar = 0.0
        self._asked_at = -math.inf

    def q_kvar(self, reactive: Reactive | None, at: OperatingPoint, now: float, dead_time_s: float = 0) -> float | None:
        """`dead_time_s` is from a write to the reading that shows it."""
        seconds, self._asked_at = now - self._asked_at, now
        q_kvar = self._due_kvar(reactive, at, seconds, dead_time_s)
        if reactive is None or reactive.function not in (Function.Q_OF_U, Function.VOLTAGE):
            self._of_u_kvar = q_kvar or 0  # Q(U) takes over from there, and not by way of zero.
        return q_kvar

    def _due_kvar(
        self, reactive: Reactive | None, at: OperatingPoint, seconds: float, dead_time_s: float
    ) -> float | None:
        settings = self._settings
        match reactive:
            case Reactive(Function.Q, value):
                q_kvar = value or 0
            case Reactive(Function.COS_PHI, value):
                q_kvar = self._for_cos_phi(value or 1, at.p_kw)
            case Reactive(Function.COS_PHI_OF_P, curve=curve):
                # The way from +0.95 to -0.95 leads through unity, so the distance from unity is interpolated.
                off_unity = [(p, math.copysign(1 - abs(each), each)) for p, each in curve or settings.cos_phi_of_p]
                off = interpolate(off_unity, 100 * at.p_kw / at.base_kw)
                q_kvar = self._for_cos_phi(math.copysign(1 - abs(off), off), at.p_kw)
            case Reactive(Function.Q_OF_U | Function.VOLTAGE):
                # Q moves the voltage that it follows; without the lag a weak grid would ring. With no voltage, Q stays.
                if (percent := self._percent_for_the_voltage(reactive, at)) is not None:
                    lag_s = max(settings.q_of_u_lag, _LAG_PER_DEAD_TIME * (dead_time_s - _HARMLESS_DEAD_TIME_S))
                    part = 1 - math.exp(-min(seconds, 10) / lag_s) if lag_s else 1
                    self._of_u_kvar += (percent * at.base_kw / 100 - self._of_u_kvar) * part
                q_kvar = self._of_u_kvar
            case _:
                return None
        if settings.import_cos_phi and at.p_kw < 0:
            return self._while_importing_kvar(settings.import_cos_phi, at)
        most_kvar = settings.most_percent(absorbing=q_kvar < 0) * at.base_kw / 100
        if settings.range_of_p:
            most_kvar *= interpolate(settings.range_of_p, 100 * at.present_kw / at.base_kw) / 100
        return math.copysign(min(abs(q_kvar), most_kvar), q_kvar)

    def _percent_for_the_voltage(self, reactive: Reactive, at: OperatingPoint) -> float | None:
        """Holding a voltage is a straight line through its set-point, as far as the range goes."""
        settings = self._settings
        u_percent = None if at.u_kv is None else 100 * at.u_kv / self._plant.nominal_voltage_kv
        if reactive.value is None:
            return None if u_percent is None else interpolate(reactive.curve or settings.q_of_u, u_percent)
        if at.reference_kv is not None:
            u_percent = 100 * at.reference_kv / self._reference_kv
        if u_percent is None:
            return None
        short_percent = self._set_point_percent(reactive.value) - u_percent
        percent = settings.max_percent * short_percent / settings.voltage_slope_percent
        return max(-settings.most_percent(absorbing=True), min(percent, settings.max_percent))

    def _while_importing_kvar(self, cos_phi: float, at: OperatingPoint) -> float:
        """Just on the inductive side, so that the loop's scatter never makes the site capacitive."""
        middle_kvar = -at.p_kw * math.tan(math.acos(cos_phi)) / 2
        return -min(middle_kvar, _CLEAR_OF_UNITY * at.base_kw)

    def _for_cos_phi(self, cos_phi: float, p_kw: float) -> float:
        angle = math.acos(max(abs(cos_phi), self._settings.min_cos_phi))
        return math.copysign(max(p_kw, 0) * math.tan(angle), cos_phi)


def interpolate(curve: Sequence[tuple[float, float]], x: float) -> float:
    """Level beyond its ends."""
    index = min(max(bisect(curve, x, key=lambda point: point[0]), 1), len(curve) - 1)
    (x0, y0), (x1, y1) = curve[index - 1], curve[index]
    return y0 + (y1 - y0) * min(max((x - x0) / (x1 - x0), 0), 1)
