"""Watches the meter for injection above a limit that had come due, and for stretches in which it said nothing."""

import math
from dataclasses import dataclass
from datetime import datetime

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.findings import Breach, Gap, name_of
from tiepoint.audit.judge.in_force import Book, Key
from tiepoint_proto.vocabulary import CONTRACTED_MAXIMUM, OUTSIDE, Claim, Control


@dataclass
class _Duty:
    claim: Claim
    due: float


@dataclass
class _Excess:
    claim: Claim
    peak_kw: float


class MeterWatch:
    def __init__(self, book: Book, tolerance_percent: float, since: Instant, part: str | None = None) -> None:
        self._book, self._tolerance_percent, self._part = book, tolerance_percent, part
        self.p_kw = book.station.plant.max_power_kw
        self._duties: dict[Key, list[_Duty]] = {}
        self._binding: Claim | None = None
        self._ceiling_kw = self._next_due = math.inf
        self._last_t, self._last_at = since
        self._silence_s = book.station.plant.stale_after_s
        self._bound = False
        self._was_bound_until = -math.inf
        self._excess: Span[_Excess] | None = None
        self._excesses: list[Span[_Excess]] = []
        self._gaps: list[Span[bool]] = []
        self.samples = 0

    @property
    def tolerance_kw(self) -> float:
        return self._tolerance_percent * self._book.station.plant.max_power_kw / 100

    def follow_the_book(self, t: float, due: float) -> None:
        """A new limit gets until `due`. What was owed before stays owed as far as the new one still asks for it."""
        self._bind(t)
        # Whoever put a limit straight into the plant can lift it there too, before the record can know.
        limits = {key: claim for key, claim in self._book.limits_of(self._part).items() if claim.party != OUTSIDE}
        if self._part is None:
            limits |= self._book.limits_of_the_settings
        self._duties = {key: self._duties.get(key, []) for key in limits}
        for key, claim in limits.items():
            duties = self._duties[key]
            for duty in duties:
                duty.claim = claim if claim.kw > duty.claim.kw else duty.claim
            if not duties or claim.kw < duties[-1].claim.kw:
                duties.append(_Duty(claim, due + self._book.ramp_s(key, self.p_kw, claim.kw)))
        self._silence_s = self._book.station.plant.stale_after_s
        self._bind(t)

    def ramp_changed(self, t: float, due: float) -> None:
        for key in filter(self._book.is_switched, self._duties):
            for duty in self._duties[key]:
                duty.due = due + self._book.ramp_s(key, self.p_kw, duty.claim.kw) if duty.due > t else duty.due
        self._bind(t)

    def is_older(self, key: Key, t: float, due: float) -> None:
        """For a limit that is known to date from before the others."""
        for duty in self._duties.get(key, ()):
            duty.due = min(duty.due, due)
        self._bind(t)

    def settled(self, key: Key, kw: float, t: float) -> None:
        """Once the plant has come to rest under a limit, the rest of the deadline is no licence to exceed it."""
        for duty in self._duties.get(key, ()):
            if duty.claim.kw >= kw:
                duty.due = min(duty.due, t)
        self._bind(t)

    def read(self, t: float, at: datetime, p_kw: float) -> None:
        if t >= self._next_due:
            self._bind(t)
        if t - self._last_t > self._silence_s:
            self._gap_until(Instant(t, at))
        self._last_t, self._last_at, self.p_kw = t, at, p_kw
        self.samples += 1
        if self._excess:
            self._excess.end = Instant(t, at)
            if p_kw <= self._ceiling_kw or self._excess.value.claim != self._binding:
                self._excess = None
        if p_kw > self._ceiling_kw and self._binding:
            if not self._excess:
                self._excess = Span(Instant(t, at), Instant(t, at), _Excess(self._binding, p_kw))
                self._excesses.append(self._excess)
            self._excess.value.peak_kw = max(self._excess.value.peak_kw, p_kw)

    def begin(self) -> None:
        """What went before is outside the period."""
        self._excess, self._excesses, self._gaps, self.samples = None, [], [], 0

    def findings(self, start: Instant, end: Instant) -> tuple[list[Breach], list[Gap]]:
        self._bind(end.t)
        if end.t - self._last_t > self._silence_s:
            self._gap_until(end)
        breaches = []
        for span in self._excesses:
            claim, peak_kw = span.value.claim, round(span.value.peak_kw, 1)
            clause = self._clause_against(claim)
            breaches.append(Breach(*span.times, claim.kw, peak_kw, claim.party, clause, self._part, name_of(claim)))
        gaps = (Span(max(gap.start, start), gap.end, gap.value) for gap in self._gaps)
        return breaches, [
            Gap(*gap.times, gap.value) for gap in gaps if gap.end.t > gap.start.t and (gap.value or not self._part)
        ]

    def _clause_against(self, claim: Claim) -> str:
        clauses = self._book.station.profile.clauses
        if name_of(claim) == CONTRACTED_MAXIMUM:
            # Settings that an earlier release recorded have no such clause.
            return clauses.get("max_power") or clauses["breach"]
        return clauses["full_cut" if claim.control is Control.FULL_CUT else "breach"]

    def _gap_until(self, end: Instant) -> None:
        under_limit = self._bound or self._was_bound_until > self._last_t + self._silence_s
        self._gaps.append(Span(Instant(self._last_t, self._last_at), end, under_limit))
        self._excess = None

    def _bind(self, t: float) -> None:
        for duties in self._duties.values():
            while len(duties) > 1 and duties[1].due <= t:
                del duties[0]
        every = [duty for duties in self._duties.values() for duty in duties]
        self._next_due = min((duty.due for duty in every if duty.due > t), default=math.inf)
        self._binding = min((duty.claim for duty in every if duty.due <= t), key=lambda claim: claim.kw, default=None)
        self._ceiling_kw = self._binding.kw + self.tolerance_kw if self._binding else math.inf
        self._was_bound_until = t if self._bound else self._was_bound_until
        self._bound = self._binding is not None and self._curtails(self._binding)

    def _curtails(self, claim: Claim) -> bool:
        """The contracted maximum never does, not even in the instant at which new settings raise it."""
        return claim.kw < self._book.station.plant.max_power_kw and name_of(claim) != CONTRACTED_MAXIMUM
