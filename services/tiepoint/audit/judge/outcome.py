"""One command's outcome: how the watches found the plant at its deadline, and whether the master was told in time."""

import math

from tiepoint.audit.evidence.axis import Instant
from tiepoint.audit.findings import Outcome
from tiepoint.audit.judge.demands import Demand
from tiepoint.audit.judge.release import Release
from tiepoint.audit.judge.stages import Listed
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command

_FOLLOWED_FOR = 10
"""Deadlines after which a plant that never complies is no longer waited for."""
_HOLDS_FOR_S = 5.0
"""A level counts as reached from the first reading of a run that lasts this long, or to the deadline or the end."""


class OpenCommand:
    """A command whose outcome is not known yet."""

    def __init__(
        self, entry: Listed, command: Command, demand: Demand, resumed: Instant | None, station: Station
    ) -> None:
        """A command that arrived in local mode has its deadline from when it is `resumed`."""
        self.entry, self.command, self.demand = entry, command, demand
        self.start, self._resumed = resumed or entry.received, resumed is not None
        self.counted_from = self.start.t - (0 if resumed else entry.finding.transit_s or 0)
        self.due = self.counted_from + demand.deadline_s
        self._silence_s, self._ack_s = station.plant.stale_after_s, station.operator.t1
        self._must_show = command.came_over_the_link and not resumed and not demand.opens_the_breaker
        self._must_show &= station.reporting.after_command
        self.release: Release | None = None
        """Where no level can show that it was carried out."""
        self.is_decided = self.link_lost = self.at_rest = False
        self.reached: Instant | None = None
        self._shown: tuple[Instant, Instant] | None = None
        self._first_short_after_due = math.inf

    def read(self, now: Instant, complies: bool | None) -> None:
        """`complies` is None where the reading does not tell."""
        if complies:
            self.reached = self.reached or now
            has_held = self.demand.opens_the_breaker or now.t - self.reached.t >= _HOLDS_FOR_S
            self.at_rest = has_held or self.reached.t <= self.due <= now.t
        elif complies is not None:
            self._shown = None if self.reached else self._shown
            self.reached = None
            if now.t >= self.due:
                self._first_short_after_due = min(self._first_short_after_due, now.t)

    def shown(self, sent: Instant, acknowledged: Instant) -> None:
        """The master has acknowledged measurements that comply."""
        if self._must_show and not self._shown and sent.t >= self.start.t:
            self._shown = sent, acknowledged

    def is_over(self, t: float) -> bool:
        if self.at_rest:
            return bool(self._shown) or not self._must_show or t > self.due + self._ack_s
        return t > self.start.t + _FOLLOWED_FOR * self.demand.deadline_s

    def conclude(self, t: float, *, replaced: bool = False) -> None:
        entry, reached = self.entry, self.reached
        if reached:
            entry.note("reached", reached)
            entry.finding.settled_after_s = round(reached.t - self.start.t, 3)
        if self._shown:
            entry.note("measurement_sent", self._shown[0])
            entry.note("measurement_acknowledged", self._shown[1])
        outcome, note = self._if_reached(t) if reached and reached.t <= self.due else self._if_not(t, replaced)
        entry.end("deferred" if self._resumed and outcome == "met" else outcome, note)

    def _if_not(self, t: float, replaced: bool) -> tuple[Outcome, str | None]:
        """Only a reading from just after the deadline convicts. One from before it may have been overtaken."""
        if self._first_short_after_due - self.due <= self._silence_s:
            return "missed", "The plant had not complied when the deadline passed."
        if t <= self.due:
            return ("superseded", "A later command took its place first.") if replaced else ("pending", None)
        if self.release and (shortfall := self.release.shortfall):
            return shortfall
        return "unproven", "No reading shows how the plant stood when the deadline passed."

    def _if_reached(self, t: float) -> tuple[Outcome, str | None]:
        if not self._must_show or (self._shown and self._shown[0].t <= self.due):
            return "met", None
        if self._shown and not self.link_lost:
            return "missed", "The plant complied in time, but the measurements that show it were sent too late."
        if not self._shown and t <= self.due + self._ack_s:
            return "met", "No acknowledgement of the measurements had come when it was judged."
        link = " The link was down." if self.link_lost else ""
        return "unproven", f"The plant complied in time, but no measurement is known to have told the master.{link}"
