"""The value of every monitored point at an instant, from samples and the arbiter's decision. None is invalid."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

from tiepoint.telemetry.functions import OF_THE_DECISION, Decision
from tiepoint_proto.events import Standing, Values
from tiepoint_proto.files.device_file import input_of
from tiepoint_proto.profile import Point, Technology
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import CHARGE_IS_PARTIAL, METERED, Control, Pairs, Signal, Target

Reader = Callable[[float], float | None]
"""Gives a point's value at an instant."""

_POSITIONS: dict[str | None, str] = {Signal.BREAKER_POSITION: "breaker", Signal.EARTHING_POSITION: "earthing"}
_RANGE_SIGNS: dict[str | None, int] = {Signal.MOST_Q_INJECTED: 1, Signal.MOST_Q_ABSORBED: -1}
_FUELS = {Technology.BIOMASS, Technology.SOLID_FUEL, Technology.GAS, Technology.LIQUID_FUEL}
_VALUE = itemgetter(1)
_NO_FLOW = 0.005
"""Below this share of the maximum a power factor is only noise, and is told as unity."""
_ENOUGH_FOR_A_MEAN = 0.9
"""The share of its period that the readings must cover."""


class PointValues:
    """One station's filtered samples and latest decision, from which each point's value is read."""

    def __init__(self, station: Station) -> None:
        self._station, self._stale_after_s = station, station.plant.stale_after_s
        self._samples: dict[str, deque[tuple[float, float]]] = {}
        self._filter_s: dict[str, float] = dict.fromkeys(METERED, station.reporting.filter)
        self._means = {point.key: point for point in station.profile.points if point.mean}
        self._filter_s |= {key: point.mean or 0 for key, point in self._means.items()}
        self._wired = {name for device in station.devices for name in station.signals_of(device)}
        self._absent = _absent_sources(station)
        self.decision: Decision | None = None
        self.equipment_fault = False
        self._readers = {point.ioa: self._reader(point) for point in station.profile.points if not point.control}

    def decided(self, target: Target, standing: Standing) -> None:
        self.decision = Decision(self._station, target, standing)

    def add(self, signals: Mapping[Any, float], now: float) -> None:
        samples = dict(signals)
        for key in self._means:
            source = key.partition("@")[0]
            if source in signals:
                samples[key] = signals[source]
        for key, value in samples.items():
            if (window := self._samples.get(key)) is None:
                window = self._samples[key] = deque()
            window.append((now, value))
            # A moving average, unlike an exponential filter, has wholly forgotten a step after a known time.
            length_s = self._filter_s.get(key, 0)
            while len(window) > 1 and now - window[0][0] >= length_s:
                window.popleft()

    def values(self, points: list[Point], now: float) -> Values:
        readers = self._readers
        return {point.key: readers[point.ioa](now) for point in points if not point.receipt_of}

    def _reader(self, point: Point) -> Reader:
        """Which rule gives a point its value is settled once, as every point is read after every sample."""
        signal = point.signal
        if point.echo_of:
            return partial(self._echo, point.echo_of, point.slot)
        if signal is None:
            return partial(self._input, point) if point.input else lambda _: point.constant
        if signal in OF_THE_DECISION:
            return partial(self._of_the_decision, signal, point.slot)
        if signal is Signal.EQUIPMENT_FAULT:
            return lambda _: float(self.equipment_fault)
        if signal is Signal.POWER_FACTOR:
            return self._power_factor
        if signal in _POSITIONS:
            return partial(self._position, _POSITIONS[signal], "")
        if signal in _RANGE_SIGNS:
            return partial(self._most_kvar, _RANGE_SIGNS[signal])
        if point.key == Signal.RATING_IN_SERVICE:
            return self._rating_within_the_standing_limits
        if point.key == Signal.GROSS_POWER and self._station.profile.follows_set_point and self._station.storage_kw:
            return self._gross_with_the_storage
        measured: Reader = (lambda _: 0) if point.slot in self._absent else partial(self._signal, point.key)
        if period_s := point.mean:
            return lambda now: measured(now) if self._covers(point.key, period_s) else None
        return measured

    def _echo(self, control: Control, slot: str, _: float) -> float | None:
        return self.decision.setting(control, slot) if self.decision else None

    def _of_the_decision(self, signal: Signal, slot: str, now: float) -> float | None:
        return self.decision.signal(signal, slot, lambda key: self._signal(key, now)) if self.decision else None

    def _rating_within_the_standing_limits(self, now: float) -> float | None:
        kw = self._signal(Signal.RATING_IN_SERVICE, now)
        return None if kw is None or self.decision is None else min(kw, self.decision.standing_limit_kw)

    def _covers(self, key: str, period_s: float) -> bool:
        """The mean of a few readings after a start or an outage is not that of the period."""
        steps_s = (later - earlier for (earlier, _), (later, _) in pairwise(self._samples.get(key, ())))
        covered_s = sum(step_s for step_s in steps_s if step_s <= self._stale_after_s)
        return covered_s + self._stale_after_s >= _ENOUGH_FOR_A_MEAN * period_s

    def _gross_with_the_storage(self, now: float) -> float | None:
        """Storage that meets set-points is one of the plant's units."""
        made_kw = self._signal(Signal.GROSS_POWER, now)
        given_kw = self._signal(f"{Signal.ACTIVE_POWER}:{Technology.STORAGE}", now)
        return None if made_kw is None or given_kw is None else made_kw + given_kw

    def _most_kvar(self, sign: int, now: float) -> float | None:
        """What the units can give that way, within the range that applies at the present P."""
        declared, able_kvar = self._station.reactive, self._signal(Signal.REACTIVE_RANGE, now)
        if able_kvar is None or self.decision is None:
            return None
        base_kw = self.decision.base_kw
        declared_kvar = declared.most_percent(absorbing=sign < 0) * base_kw / 100
        if declared.range_of_p:
            if (p_kw := self._signal(Signal.ACTIVE_POWER, now)) is None:
                return None
            declared_kvar *= _along(declared.range_of_p, 100 * p_kw / base_kw) / 100
        return sign * round(min(able_kvar, declared_kvar), 1)

    def _signal(self, key: str, now: float) -> float | None:
        window = self._samples.get(key)
        if not window or now - window[-1][0] > self._stale_after_s:
            return None
        if (
            CHARGE_IS_PARTIAL in self._samples
            and key == Signal.STATE_OF_CHARGE
            and self._signal(CHARGE_IS_PARTIAL, now)
        ):
            return None
        return round(sum(map(_VALUE, window)) / len(window), 4)

    def _input(self, point: Point, now: float) -> float | None:
        """A single point is on if any contact of its group is."""
        highest_count = point.counts[1]
        if highest_count > 3:  # A measurement
            return self._signal(point.key, now)
        if highest_count == 3:  # A double point
            return self._position(point.input, "input:", now)
        group = [self._signal(f"input:{name}", now) for name in self._wired if input_of(name, [point.input])]
        if any(group):
            return 1
        return None if not group or None in group else 0

    def _power_factor(self, now: float) -> float | None:
        p, q = self._signal(Signal.ACTIVE_POWER, now), self._signal(Signal.REACTIVE_POWER, now)
        if p is None or q is None:
            return None
        apparent = math.hypot(p, q)
        if apparent < _NO_FLOW * self._station.plant.max_power_kw:
            return 1.0
        return round(math.copysign(abs(p) / apparent, q), 5)

    def _position(self, switch: str, prefix: str, now: float) -> float | None:
        """1 open, 2 closed; 0 or 3 when the contacts disagree. A single wired contact speaks for both."""
        is_open, is_closed = (self._signal(f"{prefix}{switch}_{side}", now) for side in ("open", "closed"))
        if is_closed is not None and f"{switch}_open" not in self._wired:
            is_open = not is_closed
        if is_open is not None and f"{switch}_closed" not in self._wired:
            is_closed = not is_open
        return None if is_open is None or is_closed is None else float(bool(is_open) + 2 * bool(is_closed))


def _absent_sources(station: Station) -> set[Technology]:
    """Those that the plant is known to make no power from. A CHP plant whose fuel nobody names could burn any."""
    named = {name for device in station.devices for name in (device.fuel, device.part)}
    absent = {each for each in Technology if each not in (*station.plant.technologies, *named, Technology.STORAGE)}
    fuel_is_unknown = Technology.CHP in station.plant.technologies and not named & _FUELS
    return absent - _FUELS if fuel_is_unknown else absent


def _along(curve: Pairs, x: float) -> float:
    """Level beyond its ends."""
    for (x0, y0), (x1, y1) in pairwise(curve):
        if x <= x1:
            return y0 + (y1 - y0) * max(0.0, x - x0) / (x1 - x0)
    return curve[-1][1]
