"""Commands, targets and events in the words of the trade."""

from datetime import UTC, datetime
from typing import Any

import msgspec

from tiepoint_proto import events
from tiepoint_proto.market import Duties
from tiepoint_proto.vocabulary import AUTOMATIC, LIMITS, Command, Control, Function, Reactive, Target

# When it is set, and when it is lifted or switched off.
_ASKED = {
    Control.LIMIT_KW: ("limit {:g} kW", "lift the limit"),
    Control.LIMIT_PERCENT: ("limit {:g} %", "lift the limit"),
    Control.FULL_CUT: ("full cut", "release the full cut"),
    Control.OPEN_BREAKER: ("open the breaker", ""),
    Control.REACTIVE_MODE: ("reactive mode {:g}", ""),
    Control.Q_KVAR: ("Q {:+g} kvar", "lift the reactive set-point"),
    Control.COS_PHI: ("cos φ {:+.3f}", "lift the cos φ set-point"),
    Control.U_KV: ("voltage {:g} kV", "lift the voltage set-point"),
    Control.RAMP_UP: ("ramp up {:g} kW/min", "no ramp up"),
    Control.RAMP_DOWN: ("ramp down {:g} kW/min", "no ramp down"),
    Control.RIPPLE_PERCENT: ("limit {:g} % by ripple control", "lift the limit by ripple control"),
    Control.SOURCE_LIMIT_PERCENT: ("limit {:g} % of a source", "lift the limit of a source"),
    Control.IMPORT_LIMIT_PERCENT: ("limit import to {:g} %", "lift the import limit"),
    Control.STORAGE_KW: ("storage {:+g} kW", "release the storage"),
    Control.INSTALLED_KW: ("the units' ratings add up to {:g} kW", "the installed power is the station file's"),
    Control.SHED_PERCENT: ("shed {:g} % of the loads", "restore the loads"),
    Control.FSM_DROOP: ("droop {:g} %", "the usual droop"),
    Control.FSM_DEADBAND: ("deadband {:g} Hz", "the usual deadband"),
    Control.P_OF_F_CURVE: ("a P(f) curve of {:g} points", "the usual P(f) curve"),
    Control.Q_OF_U_CURVE: ("a Q(U) curve of {:g} points", "the usual Q(U) curve"),
    Control.COS_PHI_OF_P_CURVE: ("a cos φ(P) curve of {:g} points", "the usual cos φ(P) curve"),
}
_SWITCHES = {
    Control.Q_ON: "Q set-point",
    Control.COS_PHI_OF_P_ON: "cos φ(P)",
    Control.Q_OF_U_ON: "Q(U)",
    Control.LFSM_O_ON: "LFSM-O",
    Control.FSM_ON: "FSM",
    Control.LFSM_U_ON: "LFSM-U",
    Control.SPARE_ON: "spare",
    Control.SHED_LOAD: "load shedding",
    Control.LIMIT_ON: "P set-point",
    Control.U_ON: "voltage control",
    Control.Q_ZERO_ON: "Q = 0",
    Control.COS_PHI_ON: "cos φ set-point",
    Control.P_OF_F_ON: "P(f)",
    Control.STORAGE_ON: "storage set-point",
}
_DUTIES = {"voltage": "voltage {:.0f} kvar", "simulated_hz": "SIMULATED frequency {:g} Hz"}
_FUNCTIONS = {
    Function.Q: "Q {:+g} kvar",
    Function.COS_PHI: "cos φ {:+.3f}",
    Function.COS_PHI_OF_P: "cos φ(P)",
    Function.Q_OF_U: "Q(U)",
    Function.VOLTAGE: "voltage {:g} kV",
}
_METER_FAULTS = {
    "frozen": "its reading was frozen",
    "zero": "it read zero",
    "sign": "it had the wrong sign",
    "ratio": "it had the wrong transformer ratio",
}


def time_in_words(at: datetime) -> str:
    return at.astimezone(UTC).isoformat(" ", "milliseconds").removesuffix("+00:00")


def duration_in_words(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    for unit_s, unit in (86400, "d"), (3600, "h"), (60, "min"):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds:.1f} s"


def asked(command: Command) -> str:
    slot = f" ({command.slot})" if command.slot else ""
    if command.control is Control.SERVICES:
        return duties_in_words(command.slot, command.duties or Duties())
    if command.control in _SWITCHES:
        return f"{_SWITCHES[command.control]}{slot} {'on' if command.value else 'off'}"
    setting, lifting = _ASKED[command.control]
    lifted = command.value is None or (command.control is Control.FULL_CUT and not command.value)
    until = f" until {time_in_words(command.until)[:19]}" if command.until else ""
    return (lifting if lifted else setting.format(command.value)) + slot + until


def duties_in_words(asset: str, duties: Duties) -> str:
    given = (
        _DUTIES.get(name, f"{name} {{:.0f}} kW").format(each) for name, each in msgspec.to_builtins(duties).items()
    )
    return f"{asset}: {', '.join(given) or 'no services'}"


def reactive_in_words(reactive: Reactive) -> str:
    return f"{_FUNCTIONS[reactive.function].format(reactive.value)} by {reactive.set_by}"


def holder_in_words(party: str, name: str | None) -> str:
    """`name` tells the station's own limits apart."""
    return f"{party} ({name})" if name else party


def distrust_in_words(fault: events.MeterFault | None) -> str:
    cause = _METER_FAULTS[fault] if fault else "it did not follow the inverters"
    return f"the meter was not trusted: {cause}"


def decision_in_words(decision: events.TargetDecided) -> str:
    """A target names only parties, so the station's own limits are listed after it."""
    own = [asked(each) for each in decision.standing.in_force if each.party == AUTOMATIC and each.control in LIMITS]
    if not own:
        return target_in_words(decision.target)
    return f"{target_in_words(decision.target)}; {AUTOMATIC}: {', '.join(own)}"


def target_in_words(target: Target) -> str:
    words = "no limit" if target.limit_kw is None else f"{target.limit_kw:g} kW"
    words = ("full cut" if target.cut else words) + (f" by {target.set_by}" if target.set_by else "")
    if target.beat:
        words += ", over " + ", ".join(f"{claim.party} ({claim.kw:g} kW)" for claim in target.beat)
    if (reactive := target.reactive) and not target.cut:
        words += f"; {reactive_in_words(reactive)}"
    words += "".join(f"; {source} at most {percent:g} %" for source, percent in target.source_percent.items())
    words += "".join(f"; {asked(Command('', control, value))}" for control, value in target.parameters.items())
    words += "".join(f"; {duties_in_words(*each)}" for each in target.duties.items())
    words += f"; shed {', '.join(target.shed)}" if target.shed else ""
    return words + "".join(f"; {_SWITCHES[control]}" for control in target.frequency_response)


def interruption_in_words(event: events.RecordInterrupted | events.SigningKeyChanged) -> str:
    if isinstance(event, events.SigningKeyChanged):
        return "the signing key was changed"
    return "the record was restored from a backup" if event.why == "restored" else "the bus lost a part of its log"


def event_in_words(event: Any) -> str:
    match event:
        case events.RequestReceived(command=command, by=str(by), caller=str(caller)):
            return f"{command.party}: {asked(command)}, ordered by {caller} and entered by {by}"
        case events.RequestReceived(command=command, by=str(by)):
            return f"{command.party}: {asked(command)}, by {by}"
        case events.AlarmsChanged(change=change, changed=changed):
            by = f" by {changed[0].acknowledged_by}" if change == "acknowledged" else ""
            return f"{change}{by}: {'; '.join(alarm.text for alarm in changed)}"
        case events.ScheduleChanged(change=change, entry=entry, by=by):
            what = f"from {time_in_words(entry.start)[:19]} {asked(entry.command)}"
            return f"{change} by {by}: {entry.command.party}, {what}"
        case events.CommandReceived() | events.CommandConfirmed() | events.CommandExpired():
            return f"{event.command.party}: {asked(event.command)}"
        case events.CommandTerminated(command=command, failure=failure):
            return f"{command.party}: {asked(command)}: {failure or 'carried out'}"
        case events.CommandRefused(party=party, reason=reason):
            return f"{party}: {reason}"
        case events.TargetDecided():
            return decision_in_words(event)
        case events.OutsideLimitCleared(by=by, inverters=inverters):
            limits = ", ".join(f"{name} ({percent:g} %)" for name, percent in inverters.items())
            return f"{by} cleared the outside limit of {limits}"
        case events.RecordInterrupted() | events.SigningKeyChanged():
            return f"since {time_in_words(event.since)}: {interruption_in_words(event)}"
        case events.DecisionRecalled(decision=decision, decided=decided, witness=witness):
            return f"{witness} knows of a decision of {time_in_words(decided.at)}: {decision_in_words(decision)}"
        case events.CheckpointWitnessed(checkpoint=number):
            return f"checkpoint {number}"
        case events.AccessChanged(change=change, token=token, role=role, by=by):
            return f"{change.replace('_', ' ')}: {token} ({role}), by {by}"
        case events.StationConfigured(station=station, software=software):
            return f"profile {station.profile.name}, {station.plant.max_power_kw:g} kW, Tiepoint {software}"
        case events.TargetWritten(writes=writes):
            failed = [f"; {write.device}: {write.error}" for write in writes if write.error]
            return f"{len(writes)} devices within {max(write.after_s for write in writes):.3f} s" + "".join(failed)
        case events.DeviceChanged(device=device, problem=problem):
            return f"{device}: {problem or 'in order'}"
        case events.HealthChanged(problems=problems, warnings=warnings):
            told = [*(f"{name} {problem}" for name, problem in problems.items()), *warnings.values()]
            return "; ".join(told) or "in order"
        case events.SamplesDropped(count=count, since=since, reason=reason):
            return f"{count} since {time_in_words(since.at)}: {reason}"
        case events.LinkChanged(up=up, reason=reason):
            return f"{'up' if up else 'down'}: {reason}"
        case events.StatusReported(changes=changes):
            return values_in_words(dict(changes))
        case events.Sampled(signals=values) | events.MeasurementsReported(values=values):
            return values_in_words(values)
    fields = msgspec.to_builtins(event)
    return ", ".join(f"{name} {value}" for name, value in fields.items() if name not in ("kind", "received", "sent"))


def values_in_words(values: dict[Any, Any]) -> str:
    return ", ".join(f"{key} {'invalid' if value is None else format(value, 'g')}" for key, value in values.items())
