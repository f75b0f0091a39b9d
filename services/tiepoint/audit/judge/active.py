"""Holds each reading of active power against the limit that is due, and finds the stretches without a reading.

What is owed is a list of *duties*, each a level with the time from which it binds. A lower limit adds one. A higher
limit, or none, raises the existing ones to it, and leaves their times alone. A duty that comes from a set-point is
lifted by the frequency response of the last deadline, as far as the other limits of that time allow.
"""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tiepoint.audit.evidence.axis import Instant, PlacedRun, Span
from tiepoint.audit.evidence.columns import Floats
from tiepoint.audit.findings import Breach, Gap, name_of
from tiepoint.audit.judge.corridor import Band, Corridor
from tiepoint.audit.judge.in_force import InForce, Key
from tiepoint.audit.judge.noise import Noise
from tiepoint_proto.vocabulary import CONTRACTED_MAXIMUM, OUTSIDE, Claim, Control, Signal

_RESTS_WITHIN, _RESTS_FOR_S = 0.03, 5.0
"""A plant that stays this near under a limit, as a share of its maximum, is held by it and not by a passing cloud."""
_SPIKE_LASTS_S, _HELD_FOR_S = 2.5, 11.0
"""A slow meter shows one wild value until it is renewed."""


@dataclass
class _Duty:
    """P must be at most `claim.kw` from `due` on."""

    key: Key
    claim: Claim
    due: float
    rests_since: float = math.inf


@dataclass
class Excess:
    """A run of readings above a limit that was due."""

    claim: Claim
    clause: str
    part: str | None
    peak_kw: float
    is_a_spike: bool
    """It is brief, and the meter jumped there while the units' own readings did not."""
    units_agree: bool = False
    """Their own readings were above the limit too, or are not recorded."""

    def as_breach(self, span: "Span[Excess]") -> Breach:
        claim = self.claim
        return Breach(
            *span.times, claim.kw, round(self.peak_kw, 1), claim.party, self.clause, self.part, name_of(claim)
        )


class ActivePowerWatch:
    """For the whole plant at the meter, or for a `part` of it that has a limit of its own."""

    def __init__(self, in_force: InForce, tolerance_percent: float, since: Instant, part: str | None = None) -> None:
        self._in_force, self._tolerance_percent, self._part = in_force, tolerance_percent, part
        self.p_kw = in_force.station.plant.max_power_kw
        self.samples = 0
        self.excesses: list[Span[Excess]] = []
        self._excess: Span[Excess] | None = None
        self._duties: list[_Duty] = []
        self._coming: list[_Duty] = []
        self._binding: _Duty | None = None
        self._ceiling_kw = math.inf
        self._noise = Noise()
        self._responses, self._firm_limits = Corridor(), Corridor()
        self._responded_t = -math.inf
        self._units_kw: float | None = None
        self._before: tuple[float, float | None] = self.p_kw, None
        """The meter's and the units' readings before the last ones."""
        self._last_t, self._last_at = since
        self._silence_s = in_force.station.plant.stale_after_s
        self._is_curtailed = False
        self._was_curtailed_until = -math.inf
        self._gaps: list[Span[bool]] = []

    @property
    def tolerance_kw(self) -> float:
        return self._tolerance_percent * self._in_force.station.plant.max_power_kw / 100

    def begin(self) -> None:
        """What went before is outside the period."""
        self._excess, self.excesses, self._gaps, self.samples = None, [], [], 0

    def follow(self, t: float, due: float) -> None:
        """The limits may have changed. One that asks for more than before gets until `due`, and its ramp."""
        self._bind(t)
        claims = self._claims()
        self._duties = [self._relaxed(duty, claims) for duty in self._duties] if claims else []
        for key, claim in claims.items():
            own_due = due + self._in_force.ramp_s(key, self.p_kw, claim.kw)
            if not any(duty.claim.kw <= claim.kw and duty.due <= own_due for duty in self._duties):
                self._duties.append(_Duty(key, claim, own_due))
        self._silence_s = self._in_force.station.plant.stale_after_s
        self._bind(t)

    def ramp_changed(self, t: float, due: float) -> None:
        for duty in self._duties:
            if self._in_force.is_switched(duty.key) and duty.due > t:
                duty.due = due + self._in_force.ramp_s(duty.key, self.p_kw, duty.claim.kw)
        self._bind(t)

    def is_older(self, key: Key, t: float, due: float) -> None:
        """For a limit that is known to date from before the others."""
        if claim := self._claims().get(key):
            self._duties.append(_Duty(key, claim, due))
        self._bind(t)

    def read(self, t: float, at: datetime, p_kw: float, units_kw: float | None = None) -> None:
        """`units_kw` is what the generating units say that they make."""
        if self._coming:
            self._bring_forward(t, p_kw)
        if t - self._last_t > self._silence_s:
            self._gap_until(Instant(t, at))
        self._before = self.p_kw, self._units_kw
        self._last_t, self._last_at, self.p_kw, self._units_kw = t, at, p_kw, units_kw
        self._noise.add(t, p_kw)
        self.samples += 1
        if self._excess or p_kw > self._ceiling_kw:
            self._note_an_excess(Instant(t, at))

    def are_in_order(self, t: Floats, p_kw: Floats) -> NDArray[np.bool_]:
        """Which of these readings in a row would start nothing and end nothing. A missing one is NaN, and is not."""
        if self._coming or self._excess:
            return np.zeros(len(t), bool)
        return (p_kw <= self._ceiling_kw) & (np.diff(t, prepend=self._last_t) <= self._silence_s)

    def pass_over(self, run: PlacedRun) -> None:
        """In place of reading each of these, which are all in order."""
        p_kw, units_kw = run.samples.signal(Signal.ACTIVE_POWER), float(run.samples.signal(Signal.GROSS_POWER)[-1])
        (self._last_t, self._last_at), self.p_kw = run.end, float(p_kw[-1])
        self._units_kw = None if math.isnan(units_kw) else units_kw
        self._noise.add_all(run.t, p_kw)
        self.samples += len(p_kw)

    def respond(self, t: float, response_kw: float) -> None:
        """The frequency calls for this much more than a set-point, or with a minus sign for less."""
        until = t + self._in_force.station.deadline_s
        self._responses.allow(Band(response_kw, response_kw), t, until)
        self._firm_limits.allow(Band(0, self._in_force.firm_limit_kw), t, until)
        self._responded_t = t

    def is_under(self, limit_kw: float, since_t: float, key: Key | None = None) -> bool | None:
        """Whether the last reading is, for a limit that it has been under since `since_t`. None for a spike."""
        if key and (lift_kw := self._response_around(key).high) > 0:
            limit_kw = max(limit_kw, min(limit_kw + lift_kw, self._firm_limits.hull(self._last_t).high))
        ceiling_kw = limit_kw + self.tolerance_kw
        if self.p_kw <= ceiling_kw or self._noise.explains(ceiling_kw, since_t, self._accuracy_kw):
            return True
        return None if self._has_jumped_above(ceiling_kw) else False

    def gaps(self, start: Instant, end: Instant) -> list[Gap]:
        self._bind(end.t)
        if end.t - self._last_t > self._silence_s:
            self._gap_until(end)
        gaps = (Span(max(gap.start, start), gap.end, gap.value) for gap in self._gaps)
        return [Gap(*gap.times, gap.value) for gap in gaps if gap.end.t > gap.start.t and (gap.value or not self._part)]

    @property
    def _accuracy_kw(self) -> float:
        station = self._in_force.station
        return station.profile.accuracy_percent * station.plant.max_power_kw / 100

    def _response_around(self, key: Key) -> Band:
        """The least and the most within the last deadline. There is none around a limit that is no set-point."""
        is_recent = self._last_t - self._responded_t <= self._in_force.station.deadline_s
        return self._responses.hull(self._last_t) if is_recent and self._in_force.is_switched(key) else Band(0, 0)

    def _claims(self) -> dict[Key, Claim]:
        """Lowest first. Whoever put a limit straight into the plant can lift it there, before the record can know."""
        claims = {key: each for key, each in self._in_force.limits_of(self._part).items() if each.party != OUTSIDE}
        if self._part is None:
            claims |= self._in_force.limits_without_a_command
        return dict(sorted(claims.items(), key=lambda item: item[1].kw))

    @staticmethod
    def _relaxed(duty: _Duty, claims: dict[Key, Claim]) -> _Duty:
        """If its own claim is gone, it passes to the lowest that stands, and keeps its time."""
        own = claims.get(duty.key)
        if own is None or own.kw > duty.claim.kw:
            duty.key, lowest = next(iter(claims.items()))
            duty.claim = replace(lowest, kw=max(lowest.kw, duty.claim.kw))
        return duty

    def _bring_forward(self, t: float, p_kw: float) -> None:
        """Once the plant has come to rest at a limit, the rest of the deadline is no licence to exceed it."""
        near_kw = _RESTS_WITHIN * self._in_force.station.plant.max_power_kw
        for duty in self._coming:
            rests = duty.claim.kw - near_kw <= p_kw <= duty.claim.kw + self.tolerance_kw
            rests = rests and self._response_around(duty.key).low >= -self.tolerance_kw
            duty.rests_since = min(duty.rests_since, t) if rests else math.inf
            if t - duty.rests_since >= _RESTS_FOR_S:
                duty.due = t
        if any(duty.due <= t for duty in self._coming):
            self._bind(t)

    def _bind(self, t: float) -> None:
        """A duty is dropped once a lower one binds: whatever relaxes that one then leaves it no higher."""
        due = [duty for duty in self._duties if duty.due <= t]
        self._binding = binding = min(due, key=lambda duty: (duty.claim.kw, duty.due), default=None)
        self._coming = [duty for duty in self._duties if duty.due > t and not (binding and _covers(binding, duty))]
        self._duties = [*([binding] if binding else []), *self._coming]
        self._ceiling_kw = binding.claim.kw + self.tolerance_kw if binding else math.inf
        self._was_curtailed_until = t if self._is_curtailed else self._was_curtailed_until
        self._is_curtailed = binding is not None and self._curtails(binding.claim)

    def _curtails(self, claim: Claim) -> bool:
        """The contracted maximum never does, not even in the instant at which new settings raise it."""
        return claim.kw < self._in_force.station.plant.max_power_kw and name_of(claim) != CONTRACTED_MAXIMUM

    def _note_an_excess(self, now: Instant) -> None:
        binding, p_kw = self._binding, self.p_kw
        is_above = binding is not None and not self.is_under(binding.claim.kw, binding.due, binding.key)
        if self._excess:
            self._excess.end = now
            if binding and is_above and self._excess.value.claim.kw == binding.claim.kw:
                self._excess.value.is_a_spike &= self._may_still_be_a_spike(now.t - self._excess.start.t)
            else:
                self._excess = None
        if not (binding and is_above):
            return
        if not self._excess:
            is_a_spike = self._has_jumped_above(self._ceiling_kw)
            excess = Excess(binding.claim, self._clause_against(binding.claim), self._part, p_kw, is_a_spike)
            self._excess = Span(now, now, excess)
            self.excesses.append(self._excess)
        self._excess.value.peak_kw = max(self._excess.value.peak_kw, p_kw)
        self._excess.value.units_agree = self._units_kw is None or self._units_kw > self._ceiling_kw

    def _may_still_be_a_spike(self, lasted_s: float) -> bool:
        p_before_kw, units_before_kw = self._before
        have_units_risen = (self._units_kw or 0) - (units_before_kw or 0) > self.tolerance_kw
        return not have_units_risen and lasted_s <= (_HELD_FOR_S if self.p_kw == p_before_kw else _SPIKE_LASTS_S)

    def _has_jumped_above(self, ceiling_kw: float) -> bool:
        """From under it, and with less than half of the jump in the units' own readings."""
        p_before_kw, units_before_kw = self._before
        if self._units_kw is None or units_before_kw is None or p_before_kw > ceiling_kw:
            return False
        return self._units_kw - units_before_kw < (self.p_kw - p_before_kw) / 2

    def _clause_against(self, claim: Claim) -> str:
        clauses = self._in_force.station.profile.clauses
        if name_of(claim) == CONTRACTED_MAXIMUM:
            # Settings that an earlier release recorded have no such clause.
            return clauses.get("max_power") or clauses["breach"]
        return clauses["full_cut" if claim.control is Control.FULL_CUT else "breach"]

    def _gap_until(self, end: Instant) -> None:
        under_limit = self._is_curtailed or self._was_curtailed_until > self._last_t + self._silence_s
        self._gaps.append(Span(Instant(self._last_t, self._last_at), end, under_limit))
        self._excess = None


def _covers(binding: _Duty, later: _Duty) -> bool:
    return binding.claim.kw <= later.claim.kw
