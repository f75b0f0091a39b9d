"""Sentences and rows that the page, the spreadsheet and the terminal share."""

from tiepoint.audit.findings import Audit, CommandFinding, Holding, name_of
from tiepoint_proto.vocabulary import OPERATOR
from tiepoint_proto.wording import duration_in_words

FLEET_HEADINGS = (
    "Station", "Verdict", "Commands", "Missed", "Slowest", "Breaches", "Gaps", "Link up", "Lost, estimated",
)  # fmt: skip


def fleet_row(audit: Audit) -> tuple[object, ...]:
    settled = [each.settled_after_s for each in audit.commands if each.settled_after_s is not None]
    return (
        audit.station,
        audit.verdict,
        len(audit.commands),
        sum(command.outcome == "missed" for command in audit.commands),
        duration_in_words(max(settled)) if settled else "",
        len(audit.breaches),
        len(audit.gaps),
        f"{audit.link.availability_percent:.2f} %",
        f"{sum(each.estimated_lost_kwh for each in audit.energy):.1f} kWh",
    )


def beaten(holding: Holding) -> list[str]:
    """The claims that it prevailed over. One of the station's own goes by its name."""
    return [f"{name_of(claim) or claim.party} ({claim.kw:g} kW)" for claim in holding.beat]


def sending(command: CommandFinding) -> str:
    """What is known of when a command was sent, which is what the operator counts from."""
    if command.sent_known_by == "time_tag":
        return (
            f"By its time tag it was sent {command.transit_s:.3f} s before it arrived. That is as exact as the last "
            "clock synchronisation, and counts against the deadline."
        )
    if command.sent_known_by == "round_trip":
        return (
            f"When it was sent is not known. The link's round trip, {command.transit_s:.3f} s, is counted against the "
            "deadline as an estimate; a command that was held up on the way would not show."
        )
    link = ", and no round trip of the link had been measured" if command.source == OPERATOR else ""
    return f"When it was sent is not known{link}. The deadline is counted from its arrival."
