"""Whether each service was delivered, on averages of 10 s. It shares no code with the regulator."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

from tiepoint.audit.findings import Delivery, name_of
from tiepoint.audit.judge.in_force import InForce
from tiepoint.audit.judge.reactive import kvar_due
from tiepoint_proto.market import BALANCING, SMOOTHING, Asset, Duties, Service
from tiepoint_proto.station import Services
from tiepoint_proto.vocabulary import CONTRACTED_MAXIMUM, LINE_VOLTAGES, Command, Function, Signal

_WINDOW_S, _FCR_WITHIN_S, _AFRR_WITHIN_S = 10.0, 30.0, 300.0
_FFR_FROM_S, _FFR_TO_S, _FFR_RECOVERY_S, _FFR_RESTS_S = 2.0, 10.0, 15.0, 60.0
_AT_THE_MAXIMUM = 0.98
_OF_THE_RESERVE, _OF_THE_RATING, _OF_THE_MAXIMUM_IN_Q = 0.1, 0.02, 0.05
_READINGS_APART_S = 5.0

Reading = Mapping[Any, float]


class _Band:
    """The lowest and the highest that was due within the time that a response may take."""

    def __init__(self, within_s: float) -> None:
        self._within_s, self._due = within_s, deque[tuple[float, float]]()

    def add(self, t: float, kw: float) -> tuple[float, float]:
        self._due.append((t, kw))
        while len(self._due) > 1 and self._due[1][0] <= t - self._within_s:
            self._due.popleft()
        return min(kw for _, kw in self._due), max(kw for _, kw in self._due)


class _AssetWatch:
    """Works out what one asset owed to the market at each reading."""

    def __init__(self, asset: Asset, in_force: InForce, t: float) -> None:
        self._asset, self._in_force = asset, in_force
        self._fast, self._slow = _Band(_FCR_WITHIN_S), _Band(_AFRR_WITHIN_S)
        self._slow.add(t, 0)
        self._since, self._triggered_at, self._armed = t, -math.inf, True
        self._meter: deque[tuple[float, float]] = deque()

    def misses(self, t: float, duties: Duties, reading: Reading) -> dict[Service, float]:
        """By how many tolerances each service is off, where the reading tells."""
        station, given_kw = self._in_force.station, reading.get(f"given:{self._asset}")
        settings, found = station.services or Services(), self._at_the_meter(t, duties, reading)
        rated_kw = sum(each.rated_kw or 0 for each in station.devices_of(self._asset)) or station.plant.max_power_kw
        hz, base_kw = duties.simulated_hz or reading.get(Signal.FREQUENCY), self._base_kw(duties, reading)
        if duties.kw(*SMOOTHING) or given_kw is None or base_kw is None:
            return found
        if hz is None and duties.kw(Service.FCR_UP, Service.FCR_DOWN, Service.FFR):
            return found
        nominal_hz = station.plant.nominal_frequency_hz
        reference_hz = reading.get("fcr_reference", nominal_hz) if self._asset is Asset.STORAGE else nominal_hz
        off_hz, (full_up, under, over, full_down) = (hz or reference_hz) - reference_hz, settings.fcr_curve_hz
        up, down = (max(0, min((off_hz - a) / (b - a), 1)) for a, b in ((under, full_up), (over, full_down)))
        if t - self._since < _READINGS_APART_S:
            self._fast.add(t, given_kw)  # It has to get there from where it was.
        fast = self._fast.add(t, base_kw + up * duties.fcr_up - down * duties.fcr_down)
        slow = self._slow.add(t, max(-duties.afrr_down, min(duties.activation, duties.afrr_up)))
        low_kw, high_kw = fast[0] + slow[0], math.inf if self._asset is Asset.LOADS else fast[1] + slow[1]
        tolerance_kw = max(_OF_THE_RESERVE * max(map(duties.kw, BALANCING)), _OF_THE_RATING * rated_kw)
        since_s = self._since_the_trigger(t, bool(duties.ffr and hz and hz < nominal_hz - settings.ffr_under_by_hz))
        if since_s < settings.ffr_for + _FFR_RECOVERY_S:
            low_kw += duties.ffr * (1 if _FFR_FROM_S <= since_s <= _FFR_TO_S else -1 if since_s > _FFR_TO_S else 0)
            high_kw += duties.ffr
        miss = max(low_kw - given_kw, given_kw - high_kw, 0) / tolerance_kw
        return found | dict.fromkeys((Service.ENERGY, *BALANCING), miss)

    def _base_kw(self, duties: Duties, reading: Reading) -> float | None:
        if self._asset is not Asset.GENERATION:
            return duties.energy or 0
        if (available_kw := reading.get(Signal.AVAILABLE_POWER)) is None:
            return None
        stored_kw = sum(
            e.duties.kw(Service.ENERGY) for e in self._in_force.services if e.duties and e.slot == Asset.STORAGE
        )
        limits_kw = [claim.kw - min(stored_kw, 0) for claim in self._in_force.limits.values()]
        most_kw = min(available_kw, *limits_kw, math.inf if duties.energy is None else duties.energy)
        return most_kw - duties.kw(Service.FCR_UP, Service.AFRR_UP)

    def _since_the_trigger(self, t: float, low: bool) -> float:
        if low and self._armed:
            self._triggered_at, self._armed = t, False
        self._armed |= not low and t - self._triggered_at > _FFR_RESTS_S
        return t - self._triggered_at

    def _at_the_meter(self, t: float, duties: Duties, reading: Reading) -> dict[Service, float]:
        station, p_kw = self._in_force.station, reading.get(Signal.ACTIVE_POWER)
        settings, max_kw = station.services or Services(), station.plant.max_power_kw
        if p_kw is None:
            return {}
        self._meter.append((t, p_kw))
        while t - self._meter[0][0] > _WINDOW_S:
            self._meter.popleft()
        (then, before_kw), tolerance_kw = self._meter[0], _OF_THE_RATING * max_kw
        found = {
            Service.RAMP_RATE: max(0.0, abs(p_kw - before_kw) - settings.ramp_kw_s * (t - then)) / tolerance_kw,
            Service.PEAK_SHAVING: max(0.0, p_kw - (settings.peak_kw or math.inf)) / tolerance_kw,
        }
        volts, reactive = [reading[each] for each in LINE_VOLTAGES if each in reading], self._in_force.reactive
        if duties.voltage and volts and Signal.REACTIVE_POWER in reading:
            on_curve = reactive and reactive.function is Function.Q_OF_U
            due = kvar_due(station, reactive, reading, self._in_force.base_kw) if reactive and on_curve else None
            off_kvar = math.inf if due is None else abs(reading[Signal.REACTIVE_POWER] - due)
            found[Service.VOLTAGE] = off_kvar / (_OF_THE_MAXIMUM_IN_Q * max_kw)
        return found


class DeliveryWatch:
    """Holds each asset's readings against the services that it had sold."""

    def __init__(self, in_force: InForce) -> None:
        self._in_force = in_force
        self._watches: dict[str, _AssetWatch] = {}
        self._found: dict[tuple[str, str, Service], Delivery] = {}
        self._window: dict[tuple[str, str, Service], list[tuple[float, float | None, bool]]] = {}
        """Each reading's seconds, its miss, and whether someone else stood in the way."""
        self._standing: list[Command] = []
        self._t = self._opened = -math.inf

    def begin(self, t: float) -> None:
        """What came before is not the period's."""
        self._found, self._window, self._t, self._opened = {}, {}, t, t

    def read(self, t: float, reading: Reading) -> None:
        """An empty reading only lets the time pass, as it must before the in_force changes."""
        seconds = t - self._t
        if seconds <= (0 if reading else _READINGS_APART_S):
            return
        self._t = t
        for command in self._standing:
            assert command.duties
            duties, watch = command.duties, self._watches[command.slot]
            misses = watch.misses(t, duties, reading) if reading else {}
            for service in filter(duties.kw, Service):
                key = command.party, command.slot, service
                self._found.setdefault(key, Delivery(*key)).simulated |= duties.simulated_hz is not None
                miss = misses.get(service) if seconds <= _READINGS_APART_S else None
                overruled = self._is_overruled(command.party, service, reading)
                self._window.setdefault(key, []).append((seconds, miss, overruled))
        if t - self._opened >= _WINDOW_S:
            self._close(t)

    def follow(self, t: float) -> None:
        self.read(t, {})
        self._t, self._standing = self._t if self._standing else t, self._in_force.services
        self._watches = {
            each.slot: self._watches.get(each.slot) or _AssetWatch(Asset(each.slot), self._in_force, t)
            for each in self._standing
        }

    def findings(self, t: float) -> list[Delivery]:
        self.read(t, {})
        self._close(t)
        return list(self._found.values())

    def _is_overruled(self, party: str, service: Service, reading: Reading) -> bool:
        if service is Service.VOLTAGE:
            return bool((reactive := self._in_force.reactive) and reactive.set_by != party)
        others = [claim for claim in self._in_force.limits.values() if claim.party != party]
        if [name_of(claim) for claim in others] == [CONTRACTED_MAXIMUM]:
            # It always stands, so it is an excuse only while the plant is at it.
            return reading.get(Signal.ACTIVE_POWER, 0) >= _AT_THE_MAXIMUM * others[0].kw
        return bool(others)

    def _close(self, t: float) -> None:
        for key, readings in self._window.items():
            found, told = self._found[key], [(s, miss) for s, miss, _ in readings if miss is not None]
            all_s, told_s = sum(s for s, _, _ in readings), sum(s for s, _ in told)
            found.scheduled_s = round(found.scheduled_s + all_s, 1)
            if told_s < all_s / 2:
                found.unproven_s = round(found.unproven_s + all_s, 1)
            elif sum(s * min(miss, 1e6) for s, miss in told) <= told_s:
                found.delivered_s = round(found.delivered_s + all_s, 1)
            elif any(overruled for *_, overruled in readings):
                found.overruled_s = round(found.overruled_s + all_s, 1)
        self._window, self._opened = {}, t
