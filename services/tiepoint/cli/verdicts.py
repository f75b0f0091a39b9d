"""An audit in the terminal."""

from collections.abc import Sequence

from tiepoint.audit.findings import Audit, Breach, CommandFinding, Fleet
from tiepoint.audit.report.summary import FLEET_HEADINGS, beaten, deviation_in_words, fleet_row, stamps_in_words
from tiepoint.cli.output import print_table, say
from tiepoint_proto.wording import distrust_in_words, duration_in_words, holder_in_words, time_in_words

_STAGES = {
    "Confirmed": "confirmed",
    "Receipt": "receipt_sent",
    "Decided": "decided",
    "Written": "written",
    "Reached": "reached",
    "Acked": "measurement_acknowledged",
}


def print_audit(audit: Audit) -> None:
    settings = audit.settings[-1]
    say(f"{audit.station}, {time_in_words(audit.start)} to {time_in_words(audit.end)} UTC. {settings.title}.")
    if audit.chain.damage:
        say(f"THE RECORD IS DAMAGED, so nothing below can be relied on: {audit.chain.damage[0]}.")
    for caveat in audit.caveats:
        say(f"NOTE: {caveat}")
    _print_commands(audit)
    _print_limits(audit)
    _print_market_services(audit)
    _section("Findings", ("From", "For", "What"), sorted(_findings(audit)))
    say()
    _print_link_and_record(audit)
    say(
        f"Tolerance: {audit.tolerance_percent:g} % of the maximum ({settings.tolerance_kw:g} kW); "
        f"{audit.reactive_tolerance_percent:g} % for reactive power."
    )
    say(f"Verdict: {audit.verdict}")
    for reason in audit.reasons:
        say(f"  {reason}")


def print_fleet(fleet: Fleet) -> None:
    print_table(FLEET_HEADINGS, map(fleet_row, fleet.stations))
    say(f"Verdict: {fleet.verdict}")
    remarks = [(each.station, " ".join([*each.caveats, *each.reasons])) for each in fleet.stations]
    for station, why in (*remarks, *fleet.not_audited.items()):
        if why:
            say(f"  {station}: {why}")


def _print_commands(audit: Audit) -> None:
    _section(
        "Commands, with seconds since each was received",
        ("Received", "From", "Command", *_STAGES, "Deadline", "Clause", "Outcome"),
        [_command(command) for command in audit.commands],
    )
    for command in audit.commands:
        if command.notes and command.outcome != "met":
            say(f"  {time_in_words(command.received_at)}: {' '.join(command.notes)}")
    if audit.commands:
        known = sum(command.sent_known_by == "time_tag" for command in audit.commands)
        estimated = sum(command.sent_known_by == "round_trip" for command in audit.commands)
        say(f"Sending time: known from a time tag for {known}, estimated from the link's round trip for {estimated}.")


def _print_limits(audit: Audit) -> None:
    _section(
        "Who held the plant",
        ("From", "For", "Held by", "Limit", "Prevailed over"),
        [
            (
                *(time_in_words(each.start), duration_in_words(each.seconds)),
                holder_in_words(each.set_by or "nobody", each.name),
                None if each.limit_kw is None else f"{each.limit_kw:g} kW",
                ", ".join(beaten(each)),
            )
            for each in audit.limits
        ],
    )
    _section(
        "What each limit cost: an estimate",
        ("Party", "Held for", "Energy lost", "Not estimated"),
        [
            (
                each.party,
                duration_in_words(each.held_s),
                f"{each.estimated_lost_kwh:.1f} kWh",
                duration_in_words(each.not_estimated_s),
            )
            for each in audit.energy
        ],
    )


def _print_market_services(audit: Audit) -> None:
    _section(
        "Market services",
        ("Party", "Service", "Scheduled", "Delivered", "Overruled", "Unproven"),
        [
            (
                each.party,
                f"{each.service} by the {each.asset}" + ", SIMULATED frequency" * each.simulated,
                *map(duration_in_words, (each.scheduled_s, each.delivered_s, each.overruled_s, each.unproven_s)),
            )
            for each in audit.services
        ],
    )


def _print_link_and_record(audit: Audit) -> None:
    chain, replay = audit.chain, audit.replay
    longest = duration_in_words(audit.link.longest_outage_s)
    say(f"Link: up {audit.link.availability_percent:.2f} %, longest outage {longest}.")
    if audit.link.required:
        say(f"Required of the link: {audit.link.required}.")
    say(f"Replay: {replay.events} events, {replay.decisions} decisions, {replay.divergences} divergences.")
    say(f"Chain: {chain.rows} rows, {chain.checkpoints} checkpoints, {chain.unsigned} rows not yet signed.")
    for key in chain.keys:
        say(f"Key: {key}" + ("" if chain.pinned else " (not compared with a known one; give --key)"))
    if chain.stamps or chain.witnessed_until:
        say(f"Time stamps: {stamps_in_words(chain)}.")


def _command(command: CommandFinding) -> tuple[object, ...]:
    after_s: dict[str, str] = {stage.name: f"{stage.after_s:.3f}" for stage in command.stages}
    return (
        *(time_in_words(command.received_at), command.source, command.asked),
        *(after_s.get(name) for name in _STAGES.values()),
        *(command.deadline_s and f"{command.deadline_s:g}", command.clause, command.outcome),
    )


def _breach(breach: Breach) -> str:
    limit = f"{breach.set_by}'s {breach.limit_kw:g} kW"
    if breach.name:
        limit = f"{breach.limit_kw:g} kW ({breach.name})"
    if breach.of:
        limit += f" on {breach.of}"
    return f"breach of {limit}, up to {breach.peak_kw:g} kW ({breach.clause})"


def _findings(audit: Audit) -> list[tuple[str, str, str]]:
    stretches = [
        *((breach, _breach(breach)) for breach in audit.breaches),
        *((each, f"{deviation_in_words(each)} ({each.clause})") for each in audit.deviations),
        *((each, each.why) for each in audit.doubts),
        *((gap, "no reading of the meter" + ", under a limit" * gap.under_limit) for gap in audit.gaps),
        *((each, distrust_in_words(each.fault)) for each in audit.meter_distrusted),
        *((each, "local mode") for each in audit.local_mode),
        *((each, "link down") for each in audit.link.outages),
    ]
    instants = [
        *((each.at, f"the {each.clock}'s clock stepped by {each.step_s:+g} s") for each in audit.clock_steps),
        *((each.at, f"decided {each.decided}; the grid code gives {each.expected}") for each in audit.disagreements),
        *((each.at, f"decided {each.decided}; the replay gives {each.expected}") for each in audit.replay.details),
        *(
            (each.due_at, f"router reset due: {each.outcome}" + (f", {each.late_s:+g} s" if each.late_s else ""))
            for each in audit.router_resets
        ),
    ]
    return [
        *((time_in_words(each.start), duration_in_words(each.seconds), what) for each, what in stretches),
        *((time_in_words(at), "", what) for at, what in instants),
    ]


def _section(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        say()
        say(title)
        print_table(headings, rows)
