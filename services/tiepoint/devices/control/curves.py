"""The Q that each reactive function calls for. Pure: time is an argument."""

import math
from bisect import bisect
from collections.abc import Sequence

from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Function, Reactive

_LAG_PER_DEAD_TIME = 2.0
"""Q(U) is a proportional loop through the grid. It is well damped while its lag is this many times its dead time."""
_HARMLESS_DEAD_TIME_S = 3.0


class Characteristic:
    """Evaluates the function in force, and keeps the state of Q(U)'s lag."""

    def __init__(self, station: Station) -> None:
        self._settings, self._plant = station.reactive, station.plant
        self._of_u_kvar = 0.0
        self._asked_at = -math.inf

    def q_kvar(
        self, reactive: Reactive | None, p_kw: float, u_kv: float | None, now: float, dead_time_s: float = 0
    ) -> float | None:
        """`dead_time_s` is from a write to the reading that shows it."""
        settings, max_kw = self._settings, self._plant.max_power_kw
        seconds, self._asked_at = now - self._asked_at, now
        if reactive is None or reactive.function not in (Function.Q_OF_U, Function.VOLTAGE):
            self._of_u_kvar = 0
        match reactive:
            case Reactive(Function.Q, value):
                return value
            case Reactive(Function.COS_PHI, value):
                q_kvar = self._for_cos_phi(value or 1, p_kw)
            case Reactive(Function.COS_PHI_OF_P, curve=curve):
                # The way from +0.95 to -0.95 leads through unity, so the distance from unity is interpolated.
                off_unity = [(p, math.copysign(1 - abs(each), each)) for p, each in curve or settings.cos_phi_of_p]
                off = interpolate(off_unity, 100 * p_kw / max_kw)
                q_kvar = self._for_cos_phi(math.copysign(1 - abs(off), off), p_kw)
            case Reactive(Function.Q_OF_U | Function.VOLTAGE):
                # Q moves the voltage that it follows; without the lag a weak grid would ring. With no voltage, Q stays.
                if u_kv is not None:
                    aim_kvar = (
                        interpolate(self._of_u(reactive), 100 * u_kv / self._plant.nominal_voltage_kv) * max_kw / 100
                    )
                    lag_s = max(settings.q_of_u_lag, _LAG_PER_DEAD_TIME * (dead_time_s - _HARMLESS_DEAD_TIME_S))
                    part = 1 - math.exp(-min(seconds, 10) / lag_s) if lag_s else 1
                    self._of_u_kvar += (aim_kvar - self._of_u_kvar) * part
                q_kvar = self._of_u_kvar
            case _:
                return None
        return math.copysign(min(abs(q_kvar), settings.max_percent * max_kw / 100), q_kvar)

    def _of_u(self, reactive: Reactive) -> Sequence[tuple[float, float]]:
        """Holding a voltage is a straight curve through its set-point."""
        settings = self._settings
        if reactive.value is None:
            return reactive.curve or settings.q_of_u
        middle, slope = 100 * reactive.value / self._plant.nominal_voltage_kv, settings.voltage_slope_percent
        return (middle - slope, settings.max_percent), (middle + slope, -settings.max_percent)

    def _for_cos_phi(self, cos_phi: float, p_kw: float) -> float:
        angle = math.acos(max(abs(cos_phi), self._settings.min_cos_phi))
        return math.copysign(max(p_kw, 0) * math.tan(angle), cos_phi)


def interpolate(curve: Sequence[tuple[float, float]], x: float) -> float:
    """Level beyond its ends."""
    index = min(max(bisect(curve, x, key=lambda point: point[0]), 1), len(curve) - 1)
    (x0, y0), (x1, y1) = curve[index - 1], curve[index]
    return y0 + (y1 - y0) * min(max((x - x0) / (x1 - x0), 0), 1)
