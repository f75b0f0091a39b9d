"""An audit: one pass over the record with the judge and the replay side by side, and then the verdict."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from msgspec.structs import replace

from tiepoint.audit.evidence.axis import SMALLEST_STEP_S, Instant, Placed, PlacedRun, Span
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.evidence.runs import leading
from tiepoint.audit.findings import Audit, ClockStep, Energy, Holding, Replay, Settings, Stretch, name_of
from tiepoint.audit.judge.caveats import caveats_of
from tiepoint.audit.judge.energy import EnergyEstimate
from tiepoint.audit.judge.in_force import InForce
from tiepoint.audit.judge.judge import Judge, Opening
from tiepoint.audit.judge.link import LinkWatch
from tiepoint.audit.judge.verdict import verdict_on
from tiepoint.audit.replay import Rerun
from tiepoint.audit.report.trace import PowerTrace
from tiepoint_proto.events import (
    ClockSynchronised,
    Envelope,
    Lane,
    Sampled,
    Standing,
    StationConfigured,
    TargetDecided,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Claim, Signal

_SILENCE_S = 5.0
_AVAILABLE = Signal.AVAILABLE_POWER


@dataclass(frozen=True)
class Examined:
    """An audit, with what a report needs to draw it."""

    audit: Audit
    trace: PowerTrace
    claims: list[Span[tuple[Claim, ...]]]
    start: Instant
    end: Instant


async def examine(reading: Reading, instead: Station | None = None) -> Examined:
    """With `instead`, as if those had been the station's settings throughout."""
    configured = await reading.settings()
    examination: _Examination | None = None

    def pass_over(run: PlacedRun) -> int:
        return examination.pass_over(run) if examination else 0

    with reading.blaming_damage():
        async for batch in reading.batches(pass_over):
            if configured:
                examination = examination or _Examination(reading, configured, batch[0], instead)
                examination.take(batch)
        if examination is None:
            raise reading.nothing_there()
        return examination.result()


class _Examination:
    """Hands each event to those that it concerns, and gathers their findings."""

    def __init__(
        self, reading: Reading, configured: Envelope[StationConfigured], first: Placed, instead: Station | None
    ) -> None:
        self._reading, self._instead = reading, instead
        since = min(Instant(t, envelope.at) for t, envelope in (first, *reading.context))
        decided = reading.held(TargetDecided)
        station, standing = instead or configured.event.station, decided.event.standing if decided else Standing()
        self._judge = Judge(InForce(station, standing), reading.question, reading.axis, _opening(reading, since, first))
        self._rerun = Rerun(station, standing, configured.event.software)
        self._link, self._energy = LinkWatch(since), EnergyEstimate()
        self._trace: PowerTrace | None = None
        self._settings: list[tuple[Settings, Station]] = []
        self._steps: list[tuple[float, ClockStep]] = []
        self._heard = Instant(first[0], first[1].at)
        self._silence: tuple[Instant, float] | None = None
        self._configure(configured)
        for t, envelope in reading.context:
            self._link.hear(Instant(t, envelope.at), envelope, station, None)
            self._judge.recall(Instant(t, envelope.at), envelope)

    def take(self, batch: list[Placed]) -> None:
        if self._reading.start and not self._trace:
            self._begin(self._reading.start)
        judge, trace, energy, (heard_t, heard_at) = self._judge, self._trace, self._energy, self._heard
        claims, max_kw = judge.claims.current.value, judge.in_force.station.plant.max_power_kw
        for t, envelope in batch:
            if t - heard_t > _SILENCE_S:
                self._silence = Instant(heard_t, heard_at), t
            if t > heard_t:
                heard_t, heard_at = t, envelope.at
            if type(envelope.event) is not Sampled:
                self._hear(Instant(t, envelope.at), envelope)
                claims, max_kw = judge.claims.current.value, judge.in_force.station.plant.max_power_kw
            elif (p_kw := judge.read(t, envelope)) is not None:
                energy.read(t, p_kw, envelope.event.signals.get(_AVAILABLE), claims, max_kw)
                if trace:
                    trace.add(t, p_kw)
        self._heard = Instant(heard_t, heard_at)

    def pass_over(self, offered: PlacedRun) -> int:
        """Most of a record is uneventful. Deals with as many such samples as the run starts with, and says how many."""
        judge = self._judge
        if count := judge.uneventful(offered):
            count = leading(np.diff(offered.t[:count], prepend=self._heard.t) <= _SILENCE_S)
        if not count:
            return 0
        run = offered.first(count)
        judge.pass_over(run)
        p_kw, available_kw = run.samples.signal(Signal.ACTIVE_POWER), run.samples.signal(_AVAILABLE)
        claims, max_kw = judge.claims.current.value, judge.in_force.station.plant.max_power_kw
        self._energy.read_all(run.t, p_kw, available_kw, claims, max_kw)
        if self._trace:
            self._trace.add_all(run.t, p_kw)
        self._heard = max(self._heard, run.end)
        return count

    def result(self) -> Examined:
        reading, judge, question = self._reading, self._judge, self._reading.question
        start, end = reading.period()
        assert self._trace
        judged = judge.findings(start, end, reading.interruptions)
        self._rerun.forget(lambda at: any(each.start.at <= at <= each.end.at for each in reading.interruptions))
        link, resets = self._link.findings(start, end, judge.in_force.station)
        claims = judge.claims.within(start, end)
        steps = sorted([*reading.axis.steps, *self._steps], key=lambda step: step[0])
        audit = Audit(
            station=question.station,
            start=start.at,
            end=end.at,
            tolerance_percent=question.tolerance_percent,
            reactive_tolerance_percent=question.reactive_tolerance_percent,
            settings=[settings for settings, _ in self._settings],
            commands=judged.commands,
            limits=list(map(_holding, claims)),
            energy=self._energy_by_party(claims),
            services=judge.delivery.findings(end.t),
            breaches=judged.breaches,
            deviations=judged.deviations,
            gaps=judged.gaps,
            doubts=[*judged.doubts, *reading.unsigned(), *reading.integrity.stamps.doubts(start.at, end.at)],
            meter_distrusted=judged.distrusted,
            meter_samples=judge.active.samples,
            disagreements=[each for _, each in judge.disagreements],
            replay=self._rerun.found,
            local_mode=[Stretch(*span.times) for span in judge.local.within(start, end) if span.value],
            link=link,
            router_resets=resets,
            clock_steps=[step for t, step in steps if start.t <= t <= end.t],
            chain=reading.integrity.found,
        )
        disorder = [each.at for each in reading.axis.disorder if start.t <= each.t <= end.t]
        audit.verdict, audit.reasons = verdict_on(audit, disorder)
        audit.caveats = caveats_of(audit, question, (station for _, station in self._settings))
        return Examined(audit, self._trace, claims, start, end)

    def _energy_by_party(self, claims: list[Span[tuple[Claim, ...]]]) -> list[Energy]:
        for span in claims:
            if span.value:
                self._energy.of(span.value[0].party).held_s += span.end.t - span.start.t
        for each in self._energy.parties.values():
            each.held_s, each.not_estimated_s = round(each.held_s, 1), round(each.not_estimated_s, 1)
            each.estimated_lost_kwh = round(each.estimated_lost_kwh, 2)
        return list(self._energy.parties.values())

    def _begin(self, start: Instant) -> None:
        """The lead-in has set the state. What was found in it is not the period's."""
        self._trace, self._settings = PowerTrace(start.t), self._settings[-1:]
        self._judge.begin(start)
        self._rerun.found, self._energy.parties = Replay(), {}

    def _hear(self, now: Instant, envelope: Envelope[Any]) -> None:
        event = envelope.event
        if isinstance(event, StationConfigured):
            envelope = replace(envelope, event=replace(event, station=self._instead or event.station))
            self._configure(envelope)
        elif isinstance(event, ClockSynchronised) and abs(event.step_s) > SMALLEST_STEP_S:
            self._steps.append((now.t, ClockStep(now.at, "station", event.step_s)))
        self._judge.hear(now, envelope)
        if event.lane is Lane.LOG:
            self._rerun.hear(envelope)
            self._link.hear(now, envelope, self._judge.in_force.station, self._silence)

    def _configure(self, envelope: Envelope[StationConfigured]) -> None:
        station, software = self._instead or envelope.event.station, envelope.event.software
        profile, max_kw = station.profile, station.plant.max_power_kw
        tolerance_kw = self._reading.question.tolerance_percent * max_kw / 100
        settings = Settings(
            envelope.at,
            software,
            profile.name,
            profile.title,
            profile.clauses,
            max_kw,
            float(station.deadline_s),
            tolerance_kw,
        )
        self._judge.software = software
        if all(settings != known for known, _ in self._settings):
            self._settings.append((settings, station))


def _opening(reading: Reading, since: Instant, first: Placed) -> Opening:
    configured, decided = reading.held(StationConfigured), reading.held(TargetDecided)
    if configured and decided:
        return Opening(since, reading.axis.instant(configured), reading.axis.instant(decided), decided.station_at)
    return Opening(since, since, since, first[1].station_at - timedelta(seconds=first[0] - since.t))


def _holding(span: Span[tuple[Claim, ...]]) -> Holding:
    if not span.value:
        return Holding(*span.times, None, None, [])
    lowest, *beaten = span.value
    return Holding(*span.times, lowest.kw, lowest.party, beaten, name_of(lowest))
