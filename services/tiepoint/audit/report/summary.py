"""Sentences and rows that the page, the spreadsheet and the terminal share."""

from tiepoint.audit.findings import Audit, Chain, CommandFinding, Deviation, Holding, name_of
from tiepoint_proto.vocabulary import OPERATOR
from tiepoint_proto.wording import duration_in_words, time_in_words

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
        len(audit.breaches) + len(audit.deviations),
        len(audit.gaps),
        f"{audit.link.availability_percent:.2f} %",
        f"{sum(each.estimated_lost_kwh for each in audit.energy):.1f} kWh",
    )


def beaten(holding: Holding) -> list[str]:
    """The claims that it prevailed over. One of the station's own goes by its name."""
    return [f"{name_of(claim) or claim.party} ({claim.kw:g} kW)" for claim in holding.beat]


def deviation_in_words(deviation: Deviation) -> str:
    owed, found = deviation.owed, deviation.found
    if deviation.quantity == "reactive_power":
        return f"Q was {found:g} kvar into the grid, and {owed:g} kvar would just have met {deviation.set_by}'s demand"
    if deviation.quantity == "storage_power":
        return f"The storage gave {found:g} kW, and {owed:g} kW would just have met its set-point"
    if deviation.quantity == "shed_loads":
        return f"Loads of {found:g} kW were switched off, and {owed:g} kW would just have met the command"
    if found < owed:
        return f"P was {found:g} kW, and the plant owed at least {owed:g} kW"
    return f"P was {found:g} kW, and the frequency response allowed at most {owed:g} kW"


def stamps_in_words(chain: Chain) -> str:
    if chain.witnessed_until is None:
        return f"{chain.stamps}, of which none was checked against an authority's certificate"
    longest = duration_in_words(chain.longest_unwitnessed_s or 0)
    return f"checked up to {time_in_words(chain.witnessed_until)}; nothing waited longer than {longest} for its stamp"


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
