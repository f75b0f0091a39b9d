"""Feeds the point values from the bus, and posts what the rules say is to be sent."""

from datetime import datetime
from typing import Any

from tiepoint.runtime.clock import monotonic
from tiepoint.runtime.fleet.heartbeats import Membership
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint.telemetry import completion
from tiepoint.telemetry.point_values import PointValues
from tiepoint.telemetry.rules import Changes, Measurements, Statuses
from tiepoint.telemetry.settling import Settling
from tiepoint_proto.events import (
    CommandConfirmed,
    HealthChanged,
    MeasurementsRefreshed,
    Sampled,
    StatusReported,
    TargetDecided,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal

FOLLOWS = (Sampled, CommandConfirmed, TargetDecided, HealthChanged, *completion.OF_THE_DEVICES)
_TICK_S = 1.2
"""A little over the usual poll, so that it only fires when samples stop."""
_STALLED_S = 3.0
_FIRST_SAMPLE_S = 8.0
_WATCHDOG_STARTING_S = 15.0
_HISTORY_S = 5.0
"""A sample older than this waited out a bus outage, and says nothing about now."""


def service(context: Context) -> Service:
    return Service(
        lambda station, log: Telemetry(station, log, context.membership).run(),
        FOLLOWS,
        lambda: context.membership.listen(context.bus),
    )


class Telemetry:
    """The task that reports one station's statuses and measurements to the gateway."""

    def __init__(self, station: Station, log: StationLog, membership: Membership) -> None:
        self._station, self._log, self._membership = station, log, membership
        self._started = monotonic()
        self._point_values = PointValues(station)
        self._measurements = Measurements(station, self._started)
        self._statuses = Statuses(station, {})
        self._counters = [point for point in station.profile.points if point.is_counter]
        self._seen = 0
        self._problems: dict[str, str] = {}
        self._sampled = self._metered = False
        self._command: Stored[CommandConfirmed] | None = None
        self._settling: Settling | None = None
        self._completion = completion.Completion(station)

    async def run(self) -> None:
        log = self._log
        async with log.follow(*FOLLOWS) as feed:
            if last := await log.latest(StatusReported):
                self._statuses, self._seen = Statuses(self._station, last.event.statuses), last.event.seen
            for snapshot in (await feed.latest(TargetDecided), await feed.latest(HealthChanged)):
                if snapshot:
                    self._take_in(snapshot)
            await feed.rewind(self._seen, CommandConfirmed)
            looked_at = monotonic()
            while True:
                look_again_at = min(looked_at + _TICK_S, self._statuses.next_fall(looked_at))
                news = await feed.take(max(0.0, look_again_at - monotonic()))
                now = monotonic()
                # Device events change no point, but a run of them must not put off the tick.
                is_a_tick = not news or now >= look_again_at
                has_news = any(not isinstance(each.event, completion.OF_THE_DEVICES) for each in news)
                for stored in news:
                    self._take_in(stored)
                    if isinstance(stored.event, completion.OF_THE_DEVICES):
                        continue
                    is_fresh = log.clock.age_s(stored.envelope) < _HISTORY_S
                    self._report_statuses(stored.envelope.station_at if is_fresh else None)
                if is_a_tick and not has_news:
                    self._report_statuses(None)
                for cause, terminated in self._completion.ended(log.clock.now()):
                    log.post(terminated, cause)
                if not (is_a_tick or has_news):
                    continue
                looked_at = now
                if self._knows_enough:
                    await self._report(monotonic())
                    log.ready = True

    @property
    def _knows_enough(self) -> bool:
        """Before the first sample every point would be told invalid, only to be corrected a moment later."""
        return bool(self._sampled and self._point_values.decision) or monotonic() - self._started > _FIRST_SAMPLE_S

    def _take_in(self, stored: Stored[Any]) -> None:
        now, age_s = monotonic(), self._log.clock.age_s(stored.envelope)
        recent = age_s < self._station.deadline_s
        if recent or not isinstance(stored.event, CommandConfirmed):
            self._completion.take_in(stored.envelope, stored.seq)
        match stored.event:
            case Sampled(signals=signals, others=others) if age_s < _HISTORY_S:
                self._point_values.add(signals, now)
                self._point_values.add(others, now)
                self._sampled = True
                self._metered |= Signal.ACTIVE_POWER in signals
                if self._settling and self._settling.is_over_with(stored.envelope):
                    self._settling = None
            case CommandConfirmed(command=command):
                self._seen, self._command = stored.seq, stored
                if recent:
                    self._post(self._statuses.receipt(command, now), stored.envelope.id)
                    self._follow_the_plant(now)
            case TargetDecided(target=target, standing=standing):
                if recent and self._point_values.decision and self._point_values.decision.target != target:
                    self._follow_the_plant(now)
                    decision, last = stored.envelope, self._command
                    commanded = last.event.received if last and last.envelope.id == decision.cause else decision
                    self._settling = Settling(self._station, self._log, decision, commanded)
                self._point_values.decided(target, standing)
            case HealthChanged(problems=problems):
                self._problems = problems

    def _follow_the_plant(self, now: float) -> None:
        self._measurements.commanded(now)
        self._metered = False

    def _report_statuses(self, as_of: datetime | None) -> None:
        log, point_values, now = self._log, self._point_values, monotonic()
        if not self._knows_enough:
            return
        # The watchdog cannot report its own death.
        expected = self._membership.ever_heard("watchdog", log.station) or now - self._started > _WATCHDOG_STARTING_S
        point_values.equipment_fault = bool(
            self._problems or (expected and self._membership.problem("watchdog", log.station))
        )
        self._post(self._statuses.changes(point_values.values(self._statuses.points, now), now), as_of=as_of)

    async def _report(self, now: float) -> None:
        log, point_values = self._log, self._point_values
        values = point_values.values(self._measurements.points, now)
        for report in self._measurements.reports(values, now, self._metered):
            log.post(report)
        self._metered = False
        # Silence is how the gateway learns of a fault that the bus cannot store an event about.
        if log.bus.stalled_s < _STALLED_S:
            await log.tell(MeasurementsRefreshed(values | point_values.values(self._counters, now)))

    def _post(self, changes: Changes, cause: str | None = None, as_of: datetime | None = None) -> None:
        if changes:
            self._log.post(StatusReported(tuple(changes), dict(self._statuses.told), self._seen, as_of), cause)
