"""Holds each reading of reactive power against the function in force, or against a full cut."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import numpy as np

from tiepoint.audit.evidence.axis import Instant
from tiepoint.audit.evidence.runs import Run
from tiepoint.audit.judge.corridor import ANYTHING, Band, BandWatch, Corridor, Outside, hull_of
from tiepoint.audit.judge.in_force import InForce, Values
from tiepoint.audit.judge.screening import Picked, has_its_q
from tiepoint_proto.events import DeviceChanged
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Function, Reactive, Signal

# Shares of the plant's maximum
_TRANSFORMER = 0.05
"""What may be lost between inverters that give all they can, and the meter."""
_CABLES = 0.10
"""What the plant's cables may inject by themselves, while the inverters give nothing."""
_TRANSFORMER_AT_FULL_POWER = 0.08
"""It grows with the square of P, so a change of P disturbs Q."""


class Demand(NamedTuple):
    """On reactive power. A full cut has no function."""

    function: Reactive | None
    set_by: str


class ReactivePowerWatch(BandWatch):
    """At the meter."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        super().__init__(in_force, "reactive power was owed, and there is no reading that could show it")
        self._tolerance_percent = tolerance_percent
        self.demand: Demand | None = None
        self._replaced: deque[tuple[float, Demand]] = deque()
        """Earlier demands, each with the deadline of the one that took its place."""
        self._powers = Corridor()
        self._ranges_kvar = deque([math.inf], maxlen=3)
        """What the units could give, by the last samples in which all of them answered."""
        self._troubled: set[str] = set()

    def follow(self, now: Instant, counted_from: float) -> None:
        """The demand may have changed. The one before stays allowed until the new one is due."""
        in_force, before = self._in_force, self.demand
        cutter = next((claim.party for claim in in_force.limits.values() if claim.control is Control.FULL_CUT), None)
        function = in_force.reactive
        if cutter:
            self.demand = Demand(None, cutter)
        else:
            self.demand = Demand(function, function.set_by) if function else None
        due = counted_from + self.deadline_s
        self._owe(now, due, is_owed=self.demand is not None)
        if before and self.demand and before != self.demand:
            self._replaced.append((due, before))

    @property
    def deadline_s(self) -> float:
        station, is_a_cut = self._in_force.station, self.demand and not self.demand.function
        return station.deadline_s if is_a_cut else station.profile.reactive_deadline

    def hear(self, change: DeviceChanged) -> None:
        if not change.problem:
            self._troubled.discard(change.device)
            return
        self._troubled.add(change.device)
        # The sample of that cycle came first, and may already have left the unit out.
        self._ranges_kvar.append(max(self._ranges_kvar))

    def read(self, now: Instant, values: Values, *, is_disconnected: bool) -> None:
        assert self.demand
        station, until = self._in_force.station, now.t + self.deadline_s
        self._note_the_range(values)
        if is_disconnected:
            self._corridor.allow(ANYTHING, now.t, until)
            self._silences.read(now, station.plant.stale_after_s)
            return
        band, p_kw = self.band(self.demand, values), values.get(Signal.ACTIVE_POWER)
        if band is None or p_kw is None or (q_kvar := values.get(Signal.REACTIVE_POWER)) is None:
            return
        self._silences.read(now, station.plant.stale_after_s)
        self._corridor.allow(band, now.t, until)
        self._powers.allow(Band(p_kw, p_kw), now.t, until)
        while self._replaced and self._replaced[0][0] < now.t:
            self._replaced.popleft()
        if band.miss(q_kvar) and (allowed := self._allowed(now.t, values)).miss(q_kvar):
            clause = station.profile.clauses["reactive" if self.demand.function else "full_cut"]
            about = Outside("reactive_power", self.demand.set_by, clause)
            self._runs.outside(now, allowed, q_kvar, about, station.plant.poll_every)
        else:
            self._runs.inside()

    def are_in_order(self, run: Run) -> Picked:
        station, function = self._in_force.station, self.demand and self.demand.function
        if not function:
            return np.zeros(len(run), bool)
        tolerance_kvar = self._tolerance_percent * station.plant.max_power_kw / 100
        return has_its_q(run, station, function, self._in_force.base_kw, tolerance_kvar)

    def band(self, demand: Demand, values: Values) -> Band | None:
        """What meets a demand at this reading. None where the reading lacks what it depends on."""
        station, p_kw = self._in_force.station, values.get(Signal.ACTIVE_POWER)
        max_kw = station.plant.max_power_kw
        tolerance_kvar = self._tolerance_percent * max_kw / 100
        if demand.function is None:
            return Band(-_TRANSFORMER * max_kw, _CABLES * max_kw).widened(tolerance_kvar)
        if p_kw is not None and p_kw < 0 and (cos_phi := station.reactive.import_cos_phi):
            return self._while_importing(cos_phi, p_kw).widened(tolerance_kvar)
        due = kvar_due(station, demand.function, values, self._in_force.base_kw)
        if due is None:
            return None
        # A set-point beyond what the plant can do is to be clamped, not failed.
        least = min(abs(due), self._ranges_kvar[-1] - _TRANSFORMER * max_kw)
        most = max(abs(due), -least)
        return (Band(least, most) if due >= 0 else Band(-most, -least)).widened(tolerance_kvar)

    def _while_importing(self, cos_phi: float, p_kw: float) -> Band:
        """From inductive to unity, if the units have the range for it."""
        most_kvar = -p_kw * math.sqrt(1 - cos_phi**2) / cos_phi
        range_kvar = self._ranges_kvar[-1] - _TRANSFORMER * self._in_force.station.plant.max_power_kw
        return Band(-most_kvar, 0) if range_kvar >= most_kvar else ANYTHING

    def _allowed(self, t: float, values: Values) -> Band:
        bands = [self._corridor.hull(t), *(self.band(each, values) or ANYTHING for _, each in self._replaced)]
        lowest_kw, highest_kw = (max(0.0, kw) for kw in self._powers.hull(t))
        max_kw = self._in_force.station.plant.max_power_kw
        disturbed_kvar = _TRANSFORMER_AT_FULL_POWER * (highest_kw**2 - lowest_kw**2) / max_kw
        return hull_of(bands).widened(disturbed_kvar)

    def _note_the_range(self, values: Values) -> None:
        """A unit that sleeps gives no Q, and is excused. One that cannot be reached is not."""
        if (range_kvar := values.get(Signal.REACTIVE_RANGE)) is None:
            return
        units = {each.id for each in self._in_force.station.devices if each.produces or each.is_battery}
        unknown_trouble = values.get(Signal.DEVICE_UNREACHABLE) and not self._troubled
        if not (unknown_trouble or units & self._troubled):
            self._ranges_kvar.append(range_kvar)


def kvar_due(station: Station, reactive: Reactive, values: Values, base_kw: float) -> float | None:
    """The Q that a function calls for, within the station's declared range. None without a reading that it needs."""
    declared, p_kw = station.reactive, values.get(Signal.ACTIVE_POWER)
    if p_kw is None:
        return None
    if reactive.function is Function.Q:
        q_kvar = reactive.value or 0
    elif reactive.function in (Function.COS_PHI, Function.COS_PHI_OF_P):
        signed = _cos_phi(station, reactive, 100 * p_kw / base_kw)
        cos_phi = min(1.0, max(abs(signed), declared.min_cos_phi))
        q_kvar = math.copysign(max(p_kw, 0) * math.sqrt(1 - cos_phi**2) / cos_phi, signed)
    elif (u_percent := _voltage_percent(station, reactive, values)) is None:
        return None
    elif reactive.function is Function.VOLTAGE:
        short_percent = station.voltage_set_point_percent(reactive.value or 0) - u_percent
        q_kvar = short_percent / declared.voltage_slope_percent * declared.max_percent * base_kw / 100
    else:
        q_kvar = along(reactive.curve or declared.q_of_u, u_percent) * base_kw / 100
    most_kvar = declared.most_percent(absorbing=q_kvar < 0) * base_kw / 100
    if declared.range_of_p:
        most_kvar *= along(declared.range_of_p, 100 * p_kw / base_kw) / 100
    return math.copysign(min(abs(q_kvar), most_kvar), q_kvar)


def _voltage_percent(station: Station, reactive: Reactive, values: Values) -> float | None:
    """Of the nominal voltage. A set-point refers to the reference level, where that is read."""
    if reactive.function is Function.VOLTAGE and (reference_kv := values.get(Signal.REFERENCE_VOLTAGE)):
        return 100 * reference_kv / station.reference_voltage_kv
    volts = [u_kv for signal in LINE_VOLTAGES if (u_kv := values.get(signal))]
    return 100 * fmean(volts) / station.plant.nominal_voltage_kv if volts else None


def _cos_phi(station: Station, reactive: Reactive, p_percent: float) -> float:
    """The way from +0.95 to -0.95 leads through unity, so a curve is followed by its distance from unity."""
    if reactive.function is Function.COS_PHI:
        return reactive.value or 0
    curve = reactive.curve or station.reactive.cos_phi_of_p
    distances = [(percent, math.copysign(1 - abs(cos_phi), cos_phi)) for percent, cos_phi in curve]
    distance = along(distances, p_percent)
    return math.copysign(1 - abs(distance), distance)


def along(curve: Sequence[tuple[float, float]], x: float) -> float:
    """Level beyond its ends."""
    for (x0, y0), (x1, y1) in pairwise(curve):
        if x <= x1:
            return y0 + (y1 - y0) * max(0.0, x - x0) / (x1 - x0)
    return curve[-1][1]
