"""The value of every monitored point at an instant, from samples and the arbiter's decision. None is invalid."""

import math
from collections import deque
from statistics import fmean

from tiepoint_proto.events import Standing, Values
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import AUTOMATIC, METERED, OPERATOR, Function, Role, Signal, Target

_ROLE_CODES = {Role.AGGREGATOR: 1, Role.MV_REPRESENTATIVE: 2, Role.OWNER: 3}
_THIRD_PARTY_FUNCTIONS = {
    Signal.THIRD_PARTY_ON_Q: Function.Q,
    Signal.THIRD_PARTY_ON_COS_PHI: Function.COS_PHI,
    Signal.THIRD_PARTY_ON_COS_PHI_OF_P: Function.COS_PHI_OF_P,
    Signal.THIRD_PARTY_ON_Q_OF_U: Function.Q_OF_U,
}
_POSITIONS = {
    Signal.BREAKER_POSITION: (Signal.BREAKER_OPEN, Signal.BREAKER_CLOSED),
    Signal.EARTHING_POSITION: (Signal.EARTHING_OPEN, Signal.EARTHING_CLOSED),
}
_NO_FLOW = 0.005
"""Below this share of the maximum a power factor is only noise, and is told as unity."""


class Picture:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._stale_after_s = station.plant.stale_after_s
        self._samples: dict[Signal, deque[tuple[float, float]]] = {}
        self.decision: tuple[Target, Standing] | None = None
        self.equipment_fault = False

    def add(self, signals: dict[Signal, float], now: float) -> None:
        for signal, value in signals.items():
            window = self._samples.setdefault(signal, deque())
            window.append((now, value))
            # A moving average, unlike an exponential filter, has wholly forgotten a step after a known time.
            length_s = self._station.reporting.filter if signal in METERED else 0
            while len(window) > 1 and now - window[0][0] >= length_s:
                window.popleft()

    def values(self, points: list[Point], now: float) -> Values:
        return {
            point.key: self._signal(point.signal, now) if point.signal else self._echo(point)
            for point in points
            if not point.receipt_of
        }

    def _signal(self, signal: Signal, now: float) -> float | None:
        if signal is Signal.EQUIPMENT_FAULT:
            return float(self.equipment_fault)
        if signal is Signal.POWER_FACTOR:
            return self._power_factor(now)
        if signal in _POSITIONS:
            return self._position(*_POSITIONS[signal], now)
        if signal is Signal.THIRD_PARTY_ON_P or signal in _THIRD_PARTY_FUNCTIONS:
            return self._third_party(signal, self.decision[0]) if self.decision else None
        window = self._samples.get(signal)
        if not window or now - window[-1][0] > self._stale_after_s:
            return None
        return round(fmean(value for _, value in window), 4)

    def _power_factor(self, now: float) -> float | None:
        p, q = self._signal(Signal.ACTIVE_POWER, now), self._signal(Signal.REACTIVE_POWER, now)
        if p is None or q is None:
            return None
        apparent = math.hypot(p, q)
        if apparent < _NO_FLOW * self._station.plant.max_power_kw:
            return 1.0
        return round(math.copysign(abs(p) / apparent, q), 5)

    def _position(self, open_contact: Signal, closed_contact: Signal, now: float) -> float | None:
        """1 open, 2 closed; 0 or 3 when the contacts disagree. A single wired contact speaks for both."""
        is_open, is_closed = self._signal(open_contact, now), self._signal(closed_contact, now)
        if is_closed is not None and not self._station.wired(open_contact):
            is_open = 1 - is_closed
        if is_open is not None and not self._station.wired(closed_contact):
            is_closed = 1 - is_open
        return None if is_open is None or is_closed is None else is_open + 2 * is_closed

    def _third_party(self, signal: Signal, target: Target) -> float:
        if signal is not Signal.THIRD_PARTY_ON_P:
            reactive = target.reactive
            parties = [reactive.set_by] if reactive and reactive.function is _THIRD_PARTY_FUNCTIONS[signal] else []
        else:
            parties = [target.set_by] if target.set_by else []
            if self._station.operator.third_party_shown == "while_active":
                parties += [claim.party for claim in target.beat]
        return next(
            (_ROLE_CODES[self._station.role_of(party)] for party in parties if party not in (OPERATOR, AUTOMATIC)), 0
        )

    def _echo(self, point: Point) -> float | None:
        if self.decision is None:
            return None
        key = OPERATOR, point.echo_of, point.slot
        return next((command.value for command in self.decision[1].in_force if command.key == key), 0)
