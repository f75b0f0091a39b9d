"""From the target and one cycle's readings to each inverter's set-point. Pure: time is an argument."""

from collections.abc import Mapping
from typing import NamedTuple

from tiepoint.devices.active import ActivePower
from tiepoint.devices.inputs import InverterState
from tiepoint.devices.reactive import ReactivePower, q_for
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OUTSIDE, Function, Signal, Target

_METER_LOST_AFTER_S = 3.0


class SetPoint(NamedTuple):
    limit_kw: float | None = None
    q_kvar: float | None = None


class Regulator:
    def __init__(self, station: Station) -> None:
        self._station = station
        self.active = ActivePower(station.plant.max_power_kw)
        self._reactive = ReactivePower(station.plant.max_power_kw)
        self._meter: Mapping[Signal, float] = {}
        self._metered_at = 0.0

    def observe(self, inverters: Mapping[str, InverterState], meter: Mapping[Signal, float], now: float) -> None:
        """`meter` holds only what has just been read."""
        if Signal.ACTIVE_POWER in meter:
            self._meter, self._metered_at = meter, now
        elif now - self._metered_at > max(_METER_LOST_AFTER_S, 2 * self._station.plant.poll_every):
            self._meter = {}
        else:
            return
        self.active.observe(inverters, self._meter.get(Signal.ACTIVE_POWER), now)
        self._reactive.observe(inverters, self._meter.get(Signal.REACTIVE_POWER), now)

    def set_points(self, target: Target, inverters: Mapping[str, InverterState], now: float) -> dict[str, SetPoint]:
        p_kw = self._meter.get(Signal.ACTIVE_POWER, sum(state.p_kw or 0 for state in inverters.values()))
        limit_kw = _own_limit_kw(target)
        caps = self.active.caps(limit_kw, inverters, now, cut=target.cut)
        q_kvar = self._q_kvar(target, p_kw if limit_kw is None else min(p_kw, limit_kw))
        reactive = self._reactive.set_points(q_kvar, inverters, now, cut=target.cut)
        return {name: SetPoint(caps[name], reactive[name]) for name in inverters}

    def _q_kvar(self, target: Target, p_kw: float) -> float | None:
        if target.reactive is None or target.reactive.value is None:
            return None
        value = target.reactive.value
        return value if target.reactive.function is Function.Q else q_for(value, p_kw)


def _own_limit_kw(target: Target) -> float | None:
    """A limit from outside is already in the inverters, and is not ours to share out again."""
    if target.set_by != OUTSIDE:
        return target.limit_kw
    return next((claim.kw for claim in target.beat if claim.party != OUTSIDE), None)
