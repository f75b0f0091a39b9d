"""What one command asks for by itself: its deadline, its clause, and the level that the watches are asked about."""

from typing import Literal, NamedTuple

from tiepoint.audit.judge import reactive
from tiepoint.audit.judge.in_force import InForce, Key, part_of
from tiepoint_proto.vocabulary import (
    CONTRACTED_MAXIMUM,
    FREQUENCY_RESPONSE,
    LIMITS,
    OUTSIDE,
    PART_LIMITS,
    REACTIVE_CONTROLS,
    Command,
    Control,
)

_OF_FREQUENCY = (*FREQUENCY_RESPONSE, Control.FSM_DROOP, Control.FSM_DEADBAND, Control.P_OF_F_CURVE)


class Demand(NamedTuple):
    """One with no limit, no Q and no trip has no level: after a release, the weather decides."""

    deadline_s: float
    clause: str | None
    limit_kw: float | None = None
    key: Key | None = None
    """Of the command that holds the limit."""
    part: str | None = None
    q: reactive.Demand | None = None
    opens_the_breaker: bool = False
    reaches: Literal["set_point", "reserve", "storage_power", "shed_loads"] | None = None
    """What the plant must come to, besides staying under a limit."""

    @property
    def has_level(self) -> bool:
        return self.limit_kw is not None or self.q is not None or self.opens_the_breaker or self.reaches is not None


def demand_of(command: Command, in_force: InForce, p_kw: float) -> Demand:
    """`p_kw` is where the grid operator's ramp starts."""
    if command.control is Control.LIMIT_ON or command.control in ramps_of(in_force):
        command = in_force.switched or Command(command.party, Control.LIMIT_KW, None)
    station, control = in_force.station, command.control
    profile = station.profile
    if control is Control.OPEN_BREAKER:
        return Demand(profile.breaker_deadline, profile.clauses["breaker"], opens_the_breaker=True)
    if control in LIMITS or control in PART_LIMITS:
        return _limit(command, in_force, p_kw)
    if control in REACTIVE_CONTROLS:
        function = None if in_force.cut else in_force.reactive
        q = reactive.Demand(function, command.party) if function and function.set_by == command.party else None
        return Demand(profile.reactive_deadline, profile.clauses["reactive"], q=q)
    keeps_a_reserve = profile.follows_set_point and station.frequency.reserve_percent
    if control is Control.FSM_ON and command.value and keeps_a_reserve:
        return Demand(station.deadline_s, profile.clauses["frequency"], key=command.key, reaches="reserve")
    if control in (Control.STORAGE_ON, Control.STORAGE_KW) and in_force.storage_kw is not None:
        return Demand(station.deadline_s, profile.clauses.get("storage"), reaches="storage_power")
    if control is Control.SHED_PERCENT and command.value:
        return Demand(station.deadline_s, profile.clauses.get("loads"), reaches="shed_loads")
    return Demand(station.deadline_s, profile.clauses["frequency"] if control in _OF_FREQUENCY else None)


def ramps_of(in_force: InForce) -> tuple[Control, ...]:
    """Those that move the deadline of the switched limit."""
    return (Control.RAMP_DOWN, Control.RAMP_UP) if in_force.station.profile.follows_set_point else (Control.RAMP_DOWN,)


def _limit(command: Command, in_force: InForce, p_kw: float) -> Demand:
    station, clauses = in_force.station, in_force.station.profile.clauses
    is_a_cut = command.control is Control.FULL_CUT
    clause = clauses["full_cut" if is_a_cut else "limit"]
    if command.slot == CONTRACTED_MAXIMUM:
        clause = clauses.get("max_power") or clause
    kw = None if command.party == OUTSIDE else in_force.kw_of(command)
    if kw is None:
        return Demand(station.deadline_s, clause, key=command.key, part=part_of(command))
    deadline_s = station.deadline_s + round(in_force.ramp_s(command.key, p_kw, kw), 1)
    if station.profile.follows_set_point and in_force.is_switched(command.key):
        deadline_s += round(in_force.rise_s(p_kw, kw), 1)
        return Demand(deadline_s, clause, kw, command.key, reaches="set_point")
    q = reactive.Demand(None, command.party) if is_a_cut else None
    return Demand(deadline_s, clause, kw, command.key, part_of(command), q)
