"""A plant as equations: lag, losses, noise and weather. It steps on whatever clock it is given."""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

Sky = Callable[[float], float]
"""Seconds since the start to the share of its rating that an inverter could produce."""

_STANDBY_WAKES_AFTER_S = 5.0
SUNRISE_S = 40.0
_FFR_BELOW_HZ, _FFR_S, _FFR_RESTS_S = 49.7, 12.0, 300.0


class Power(NamedTuple):
    """Active and reactive power, positive into the grid."""

    kw: float
    kvar: float


class Orders(NamedTuple):
    """What a unit has been told."""

    limit_percent: float | None
    q_kvar: float | None
    p_kw: float | None


@dataclass
class SimulatedInverter:
    """An inverter that makes the lesser of its cap and what the sky allows, after a dead time and a lag."""

    rated_kw: float
    sky: Sky = lambda _: 0.9
    lag_s: float = 0.5
    ramp_percent_s: float = math.inf
    limit_percent: float | None = None
    q_set_kvar: float | None = None
    p_set_kw: float | None = None
    """For a battery."""
    dead_time_s: float = 0
    rests_at_percent: float = 100
    """Of a cap below its rating."""
    base_percent: float = 100
    """Of its rating: what a limit of 100 % means to it."""
    least_percent: float = 0
    """It makes this much under any cap."""
    ignores_limit: bool = False
    gives_no_q: bool = False
    is_night: bool = False
    daylight: float = 1
    is_running: bool = True
    standby_under_1_percent: bool = False
    faulted: bool = False
    p_kw: float = 0
    q_kvar: float = 0
    possible_kw: float = 0
    standby_until: float = 0
    rated_kvar: float = 0
    ffr_kw: float = 0
    ffr_at: float = -math.inf
    _orders: deque[tuple[float, Orders]] = field(default_factory=deque)

    def __post_init__(self) -> None:
        self.rated_kvar = self.rated_kvar or 0.6 * self.rated_kw

    def step(self, now: float, seconds: float, connected: bool) -> None:
        self.daylight = 0 if self.is_night else min(1.0, self.daylight + seconds / SUNRISE_S)
        self.possible_kw = self.rated_kw * max(0.0, min(self.sky(now), 1.0)) * self.daylight * (not self.faulted)
        orders = self._acting(now)
        percent = self.percent_under(orders.limit_percent)
        if self.standby_under_1_percent and percent < 1:
            self.standby_until = now + _STANDBY_WAKES_AFTER_S
        self.is_running = running = connected and now >= self.standby_until and not (self.faulted or self.is_night)
        follows = 1 - math.exp(-seconds / self.lag_s)
        aim_kw = (self._aim_kw(percent, orders) + self._inertia_kw(now)) * running
        change = (aim_kw - self.p_kw) * follows
        most = self.ramp_percent_s * self.rated_kw / 100 * seconds
        self.p_kw += max(-most, min(change, most))
        q_kvar = max(-self.rated_kvar, min(orders.q_kvar or 0, self.rated_kvar)) * running * (not self.gives_no_q)
        self.q_kvar += (q_kvar - self.q_kvar) * follows

    def percent_under(self, limit_percent: float | None) -> float:
        """The most of its rating that it makes under that limit."""
        if limit_percent is None or self.ignores_limit:
            return 100
        percent = limit_percent * self.base_percent / 100
        if limit_percent < 100:
            percent *= self.rests_at_percent / 100
        return max(percent, self.least_percent)

    def _acting(self, now: float) -> Orders:
        """Those that have had their dead time."""
        latest, orders = Orders(self.limit_percent, self.q_set_kvar, self.p_set_kw), self._orders
        if not orders or orders[-1][1] != latest:
            orders.append((now, latest))
        while len(orders) > 1 and now - orders[1][0] >= self.dead_time_s:
            orders.popleft()
        return orders[0][1]

    def _inertia_kw(self, now: float) -> float:
        """Its own fast frequency response: a rotor gives for a while, and then takes some of it back."""
        since_s = now - self.ffr_at
        if since_s < _FFR_S:
            return self.ffr_kw
        if since_s < 2 * _FFR_S:
            return -0.5 * self.ffr_kw
        return 0

    def _aim_kw(self, percent: float, orders: Orders) -> float:
        return min(self.possible_kw, self.rated_kw * percent / 100)


@dataclass
class SimulatedBattery(SimulatedInverter):
    """A battery that follows its set-point until it is full or empty."""

    lag_s: float = 0.1
    capacity_kwh: float = 1000
    charge_percent: float = 50
    round_trip_efficiency: float = 0.96

    def step(self, now: float, seconds: float, connected: bool) -> None:
        super().step(now, seconds, connected)
        each_way = math.sqrt(self.round_trip_efficiency)
        kwh = (self.p_kw / each_way if self.p_kw > 0 else self.p_kw * each_way) * seconds / 3600
        self.charge_percent = max(0.0, min(self.charge_percent - 100 * kwh / self.capacity_kwh, 100.0))

    def _aim_kw(self, percent: float, orders: Orders) -> float:
        least_kw, most_kw = -self.rated_kw * (self.charge_percent < 100), self.rated_kw * (self.charge_percent > 0)
        return max(least_kw, min(orders.p_kw or 0, most_kw))


@dataclass
class SimulatedPlant:
    """Inverters, losses and site load behind one breaker and meter. P and Q are positive into the grid."""

    inverters: list[SimulatedInverter]
    voltage_kv: float = 20
    frequency_hz: float = 50
    losses: float = 0.015
    """At full power, as a share of it. They grow with the square of the power."""
    reactive_losses: float = 0.04
    load_kw: float = 0
    weakness: float = 0
    """How far the voltage rises, as a share of it, for a Q as large as the plant's rating."""
    noise: float = 0.0003
    """The meter's standard deviation, as a share of the plant's rating."""
    connected: bool = True
    now: float = 0
    chance: random.Random = field(default_factory=lambda: random.Random(1))

    @property
    def rated_kw(self) -> float:
        return sum(inverter.rated_kw for inverter in self.inverters)

    @property
    def p_kw(self) -> float:
        return self.at_meter(sum(inverter.p_kw for inverter in self.inverters)) * self.connected

    @property
    def q_kvar(self) -> float:
        produced = sum(inverter.p_kw for inverter in self.inverters)
        taken = self.reactive_losses * produced**2 / (self.rated_kw or 1)
        return (sum(inverter.q_kvar for inverter in self.inverters) - taken) * self.connected

    @property
    def u_kv(self) -> float:
        return self.voltage_kv * (1 + self.weakness * self.q_kvar / (self.rated_kw or 1))

    def at_meter(self, produced_kw: float) -> float:
        return produced_kw - self.losses * produced_kw**2 / (self.rated_kw or 1) - self.load_kw

    def metered(self, true_value: float) -> float:
        return true_value + self.chance.gauss(0, self.noise * self.rated_kw) * self.connected

    def measured(self) -> Power:
        return Power(self.metered(self.p_kw), self.metered(self.q_kvar))

    def step(self, seconds: float) -> None:
        self.now += seconds
        for inverter in self.inverters:
            if inverter.ffr_kw and self.frequency_hz < _FFR_BELOW_HZ and self.now - inverter.ffr_at > _FFR_RESTS_S:
                inverter.ffr_at = self.now
            inverter.step(self.now, seconds, self.connected)

    def settle(self) -> None:
        """As if it had been running for a long time."""
        for inverter in self.inverters:
            inverter.step(self.now, 3600, self.connected)
