"""Works out what the plant owed at every instant, and holds every reading against that.

Theory of operation
-------------------
The obvious way is to take each command, and to look whether the plant reached it in time. That is easily fooled: two
limits that take turns never come due, and a Q that was reached once is never looked at again. So the judge starts from
the other end.

1. **What is in force** (`in_force`, `timetable`) is a fold over the confirmed commands and the settings. It is worked
   out anew, without the arbiter's code, and each of the arbiter's decisions is compared with it.
2. **What is owed** follows from that, and from the *deadline*, which is the time that the grid code gives a plant to
   comply: *a reading may be anything that was allowed at some moment within the last deadline*. It does not matter who
   demanded it, or by which point. A demand that is handed over or nudged therefore keeps its first deadline for as much
   as stayed the same.

       in force   ────────┐ 500 kW by kW │ 500 kW by percent │ 400 kW
                          └──────────────┴───────────────────┴────────────────
       owed       ─────────────────────┐ 500 kW                           │ 400 kW
                          |─ deadline ─|                     |─ deadline ─|

   A limit binds earlier once the plant has rested at it for 5 s, and later if a ramp was commanded. The tolerance and
   the meter's noise are allowed for, and Q or the frequency response must be outside for 5 s to count.
3. **Each quantity has a watch** that holds every reading against what is owed: `active`, `reactive`, `frequency`,
   `breaker`, `shedding`, and for set-points `dispatch` and `storage`.
   A watch finds that the plant complied, that it did not, or that the record does not tell. A value that is
   missing is never taken for zero, and readings that contradict each other prove nothing either way. A limit on a
   *part* of the plant, such as one energy source, has a watch of its own. Two more stand aside: `link` is fed by
   `audit.examine` and can fail a station, and `delivery` reports on market services but never sways the verdict.
4. **A command's outcome** (`outcome`) is a view of this at its deadline, with the stages that led there (`stages`).
5. **What rests on bad evidence is withdrawn** at the end. A finding against the plant becomes a doubt if the record
   was lost at the time, or if the meter was distrusted then or within 3 minutes. In the second case an excess still
   stands unless the units' own readings contradict it. `verdict` then gives one word.

The record is read once, in order, from a *lead-in* before the period, which only sets the state. No reading is kept for
longer than a deadline. Readings that are plainly in order, while nothing else is under way, are *uneventful*: they are
only counted, many at a time. No finding is ever made that way, so each rule is written once, for a single reading.
"""

from collections.abc import Collection
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tiepoint.audit.evidence.axis import Axis, Instant, PlacedRun, Span, Spans, is_within
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.runs import leading
from tiepoint.audit.findings import Breach, CommandFinding, Deviation, Distrust, Divergence, Doubt, Gap
from tiepoint.audit.judge.active import ActivePowerWatch
from tiepoint.audit.judge.breaker import BreakerWatch
from tiepoint.audit.judge.delivery import DeliveryWatch
from tiepoint.audit.judge.dispatch import DispatchWatch
from tiepoint.audit.judge.distrust import DistrustWatch
from tiepoint.audit.judge.frequency import FrequencyWatch
from tiepoint.audit.judge.in_force import InForce, Values, kw_in
from tiepoint.audit.judge.outcomes import Outcomes
from tiepoint.audit.judge.reactive import ReactivePowerWatch
from tiepoint.audit.judge.shedding import SheddingWatch
from tiepoint.audit.judge.storage import StorageWatch
from tiepoint.audit.judge.timetable import Timetable
from tiepoint_proto import events
from tiepoint_proto.events import ARBITER_INPUTS, Envelope, Sampled
from tiepoint_proto.standing_limits import contracted_maximum
from tiepoint_proto.vocabulary import OPERATOR, Claim, Control, Signal, Target
from tiepoint_proto.wording import target_in_words

T = TypeVar("T")

_P, _UNITS_P, _DISTRUSTED = Signal.ACTIVE_POWER, Signal.GROSS_POWER, Signal.METER_DISTRUSTED
_OPEN, _CLOSED = Signal.BREAKER_OPEN, Signal.BREAKER_CLOSED
_SPIKE = "the meter jumped above the limit, and the units' own readings do not bear that out"
_WITHDRAWN = "the plant seemed not to comply, but the meter or the record was at fault around then"
_AN_INSTANT_S = 0.001
_REMEMBERED_READINGS = 3
_TELL_THE_TIME = (events.StationConfigured, events.ClockSynchronised, events.ScheduleChanged)
"""Another event may come from a service that has just started, and does not yet know the station's time."""


class Opening(NamedTuple):
    """When the state that an audit starts from came about. At the start of the record, all of it is that start."""

    since: Instant
    configured: Instant
    decided: Instant
    station_at: datetime
    """The station's time at `decided`."""


class Judged(NamedTuple):
    """All that the judge has found in one period."""

    commands: list[CommandFinding]
    breaches: list[Breach]
    deviations: list[Deviation]
    gaps: list[Gap]
    distrusted: list[Distrust]
    doubts: list[Doubt]


class Judge:
    """One station's watches. It is given each event and sample in their order, and then asked for its findings."""

    def __init__(self, in_force: InForce, question: Question, axis: Axis, opening: Opening) -> None:
        """What is in force is taken to date from the last decision or settings, the latest that it can."""
        since, deadline_s = opening.since, in_force.station.deadline_s
        self.in_force, self._question = in_force, question
        self.active = ActivePowerWatch(in_force, question.tolerance_percent, since)
        self._parts: dict[str, ActivePowerWatch] = {}
        self._reactive = ReactivePowerWatch(in_force, question.reactive_tolerance_percent)
        self._frequency = FrequencyWatch(in_force, question.tolerance_percent)
        self._dispatch = DispatchWatch(in_force, question.tolerance_percent)
        self._storage = StorageWatch(in_force, question.tolerance_percent)
        self._shedding = SheddingWatch(in_force, question.tolerance_percent)
        self._breaker = BreakerWatch(in_force)
        self._distrust = DistrustWatch()
        self.delivery = DeliveryWatch(in_force)
        self._outcomes = Outcomes(
            in_force, axis, self._watch_of, self._reactive, self._breaker, self._dispatch, self._storage, self._shedding
        )
        self.timetable = Timetable(in_force, opening.decided.t, opening.station_at)
        self._follow(since, counted_from=opening.decided.t)
        self.active.is_older(contracted_maximum(in_force.station).key, since.t, opening.configured.t + deadline_s)
        self.claims: Spans[tuple[Claim, ...]] = Spans(tuple(in_force.limits.values()), since)
        self.local = Spans(in_force.local, since)
        self.disagreements: list[tuple[float, Divergence]] = []
        self.software = ""
        self._expected: dict[str, Target] = {}
        """For each input that the arbiter has not answered yet."""

    def recall(self, now: Instant, envelope: Envelope[Any]) -> None:
        """One of the events that still held at the opening."""
        if isinstance(envelope.event, events.DeviceChanged | events.ScheduleChanged):
            self.hear(now, envelope)

    def begin(self, start: Instant) -> None:
        """The lead-in has set the state. What was found in it is not the period's."""
        for watch in (self.active, *self._parts.values()):
            watch.begin()
        self._distrust.begin()
        self.delivery.begin(start.t)
        self.disagreements = []

    def read(self, t: float, envelope: Envelope[Sampled]) -> float | None:
        """Returns P, if the sample has a trusted one. This runs millions of times, so idle watches are passed by."""
        signals, others, at = envelope.event.signals, envelope.event.others, envelope.at
        if self.timetable.is_needed:
            self._keep_time(t, envelope.station_at)
        response_kw = self._frequency.response_kw(signals) if self._dispatch.is_owed else None
        if response_kw is not None:
            self.active.respond(t, response_kw)
        if (p_kw := signals.get(_P)) is not None:
            if self._distrust.is_open:
                self._distrust.trusted_again(Instant(t, at))
            self.active.read(t, at, p_kw, signals.get(_UNITS_P))
        elif signals.get(_DISTRUSTED):
            self._distrust.distrusted(Instant(t, at))
        if self._breaker.is_concerned or signals.get(_OPEN) or signals.get(_CLOSED) == 0:
            self._breaker.read(Instant(t, at), signals)
        if self._reactive.is_owed:
            self._reactive.read(Instant(t, at), signals, is_disconnected=self._breaker.is_disconnected)
        if self._frequency.is_owed:
            self._frequency.read(Instant(t, at), signals)
        if self._dispatch.is_owed:
            is_disconnected = self._breaker.is_disconnected
            self._dispatch.read(Instant(t, at), {**signals, **others}, response_kw, is_disconnected=is_disconnected)
        if self._storage.is_owed:
            self._storage.read(Instant(t, at), {**signals, **others})
        if self._shedding.has_loads:
            self._shedding.read(Instant(t, at), {**signals, **others})
        if others:
            self._read_the_parts(t, at, {**signals, **others})
        if self._outcomes.are_open:
            self._outcomes.read(Instant(t, at), {**signals, **others})
        return p_kw

    def uneventful(self, run: PlacedRun) -> int:
        """How many of its samples from the first could lead to no finding, and need not be read singly."""
        is_under_way = self._outcomes.are_open or self._distrust.is_open or self._breaker.is_concerned
        has_no_screen = self._dispatch.is_owed or self._storage.is_owed or self._shedding.has_loads or self._parts
        if is_under_way or has_no_screen or self.timetable.is_needed or self.in_force.station.services:
            return 0
        signal = run.samples.signal
        in_order = (np.nan_to_num(signal(_OPEN)) == 0) & (signal(_CLOSED) != 0)
        in_order &= self.active.are_in_order(run.t, signal(_P))
        moving = [watch for watch in (self._reactive, self._frequency) if watch.is_owed]
        for watch in moving:
            in_order &= watch.are_in_order(run.samples)
        count = leading(in_order)
        if not (moving and count):
            return count
        # These watches remember what was owed within their deadline, so the last of it is read singly.
        remembered_s = max(watch.deadline_s for watch in moving)
        return max(0, int(np.searchsorted(run.t, run.t[count - 1] - remembered_s)) - _REMEMBERED_READINGS)

    def pass_over(self, run: PlacedRun) -> None:
        """In place of reading each of these uneventful samples."""
        self.active.pass_over(run)
        for watch in self._reactive, self._frequency:
            if watch.is_owed:
                watch.pass_over(run)

    def hear(self, now: Instant, envelope: Envelope[Any]) -> None:
        """Any event but a sample."""
        event = envelope.event
        self._keep_time(now.t, envelope.station_at if isinstance(event, _TELL_THE_TIME) else None)
        self._outcomes.hear(now, envelope)
        if isinstance(event, ARBITER_INPUTS):
            self._enter(now, envelope)
        elif isinstance(event, events.TargetDecided) and envelope.cause in self._expected:
            self._check(now, envelope, event.target)
        elif isinstance(event, events.ScheduleChanged):
            self.timetable.schedule(event.schedule)
            self._follow(now, counted_from=now.t)
        elif isinstance(event, events.DeviceChanged):
            self._distrust.hear(event)
            self._reactive.hear(event)
        elif isinstance(event, events.TripPulsed) and event.stage == "started":
            self._breaker.tripped(now.t)

    def findings(self, start: Instant, end: Instant, lost: list[Span[str]]) -> Judged:
        """`lost` are the times for which the record was interrupted, each with the reason."""
        self._keep_time(end.t)
        watches, station = (self.active, *self._parts.values()), self.in_force.station
        excesses = [span for watch in watches for span in watch.excesses]
        deviations = [
            span
            for watch in (self._reactive, self._frequency, self._dispatch, self._storage, self._shedding)
            for span in watch.deviations
        ]
        doubts = [*lost, *self._reactive.doubts(end), *self._frequency.doubts(end), *self._breaker.contradictions]
        doubts += [*self._dispatch.doubts(), *self._storage.doubts(end), *self._shedding.doubts(end)]
        doubts += [Span(each.start, each.end, _SPIKE) for each in excesses if each.value.is_a_spike]

        # After a loss the plant needs a deadline to get back to what is in force.
        unreliable = [(each.start.t, each.end.t + station.deadline_s) for each in lost]
        suspect = self._distrust.suspect_times()
        withdrawn: list[Span[Any]] = [
            *(each for each in excesses if _lies_within(each, unreliable)),
            *(each for each in deviations if _lies_within(each, unreliable)),
            *(each for each in excesses if not each.value.units_agree and _ends_within(each, suspect)),
            *(each for each in deviations if _ends_within(each, suspect)),
        ]
        withdrawn = list(dict.fromkeys(withdrawn))
        doubts += [Span(each.start, each.end, _WITHDRAWN) for each in withdrawn]
        unreliable += [(each.start.t - station.plant.stale_after_s, each.end.t) for each in withdrawn]
        self.disagreements = [each for each in self.disagreements if not is_within(each[0], unreliable)]
        proven = [each for each in excesses if each not in withdrawn and not each.value.is_a_spike]
        return Judged(
            self._outcomes.findings(start, end, unreliable),
            [each.value.as_breach(each) for each in proven],
            [each.value.as_deviation(each) for each in _clipped(deviations, start, end, but=withdrawn)],
            [gap for watch in watches for gap in watch.gaps(start, end)],
            self._distrust.findings(),
            [Doubt(*each.times, each.value) for each in _clipped(doubts, start, end)],
        )

    def _watch_of(self, part: str | None) -> ActivePowerWatch:
        return self.active if part is None else self._parts[part]

    def _read_the_parts(self, t: float, at: datetime, values: Values) -> None:
        for part, watch in self._parts.items():
            if (kw := kw_in(values, part)) is not None:
                watch.read(t, at, kw)
        if self.in_force.station.services:
            self.delivery.read(t, {name: value for name, value in values.items() if value is not None})

    def _keep_time(self, t: float, station_at: datetime | None = None) -> None:
        """A standing or scheduled limit has its deadline from when its window opens, whenever it is claimed."""
        for changed_t in self.timetable.changes_until(t, station_at):
            self.active.follow(changed_t, changed_t + self.in_force.station.deadline_s)

    def _enter(self, now: Instant, envelope: Envelope[Any]) -> None:
        in_force, before = self.in_force, self.in_force.limits_by_part
        effective = in_force.enter(envelope)
        self.timetable.look_up()
        self._add_watches(now)
        counted_from = self._outcomes.enter(now, envelope, effective, before)
        self._follow(now, counted_from)
        if any(command.control is Control.RAMP_DOWN for command in effective):
            self.active.ramp_changed(now.t, counted_from + in_force.station.deadline_s)
        claims = tuple(in_force.limits.values())
        self.claims.set(claims, now)
        self.local.set(in_force.local, now)
        kw, party = (claims[0].kw, claims[0].party) if claims else (None, None)
        self._expected[envelope.id] = Target(kw, party, claims[1:], in_force.cut, in_force.reactive)

    def _add_watches(self, now: Instant) -> None:
        for part in self.in_force.parts - self._parts.keys():
            self._parts[part] = ActivePowerWatch(self.in_force, self._question.tolerance_percent, now, part)

    def _follow(self, now: Instant, counted_from: float) -> None:
        """What is in force may have changed. Its deadlines count from when the command was sent."""
        self._add_watches(now)
        for watch in (self.active, *self._parts.values()):
            watch.follow(now.t, counted_from + self.in_force.station.deadline_s)
        self._reactive.follow(now, counted_from)
        self._frequency.follow(now, counted_from)
        self._dispatch.follow(now, counted_from, self.active.p_kw)
        self._storage.follow(now, counted_from)
        self._shedding.follow(now, counted_from)
        self.delivery.follow(now.t)

    def _check(self, now: Instant, envelope: Envelope[Any], target: Target) -> None:
        """One decision answers every input up to its cause."""
        for name in list(self._expected):
            expected = self._expected.pop(name)
            if name == envelope.cause:
                break
        if _gist(target) != _gist(expected):
            words = target_in_words(target), target_in_words(expected)
            self.disagreements.append((now.t, Divergence(now.at, envelope.id, self.software, *words)))


def _gist(target: Target) -> tuple[object, ...]:
    """What the grid code settles. It does not say which of two third parties is named on a tie."""
    reactive = None if target.cut or not target.reactive else (target.reactive.function, target.reactive.set_by)
    limit_kw = None if target.limit_kw is None else round(target.limit_kw, 3)
    return limit_kw, target.set_by == OPERATOR, target.cut, reactive


def _lies_within(span: Span[Any], times: list[tuple[float, float]]) -> bool:
    return is_within(span.start.t, times) and is_within(span.end.t, times)


def _ends_within(span: Span[Any], times: list[tuple[float, float]]) -> bool:
    return is_within(span.end.t, times)


def _clipped(spans: list[Span[T]], start: Instant, end: Instant, but: Collection[Span[Any]] = ()) -> list[Span[T]]:
    kept = (
        each for each in spans if each.end.t >= start.t and each.start.t < end.t - _AN_INSTANT_S and each not in but
    )
    return [Span(max(each.start, start), min(each.end, end), each.value) for each in kept]
