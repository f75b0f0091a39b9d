"""Follows one command from its arrival to the meter and back to the master, and gives its outcome."""

from tiepoint.audit.evidence.axis import Instant
from tiepoint.audit.findings import CommandFinding, Outcome, Stage, StageName
from tiepoint.audit.judge.demands import Demand, Reading
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OPERATOR, Command, Control, Signal

_FOLLOWED_FOR = 10
"""Deadlines after which a plant that never complies is no longer waited for."""


class Case:
    """A command's paper trail."""

    def __init__(self, finding: CommandFinding, received: Instant) -> None:
        self.finding, self.received = finding, received
        if finding.transit_s is not None:
            self.note("sent", received.plus(-finding.transit_s))
        self.note("received", received)

    def note(self, name: StageName, when: Instant, device: str | None = None, error: str | None = None) -> None:
        """Only the first time counts."""
        if all((stage.name, stage.device) != (name, device) for stage in self.finding.stages):
            self.finding.stages.append(Stage(name, when.at, round(when.t - self.received.t, 3), device, error))

    def end(self, outcome: Outcome, note: str | None = None) -> None:
        self.finding.outcome = outcome
        self.finding.notes += [note] if note else []


class Trial:
    def __init__(self, case: Case, command: Command, demand: Demand, resumed: Instant | None, station: Station) -> None:
        self.case, self.command, self.demand = case, command, demand
        self._start, self._resumed = resumed or case.received, resumed is not None
        self.due = self._start.t + demand.deadline_s - (0 if resumed else case.finding.transit_s or 0)
        self._silence_s, self._ack_s = station.plant.stale_after_s, station.operator.t1
        self._must_show = command.party == OPERATOR and not resumed and command.control is not Control.OPEN_BREAKER
        self._must_show &= station.reporting.after_command
        self.decided: Instant | None = None
        self.link_lost = False
        self._reached: Instant | None = None
        self._shown: tuple[Instant, Instant] | None = None
        self._last_short: float | None = None
        self._short_at_deadline = False
        self.at_rest = False

    def read(self, now: Instant, reading: Reading) -> None:
        if self.at_rest or now.t < self._start.t:
            return
        if self.demand.test:
            holds = self.demand.test(reading)
        else:
            holds = None if Signal.ACTIVE_POWER not in reading else bool(self.decided and now.t >= self.decided.t)
        if holds is None:
            return
        # Falling short is proven by unbroken readings across the deadline, not by one on either side of a gap.
        if self._last_short is not None and self._last_short <= self.due < now.t:
            self._short_at_deadline = now.t - self._last_short <= self._silence_s
        if holds:
            self._reached, self._last_short = self._reached or now, None
            self.at_rest = now.t - self._reached.t >= self.demand.hold_s or self._reached.t <= self.due <= now.t
        else:
            self._shown = None if self._reached else self._shown
            self._reached, self._last_short = None, now.t

    def shown(self, sent: Instant, acknowledged: Instant, values: Reading) -> None:
        holds = self.demand.test(values) if self.demand.test else values.get(Signal.ACTIVE_POWER) is not None
        if self._must_show and not self._shown and holds and sent.t >= self._start.t:
            self._shown = sent, acknowledged

    def is_over(self, t: float) -> bool:
        if self.at_rest:
            return bool(self._shown) or not self._must_show or t > self.due + self._ack_s
        return t > self._start.t + _FOLLOWED_FOR * self.demand.deadline_s

    def conclude(self, t: float, *, replaced: bool = False) -> None:
        case, reached = self.case, self._reached
        if reached:
            case.note("reached", reached)
            case.finding.settled_after_s = round(reached.t - self._start.t, 3)
        if self._shown:
            case.note("measurement_sent", self._shown[0])
            case.note("measurement_acknowledged", self._shown[1])
        outcome, note = self._outcome(t, replaced)
        case.end("deferred" if self._resumed and outcome == "met" else outcome, note)

    def _outcome(self, t: float, replaced: bool) -> tuple[Outcome, str | None]:
        if not self._reached or self._reached.t > self.due:
            if self._short_at_deadline:
                return "missed", "The plant had not complied when the deadline passed."
            if t <= self.due + (0 if self._last_short is None else self._silence_s):
                return ("superseded", "A later command took its place first.") if replaced else ("pending", None)
            return "unproven", "No reading shows how the plant stood when the deadline passed."
        if not self._must_show or (self._shown and self._shown[0].t <= self.due):
            return "met", None
        if self._shown and not self.link_lost:
            return "missed", "The plant complied in time, but the measurements that show it were sent too late."
        if not self._shown and t <= self.due + self._ack_s:
            return "met", "No acknowledgement of the measurements had come when the case ended."
        link = " The link was down." if self.link_lost else ""
        return "unproven", f"The plant complied in time, but no measurement is known to have told the master.{link}"
