"""Opens a case for each command, and files under it every event that it caused."""

from typing import Any

from tiepoint.audit.evidence.axis import Axis, Instant
from tiepoint.audit.findings import CommandFinding
from tiepoint.audit.judge.outcome import Case
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Wire
from tiepoint_proto.vocabulary import Command
from tiepoint_proto.wording import asked

_TAG_AHEAD_S = 1.0


class Docket:
    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self.cases: list[Case] = []
        self._caused: dict[str | None, list[Case]] = {}

    def file(self, now: Instant, envelope: Envelope[Any], deadline_s: float) -> list[Case]:
        """Returns the cases that this event belongs to."""
        cases = self._caused.get(envelope.cause, [])
        match envelope.event:
            case events.CommandReceived(command=command, wire=wire):
                cases = [self._open(command.party, command, wire, now, envelope, deadline_s)]
            case events.CommandConfirmed(command=command, received=received, recovered=recovered):
                arrived = self._axis.instant(received)
                cases = cases or [self._open(command.party, command, None, arrived, envelope, deadline_s)]
                cases[0].note("confirmed", now)
                if recovered:
                    cases[0].finding.notes.append(
                        "It was confirmed after a restart; its sender may have had no answer."
                    )
            case events.CommandRefused(party=party, reason=reason, wire=wire):
                cases = cases or [self._open(party, None, wire, now, envelope, deadline_s)]
                cases[0].end("refused", f"Refused: {reason}.")
            case events.ReceiptSent():
                for case in cases:
                    case.note("receipt_sent", now)
                return cases
            case events.TargetWritten(writes=writes):
                for case in cases:
                    decided = next(stage for stage in case.finding.stages if stage.name == "decided")
                    for write in writes:
                        when = Instant(case.received.t + decided.after_s, decided.at).plus(write.after_s)
                        case.note("written", when, write.device, write.error)
                return cases
            case events.TripPulsed(stage="started"):
                for case in cases:
                    case.note("pulsed", now)
            case events.TripRequested() | events.TripDeclined() | events.TripPulsed():
                pass
            case _:
                return []
        self._caused[envelope.id] = cases
        return cases

    def decided(self, cases: list[Case], now: Instant, decision: str) -> None:
        self._caused[decision] = cases
        for case in cases:
            case.note("decided", now)

    def _open(
        self,
        party: str,
        command: Command | None,
        wire: Wire | None,
        received: Instant,
        envelope: Envelope[Any],
        deadline_s: float,
    ) -> Case:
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
        self.cases.append(Case(finding, received))
        return self.cases[-1]
