"""From the findings to one word. Where evidence is missing, that word is never "pass"."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from tiepoint.audit.findings import Audit, Fleet, Verdict
from tiepoint_proto.wording import distrust_in_words, duration_in_words, time_in_words


def verdict_on(audit: Audit, disorder: Sequence[datetime]) -> tuple[Verdict, list[str]]:
    """A record that cannot be trusted convicts nobody. A proven fault stands, whatever else is unproven."""
    outcomes = [command.outcome for command in audit.commands]
    quantities = [deviation.quantity for deviation in audit.deviations]
    untrusted = [f"The record is damaged: {damage}." for damage in audit.chain.damage] + [
        f"The host restarted with its clock set back, to {time_in_words(at)}, so the order of events is in doubt."
        for at in disorder[:1]
    ]
    faults = (
        _counted(
            (outcomes.count("missed"), "command", "missed the deadline"),
            (len(audit.breaches), "excursion", "went above a limit in force"),
            (quantities.count("reactive_power"), "run", "of reactive power lay outside what was owed"),
            (quantities.count("frequency_response"), "run", "of active power did not answer the frequency"),
            (quantities.count("set_point"), "run", "of active power did not follow the set-point"),
            (quantities.count("storage_power"), "run", "of the storage's power did not follow its set-point"),
            (quantities.count("shed_loads"), "run", "of readings showed fewer loads shed than were asked for"),
            (len(audit.disagreements), "decision", "went against the grid code"),
            (audit.replay.divergences, "decision", "came out differently in the replay"),
        )
        + audit.link.shortfalls
    )
    doubts = _counted(
        (outcomes.count("unproven"), "command", "cannot be proven either way"),
        (sum(gap.under_limit for gap in audit.gaps), "gap", "in the meter's readings fell under a limit"),
    )
    for fault in dict.fromkeys(each.fault for each in audit.meter_distrusted):
        distrusted_s = sum(each.seconds for each in audit.meter_distrusted if each.fault == fault)
        doubts.append(f"For {duration_in_words(distrusted_s)} {distrust_in_words(fault)}.")
    for why in dict.fromkeys(each.why for each in audit.doubts):
        doubted_s = sum(each.seconds for each in audit.doubts if each.why == why)
        doubts.append(f"For {duration_in_words(doubted_s)}, {why}.")
    if not audit.meter_samples:
        doubts.append("The period has no reading of the meter.")
    if doubts and audit.chain.samples_removed:
        doubts.append("The retention has removed samples.")
    verdict: Verdict = "unproven" if untrusted else "fail" if faults else "unproven" if doubts else "pass"
    return verdict, [*untrusted, *faults, *doubts]


def fleet_of(audits: Iterable[Audit], not_audited: dict[str, str]) -> Fleet:
    ranked = sorted(audits, key=lambda audit: (("fail", "unproven", "pass").index(audit.verdict), audit.station))
    worst = ranked[0].verdict if ranked else "unproven"
    return Fleet("unproven" if worst == "pass" and not_audited else worst, ranked, not_audited)


def _counted(*findings: tuple[int, str, str]) -> list[str]:
    return [f"{count} {noun}{'s' * (count > 1)} {what}." for count, noun, what in findings if count]
