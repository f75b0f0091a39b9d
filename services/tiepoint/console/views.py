"""A station's state as people are shown it: in the API, the page and the terminal. Pure."""

import math
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict, replace

from tiepoint_proto.events import Alarm
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    AUTOMATIC,
    LIMITS,
    LIMITS_IN_PERCENT,
    METERED,
    NO_PARTIES,
    OPERATOR,
    UNITS,
    Command,
    Control,
    Signal,
)
from tiepoint_proto.wording import asked, reactive_in_words

_TOLERANCE = 0.005
"""Of the maximum, as the audit's default."""
_SOMEONE_ELSE = "another party"


class Value(Struct):
    """A signal's last reading."""

    value: float
    unit: str
    at: datetime
    stale: bool


class Deadline(Struct):
    """The deadline of the limit in force. It is for watching; the audit judges."""

    state: Literal["running", "met", "missed"]
    margin_s: float
    """What is left of it, or what was left when the meter met the limit."""


class Summary(Struct, kw_only=True):
    """A station's row in the fleet's table."""

    id: str
    max_power_kw: float
    link: Literal["up", "down", "unknown"]
    local: bool
    power: Value | None
    limit_kw: float | None
    set_by: str | None
    limit_name: str | None
    """Which of the station's own limits prevails, if one does."""
    over_limit: bool
    deadline: Deadline | None
    alarms: int
    unacknowledged: int
    worst_alarm: Alarm | None
    site: str | None = None
    """At a centre, the site that the station runs at. It can only be looked at."""
    cut_off: bool = False
    """Its site does not answer, so all this is as it was last heard."""


class Row(Struct):
    """What the lists of stations and of alarms need of one station. It names every party."""

    summary: Summary
    alarms: tuple[Alarm, ...]


class ClaimView(Struct):
    """One party's limit, as it ranks among the others."""

    party: str
    kw: float
    words: str
    wins: bool
    until: datetime | None
    id: str | None
    """Of the scheduled limit or the rule that it comes from."""
    name: str | None = None
    """The same, for one of the station's own: the contracted maximum, a standing limit or a rule."""


class ScheduledLimit(Struct, rename={"start": "from"}):
    """A party's limit for a period to come."""

    id: str
    party: str
    kw: float | None
    percent: float | None
    start: datetime
    until: datetime | None
    by: str


class Detail(Summary, kw_only=True):
    """All that a station's own page shows."""

    at: datetime
    profile: str
    deadline_s: float
    breaker: Literal["closed", "open", "undetermined", "unknown"]
    measurements: dict[str, Value]
    claims: list[ClaimView]
    """The lowest first."""
    deferred: list[str]
    """The operator's commands that wait for the return to remote."""
    reactive: str | None
    scheduled: list[ScheduledLimit]
    listed_alarms: list[Alarm]
    problems: dict[str, str]


def summary(station: Station, state: State, party: str | None = None) -> Summary:
    """A `party` is not told which other party holds the plant."""
    power = _value(station, state, Signal.ACTIVE_POWER)
    limit_kw, max_kw = state.target.limit_kw, station.plant.max_power_kw
    response = state.signals.get(Signal.RESPONSE_DUE)
    ceiling_kw = state.target.ceiling_kw(response.value if response else 0)
    over = bool(power and ceiling_kw is not None and power.value > ceiling_kw + _TOLERANCE * max_kw)
    return Summary(
        id=station.id,
        max_power_kw=max_kw,
        link=_link(state),
        local=state.standing.local,
        power=power,
        limit_kw=limit_kw,
        set_by=state.target.set_by and _named(state.target.set_by, party),
        limit_name=_limit_name(station, state),
        over_limit=over,
        deadline=_deadline(station, state, over),
        alarms=len(state.alarms),
        unacknowledged=sum(not alarm.acknowledged_by for alarm in state.alarms),
        worst_alarm=min(state.alarms, key=urgency, default=None),
    )


def row(station: Station, state: State) -> Row:
    return Row(summary(station, state), state.alarms)


def as_seen_by(party: str | None, whole: Summary) -> Summary:
    """The same as `summary` gives for that `party`."""
    return replace(whole, set_by=_named(whole.set_by, party)) if party and whole.set_by else whole


def detail(station: Station, state: State, party: str | None = None) -> Detail:
    values = {str(signal): _value(station, state, signal) for signal in (*METERED, Signal.AVAILABLE_POWER)}
    reactive = state.target.reactive
    return Detail(
        **asdict(summary(station, state, party)),
        at=state.at,
        profile=station.profile.name,
        deadline_s=float(station.deadline_s),
        breaker=_breaker(station, state),
        measurements={name: value for name, value in values.items() if value},
        claims=_claims(station, state, party),
        deferred=list(map(asked, state.standing.deferred)),
        reactive=reactive_in_words(replace(reactive, set_by=_named(reactive.set_by, party))) if reactive else None,
        scheduled=[
            scheduled_limit(each.command, each.start, each.by)
            for each in sorted(state.schedule, key=lambda each: each.start)
            if not each.begun and party in (None, each.command.party)
        ],
        listed_alarms=sorted(state.alarms, key=urgency),
        problems=state.device_problems | state.service_problems,
    )


def scheduled_limit(command: Command, start: datetime, by: str) -> ScheduledLimit:
    kw, percent = (command.value, None) if command.control is Control.LIMIT_KW else (None, command.value)
    return ScheduledLimit(command.slot, command.party, kw, percent, start, command.until, by)


def urgency(alarm: Alarm) -> tuple[object, ...]:
    """A sort key: active before cleared, high before low, unacknowledged first, and then the newest."""
    return bool(alarm.cleared_at), alarm.priority != "high", bool(alarm.acknowledged_by), -alarm.raised_at.timestamp()


def problems_first(station: Summary) -> tuple[object, ...]:
    """An alarm takes seconds to be raised, and needs a console. What can be seen without one comes next."""
    if station.worst_alarm:
        return *urgency(station.worst_alarm)[:3], station.id
    doubtful = station.over_limit or station.link != "up" or not station.power or station.power.stale
    # 2 sorts after False and True, so a doubtful station follows the active alarms, and a sound one the cleared.
    return not doubtful, 2, 2, station.id


def _link(state: State) -> Literal["up", "down", "unknown"]:
    if state.service_problems.keys() & {"gateway", "bus"}:
        return "unknown"
    return "up" if state.link_up else "down"


def _value(station: Station, state: State, signal: Signal) -> Value | None:
    if not (last := state.signals.get(signal)):
        return None
    stale = (state.at - last.at).total_seconds() > station.plant.stale_after_s
    return Value(last.value, UNITS.get(signal, ""), last.at, stale)


def _deadline(station: Station, state: State, over: bool) -> Deadline | None:
    if state.target.limit_kw is None or not state.lowered_at:
        return None
    if (margin := state.margin_s) and margin.at >= state.lowered_at:
        return Deadline("met" if margin.value else "missed", margin.value)
    left_s = round(station.deadline_s + state.ramp_s - (state.at - state.lowered_at).total_seconds(), 1)
    if left_s > 0:
        return Deadline("running", left_s)
    return Deadline("missed", 0) if over else None


def _breaker(station: Station, state: State) -> Literal["closed", "open", "undetermined", "unknown"]:
    closed, opened = (_value(station, state, each) for each in (Signal.BREAKER_CLOSED, Signal.BREAKER_OPEN))
    says_closed = set()
    if closed and not closed.stale:
        says_closed.add(bool(closed.value))
    if opened and not opened.stale:
        says_closed.add(not opened.value)
    if len(says_closed) != 1:
        return "undetermined" if says_closed else "unknown"
    return "closed" if True in says_closed else "open"


def _claims(station: Station, state: State, party: str | None) -> list[ClaimView]:
    """The arbiter's own ranking, with the command behind each claim."""
    target, max_kw = state.target, station.plant.max_power_kw
    operators_base_kw = station.base_kw(target.parameters.get(Control.INSTALLED_KW))
    counted = {(claim.party, claim.kw) for claim in target.beat} | {(target.set_by, target.limit_kw)}
    claims = []
    for command in state.standing.in_force:
        if command.control not in LIMITS or command.value is None:
            continue
        is_full_cut = command.control is Control.FULL_CUT
        if is_full_cut and not command.value:
            continue
        kw = 0 if is_full_cut else command.value
        if command.control in LIMITS_IN_PERCENT:
            kw *= (operators_base_kw if command.party == OPERATOR else max_kw) / 100
        kw = min(kw, max_kw)
        if not any(who == command.party and math.isclose(counted_kw or 0, kw) for who, counted_kw in counted):
            continue
        name = _named(command.party, party)
        words = asked(replace(command, slot="", until=None))
        until, slot = (None, "") if name == _SOMEONE_ELSE else (command.until, command.slot)
        claim = ClaimView(name, kw, words, wins=False, until=until, id=slot or None)
        if command.party == AUTOMATIC:
            claim.name = command.slot
        rank = (kw, command.party != target.set_by, not is_full_cut)
        claims.append((rank, claim))
    ranked = [claim for _, claim in sorted(claims, key=lambda each: each[0])]
    return [replace(claim, wins=claim is ranked[0]) for claim in ranked]


def _limit_name(station: Station, state: State) -> str | None:
    if state.target.set_by != AUTOMATIC:
        return None
    return next((claim.name for claim in _claims(station, state, None) if claim.wins), None)


def _named(name: str, asking: str | None) -> str:
    """A party's name, as the party that is asking may see it."""
    return name if asking is None or name in (asking, *NO_PARTIES) else _SOMEONE_ELSE
