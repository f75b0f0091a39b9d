"""Hears the record in order: keeps the book, tries each command, and checks each decision against the book."""

from datetime import datetime
from typing import Any, NamedTuple

from tiepoint.audit.evidence.axis import Axis, Instant, Spans
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.findings import Breach, CommandFinding, Divergence, Gap
from tiepoint.audit.judge.active import MeterWatch
from tiepoint.audit.judge.delivery import DeliveryWatch
from tiepoint.audit.judge.demands import Reading, demand_of
from tiepoint.audit.judge.in_force import Book, Key, kw_in
from tiepoint.audit.judge.outcome import Case, Trial
from tiepoint.audit.judge.stages import Docket
from tiepoint.audit.judge.timetable import Timetable
from tiepoint_proto import events
from tiepoint_proto.events import ARBITER_INPUTS, Envelope
from tiepoint_proto.standing_limits import contracted_maximum
from tiepoint_proto.vocabulary import OPERATOR, REACTIVE_CONTROLS, Claim, Command, Control, Target
from tiepoint_proto.wording import target_in_words

_TELL_THE_TIME = (events.StationConfigured, events.ClockSynchronised)
"""Another event may come from a service that has just started, and does not yet know the station's time."""


class Opening(NamedTuple):
    """When the state that an audit starts from came about. At the start of the record, all of it is that start."""

    since: Instant
    configured: Instant
    decided: Instant
    station_at: datetime
    """The station's time at `decided`."""


class Court:
    def __init__(self, book: Book, question: Question, axis: Axis, opening: Opening) -> None:
        """The limits in `book` are taken to date from the last decision or settings, the latest that they can."""
        since, deadline_s = opening.since, book.station.deadline_s
        self.book, self._question, self._axis = book, question, axis
        self.meter = MeterWatch(book, question.tolerance_percent, since)
        self.watches: dict[str | None, MeterWatch] = {None: self.meter}
        self.delivery = DeliveryWatch(book)
        self._timetable = Timetable(book, opening.decided.t, opening.station_at)
        self._follow_the_book(since, opening.decided.t + deadline_s)
        self.meter.is_older(contracted_maximum(book.station).key, since.t, opening.configured.t + deadline_s)
        self.claims: Spans[tuple[Claim, ...]] = Spans(tuple(book.limits.values()), since)
        self.local = Spans(book.local, since)
        self.disagreements: list[Divergence] = []
        self.software = ""
        self._docket = Docket(axis)
        self.trials: list[Trial] = []
        self._deferred: dict[Key, Case] = {}
        self._undecided: dict[str, tuple[Target, list[Case]]] = {}

    def keep_time(self, t: float, station_at: datetime | None = None) -> None:
        """A standing limit has its deadline from when its window opens, whenever it is claimed."""
        for changed_t in self._timetable.changes_until(t, station_at):
            self.meter.follow_the_book(changed_t, changed_t + self.book.station.deadline_s)

    def read_parts(self, now: Instant, reading: Reading) -> None:
        for part, watch in self.watches.items():
            if part and (kw := kw_in(reading, part)) is not None:
                watch.read(*now, kw)

    def read(self, now: Instant, reading: Reading) -> None:
        """For the commands on trial. Each P goes to `meter` first."""
        for trial in self.trials:
            moving = not trial.at_rest
            trial.read(now, reading)
            if moving and trial.at_rest and trial.demand.key and trial.demand.limit_kw is not None:
                self.watches[trial.demand.part].settled(trial.demand.key, trial.demand.limit_kw, now.t)
        self._conclude([trial for trial in self.trials if trial.is_over(now.t)], now.t)

    def hear(self, now: Instant, envelope: Envelope[Any]) -> None:
        self.keep_time(now.t, envelope.station_at if isinstance(envelope.event, _TELL_THE_TIME) else None)
        cases = self._docket.file(now, envelope, self.book.station.deadline_s)
        trials = [trial for trial in self.trials if trial.case in cases]
        match envelope.event:
            case event if isinstance(event, ARBITER_INPUTS):
                self._enter(now, envelope, cases)
            case events.TargetDecided(target=target) if envelope.cause in self._undecided:
                self._check(now, envelope, target)
            case events.MeasurementsAcknowledged(values=values, sent=sent):
                for trial in self.trials:
                    trial.shown(self._axis.instant(sent), now, values)
            case events.LinkChanged(up=False):
                for trial in self.trials:
                    trial.link_lost = True
            case events.TripDeclined(reason=reason) if trials:
                self.trials.remove(trials[0])
                cases[0].end("refused", f"Declined: {reason}.")
            case events.TripPulsed(stage="failed", reason=reason) if cases:
                # A pulse that a restart cut short may still have opened the breaker: then its position decides.
                if all(stage.name != "pulsed" for stage in cases[0].finding.stages):
                    self.trials = [trial for trial in self.trials if trial not in trials]
                    cases[0].end("missed")
                cases[0].finding.notes.append(f"The pulse failed: {reason}.")

    def commands(self, start: Instant, end: Instant) -> list[CommandFinding]:
        self._conclude(self.trials, end.t)
        cases = [case for case in self._docket.cases if case.received.t >= start.t]
        for case in cases:
            case.finding.stages.sort(key=lambda stage: stage.after_s)
        return [case.finding for case in sorted(cases, key=lambda case: case.received.t)]

    def excesses(self, start: Instant, end: Instant) -> tuple[list[Breach], list[Gap]]:
        self.keep_time(end.t)
        breaches, gaps = zip(*(watch.findings(start, end) for watch in self.watches.values()), strict=True)
        return [each for found in breaches for each in found], [each for found in gaps for each in found]

    def _follow_the_book(self, now: Instant, due: float) -> None:
        self.delivery.follow_the_book(now.t)
        for part in self.book.parts - self.watches.keys():
            self.watches[part] = MeterWatch(self.book, self._question.tolerance_percent, now, part)
        for watch in self.watches.values():
            watch.follow_the_book(now.t, due)

    def _enter(self, now: Instant, envelope: Envelope[Any], cases: list[Case]) -> None:
        book, event = self.book, envelope.event
        effective = book.enter(envelope)
        self._timetable.look_up()
        self._conclude([trial for trial in self.trials if self._is_replaced(trial, effective)], now.t, replaced=True)
        due = now.t + book.station.deadline_s
        if isinstance(event, events.CommandConfirmed):
            if effective or event.command.control is Control.OPEN_BREAKER:
                trial = self._try(cases[0], event.command, None)
                due = trial.due - trial.demand.ramp_s
            else:
                cases[0].end("deferred", "It arrived in local mode.")
                self._deferred[event.command.key], cases = cases[0], []
        elif isinstance(event, events.LocalModeChanged):
            for command in effective:
                if case := self._deferred.pop(command.key, None):
                    case.note("resumed", now)
                    cases = [*cases, self._try(case, command, now).case]
        self._follow_the_book(now, due)
        if any(command.control is Control.RAMP_DOWN for command in effective):
            self.meter.ramp_changed(now.t, due)
        claims = tuple(book.limits.values())
        self.claims.set(claims, now)
        self.local.set(book.local, now)
        kw, party = (claims[0].kw, claims[0].party) if claims else (None, None)
        self._undecided[envelope.id] = Target(kw, party, claims[1:], book.cut, book.reactive), cases

    def _try(self, case: Case, command: Command, resumed: Instant | None) -> Trial:
        station = self.book.station
        tolerance_kvar = self._question.reactive_tolerance_percent * station.plant.max_power_kw / 100
        demand = demand_of(command, self.book, self.meter.p_kw, self.meter.tolerance_kw, tolerance_kvar)
        case.finding.deadline_s, case.finding.clause = float(demand.deadline_s), demand.clause or None
        case.finding.has_level = demand.test is not None
        self.trials.append(Trial(case, command, demand, resumed, station))
        return self.trials[-1]

    def _is_replaced(self, trial: Trial, effective: list[Command]) -> bool:
        """A command that repeats or tightens a limit leaves the earlier one's deadline running."""
        if trial.command.control in REACTIVE_CONTROLS:
            return trial.demand.reactive is not None and (self.book.cut or trial.demand.reactive != self.book.reactive)
        key, asked_kw = trial.demand.key, trial.demand.limit_kw
        if key is None or asked_kw is None or not effective:
            return False
        claim, ramp_changed = (
            self.book.limits_of(trial.demand.part).get(key),
            Control.RAMP_DOWN in {e.control for e in effective},
        )
        return claim is None or claim.kw > asked_kw or (ramp_changed and self.book.is_switched(key))

    def _check(self, now: Instant, envelope: Envelope[Any], target: Target) -> None:
        """One decision answers every input up to its cause."""
        cases: list[Case] = []
        for name in list(self._undecided):
            expected, answered = self._undecided.pop(name)
            cases += answered
            if name == envelope.cause:
                break
        self._docket.decided(cases, now, envelope.id)
        for trial in self.trials:
            trial.decided = trial.decided or (now if trial.case in cases else None)
        if _gist(target) != _gist(expected):
            words = target_in_words(target), target_in_words(expected)
            self.disagreements.append(Divergence(now.at, envelope.id, self.software, *words))

    def _conclude(self, trials: list[Trial], t: float, *, replaced: bool = False) -> None:
        if trials:
            for trial in trials:
                trial.conclude(t, replaced=replaced)
            self.trials = [trial for trial in self.trials if trial not in trials]


def _gist(target: Target) -> tuple[object, ...]:
    """What the grid code settles. It does not say which of two third parties is named on a tie."""
    reactive = None if target.cut or not target.reactive else (target.reactive.function, target.reactive.set_by)
    limit_kw = None if target.limit_kw is None else round(target.limit_kw, 3)
    return limit_kw, target.set_by == OPERATOR, target.cut, reactive
