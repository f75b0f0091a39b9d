"""Lists each command with its stages: the events that it caused, from its sending to the last write."""

from typing import Any

from tiepoint.audit.evidence.axis import Axis, Instant
from tiepoint.audit.findings import CommandFinding, Outcome, Stage, StageName
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Wire
from tiepoint_proto.vocabulary import Command
from tiepoint_proto.wording import asked

_TAG_AHEAD_S = 1.0


class Listed:
    """One command's entry in the audit."""

    def __init__(self, finding: CommandFinding, received: Instant) -> None:
        self.finding, self.received = finding, received
        if finding.transit_s is not None:
            self.note("sent", received.plus(-finding.transit_s))
        self.note("received", received)

    def has(self, name: StageName) -> bool:
        return any(stage.name == name for stage in self.finding.stages)

    def note(self, name: StageName, when: Instant, device: str | None = None, error: str | None = None) -> None:
        """Only the first time counts."""
        if all((stage.name, stage.device) != (name, device) for stage in self.finding.stages):
            self.finding.stages.append(Stage(name, when.at, round(when.t - self.received.t, 3), device, error))

    def end(self, outcome: Outcome, note: str | None = None) -> None:
        self.finding.outcome = outcome
        self.finding.notes += [note] if note else []


class CommandList:
    """Follows the `cause` of each event back to the commands."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self.entries: list[Listed] = []
        self._caused: dict[str | None, list[Listed]] = {}

    def hear(self, now: Instant, envelope: Envelope[Any], deadline_s: float) -> list[Listed]:
        """Returns the commands that this event belongs to."""
        entries = self._caused.get(envelope.cause, [])
        match envelope.event:
            case events.CommandReceived(command=command, wire=wire):
                entries = [self._open(command.party, command, wire, now, envelope, deadline_s)]
                if isinstance(request := envelope.event, events.RequestReceived) and request.caller:
                    entries[0].finding.notes.append(
                        f"{request.caller} ordered it by telephone; {request.by} entered it."
                    )
            case events.CommandConfirmed(command=command, received=received, recovered=recovered):
                arrived = self._axis.instant(received)
                entries = entries or [self._open(command.party, command, None, arrived, envelope, deadline_s)]
                entries[0].note("confirmed", now)
                if recovered:
                    entries[0].finding.notes.append(
                        "It was confirmed after a restart; its sender may have had no answer."
                    )
            case events.CommandRefused(party=party, reason=reason, wire=wire):
                entries = entries or [self._open(party, None, wire, now, envelope, deadline_s)]
                entries[0].end("refused", f"Refused: {reason}.")
            case events.ReceiptSent():
                for entry in entries:
                    entry.note("receipt_sent", now)
                return entries
            case events.TargetWritten(writes=writes):
                for entry in entries:
                    decided = next(stage for stage in entry.finding.stages if stage.name == "decided")
                    for write in writes:
                        when = Instant(entry.received.t + decided.after_s, decided.at).plus(write.after_s)
                        entry.note("written", when, write.device, write.error)
                return entries
            case events.TripPulsed(stage="started"):
                for entry in entries:
                    entry.note("pulsed", now)
            case events.TripRequested() | events.TripDeclined() | events.TripPulsed():
                pass
            case _:
                return []
        self._caused[envelope.id] = entries
        return entries

    def decided(self, entries: list[Listed], now: Instant, decision: str) -> None:
        self._caused[decision] = entries
        for entry in entries:
            entry.note("decided", now)

    def _open(
        self,
        party: str,
        command: Command | None,
        wire: Wire | None,
        received: Instant,
        envelope: Envelope[Any],
        deadline_s: float,
    ) -> Listed:
        finding = CommandFinding(source=party, received_at=received.at)
        if command:
            finding.control, finding.value, finding.asked = command.control, command.value, asked(command)
        if wire:
            finding.ioa, finding.value = wire.ioa, wire.value
            finding.asked = finding.asked or f"point {wire.ioa}" + ("" if wire.value is None else f" = {wire.value:g}")
            by_tag_s = (envelope.station_at - wire.sent_at).total_seconds() if wire.sent_at else None
            if by_tag_s is not None and -_TAG_AHEAD_S <= by_tag_s < deadline_s:
                finding.sent_known_by, finding.transit_s = "time_tag", round(max(0.0, by_tag_s), 3)
            elif wire.round_trip_s is not None:
                finding.sent_known_by, finding.transit_s = "round_trip", round(wire.round_trip_s, 3)
            if by_tag_s is not None and finding.sent_known_by != "time_tag":
                finding.notes.append(
                    f"Its time tag is {by_tag_s:.1f} s behind the station's time, and is not counted: "
                    "the clocks disagree, or the link held it for longer than the deadline."
                )
        self.entries.append(Listed(finding, received))
        return self.entries[-1]
