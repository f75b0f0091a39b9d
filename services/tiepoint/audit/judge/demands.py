"""What each command demands, as a test of one reading, with its deadline and clause."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tiepoint.audit.judge.in_force import Book, Key, kvar_due, kw_in, part_of
from tiepoint_proto.vocabulary import (
    CONTRACTED_MAXIMUM,
    FREQUENCY_RESPONSE,
    LIMITS,
    LINE_VOLTAGES,
    OUTSIDE,
    PART_LIMITS,
    REACTIVE_CONTROLS,
    Command,
    Control,
    Reactive,
    Signal,
)

Reading = Mapping[Any, float | None]
Test = Callable[[Reading], bool | None]
"""None where the reading does not tell."""

_OF_FREQUENCY = (*FREQUENCY_RESPONSE, Control.FSM_DROOP, Control.FSM_DEADBAND, Control.P_OF_F_CURVE)
_TRANSFORMER = 0.05
"""The share of the maximum that may be lost as reactive power between inverters at their limit and the meter."""


class Demand(NamedTuple):
    deadline_s: float
    clause: str | None
    test: Test | None = None
    """None where there is no level to reach: after a release, the weather decides."""
    limit_kw: float | None = None
    reactive: Reactive | None = None
    hold_s: float = 5.0
    """A level counts as reached from the first reading of a run that lasts this long, or to the deadline or the end."""
    key: Key | None = None
    """Of the command that holds the limit."""
    part: str | None = None
    ramp_s: float = 0
    """The part of the deadline that the operator's ramp takes."""


def demand_of(command: Command, book: Book, p_kw: float, tolerance_kw: float, tolerance_kvar: float) -> Demand:
    if command.control in (Control.LIMIT_ON, Control.RAMP_DOWN):
        command = book.switched or Command(command.party, Control.LIMIT_KW, None)
    station, control = book.station, command.control
    profile = station.profile
    if control is Control.OPEN_BREAKER:
        return Demand(profile.breaker_deadline, profile.clauses["breaker"], _breaker_is_open, hold_s=0)
    if control in LIMITS or control in PART_LIMITS:
        cut, kw = control is Control.FULL_CUT, None if command.party == OUTSIDE else book.kw_of(command)
        part, ramp_s = part_of(command), 0 if kw is None else round(book.ramp_s(command.key, p_kw, kw), 1)
        test = None if kw is None else _at_most(kw + tolerance_kw, tolerance_kvar if cut else math.inf, part)
        clause = profile.clauses["full_cut" if cut else "limit"]
        if command.slot == CONTRACTED_MAXIMUM:
            clause = profile.clauses.get("max_power") or clause
        return Demand(station.deadline_s + ramp_s, clause, test, kw, key=command.key, part=part, ramp_s=ramp_s)
    if control in REACTIVE_CONTROLS:
        reactive = None if book.cut else book.reactive
        if reactive and reactive.set_by != command.party:
            reactive = None
        test = _follows(reactive, book, tolerance_kvar) if reactive else None
        return Demand(profile.reactive_deadline, profile.clauses["reactive"], test, reactive=reactive)
    return Demand(station.deadline_s, profile.clauses["frequency"] if control in _OF_FREQUENCY else None)


def _at_most(kw: float, kvar: float, part: str | None) -> Test:
    def test(reading: Reading) -> bool | None:
        p_kw = kw_in(reading, part)
        return None if p_kw is None else p_kw <= kw and abs(reading.get(Signal.REACTIVE_POWER) or 0) <= kvar

    return test


def _follows(reactive: Reactive, book: Book, tolerance_kvar: float) -> Test:
    station, able_kvar = book.station, math.inf

    def test(reading: Reading) -> bool | None:
        nonlocal able_kvar
        p_kw, q_kvar = reading.get(Signal.ACTIVE_POWER), reading.get(Signal.REACTIVE_POWER)
        volts = [u_kv for signal in LINE_VOLTAGES if (u_kv := reading.get(signal))]
        if (told := reading.get(Signal.REACTIVE_RANGE)) is not None:
            able_kvar = told
        if p_kw is None or q_kvar is None:
            return None
        due = kvar_due(station, reactive, p_kw, sum(volts) / len(volts) if volts else None)
        if due is None:
            return None
        # A set-point beyond what the plant can do is to be clamped, not failed.
        least = min(abs(due), able_kvar - _TRANSFORMER * station.plant.max_power_kw)
        return least - tolerance_kvar <= q_kvar * math.copysign(1, due) <= abs(due) + tolerance_kvar

    return test


def _breaker_is_open(reading: Reading) -> bool | None:
    is_open, is_closed = reading.get(Signal.BREAKER_OPEN), reading.get(Signal.BREAKER_CLOSED)
    return None if is_open is None and is_closed is None else is_open != 0 and is_closed != 1
