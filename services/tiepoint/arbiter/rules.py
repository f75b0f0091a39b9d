"""Who prevails. Pure: no clock, no measurement, no I/O, so that a replay gives the same answer."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from tiepoint_proto.events import (
    CommandConfirmed,
    CommandExpired,
    Event,
    LocalModeChanged,
    Standing,
    StationConfigured,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    FREQUENCY_RESPONSE,
    FUNCTIONS,
    LIMITS,
    OPERATOR,
    Claim,
    Command,
    Control,
    Function,
    Reactive,
    Target,
)

_SET_POINTS = {Function.Q: Control.Q_KVAR, Function.COS_PHI: Control.COS_PHI}


@dataclass(frozen=True)
class Arbiter:
    station: Station
    standing: Standing

    def after(self, event: Event) -> "Arbiter":
        in_force, deferred, local = self.standing.in_force, self.standing.deferred, self.standing.local
        match event:
            case StationConfigured(station=station):
                return replace(self, station=station)
            case CommandConfirmed(command=Command(control=Control.OPEN_BREAKER)):
                pass  # An act, not a setting: nothing of it is kept, so nothing can repeat it.
            case CommandConfirmed(command=command) if local and command.party == OPERATOR:
                deferred = _with(deferred, command)
            case CommandConfirmed(command=command):
                in_force = _with(in_force, command)
            case CommandExpired(command=expired):
                in_force = tuple(command for command in in_force if command != expired)
            case LocalModeChanged(local=True):
                local = True
            case LocalModeChanged():
                for command in deferred:
                    in_force = _with(in_force, command)
                deferred, local = (), False
        in_force = tuple(command for command in in_force if command.value is not None)
        return replace(self, standing=Standing(in_force, deferred, local))

    @property
    def may_trip(self) -> bool:
        return not self.standing.local

    @property
    def target(self) -> Target:
        """The lowest claim wins. On a tie the operator is named, and otherwise whoever came first."""
        commands = self.standing.in_force
        claims = sorted(
            self._claims(commands),
            key=lambda claim: (claim.kw, claim.party != OPERATOR, claim.control is not Control.FULL_CUT),
        )
        cutter = next((claim.party for claim in claims if claim.control is Control.FULL_CUT), None)
        settings = {command.control: command.value for command in commands if command.party == OPERATOR}
        return Target(
            limit_kw=claims[0].kw if claims else None,
            set_by=claims[0].party if claims else None,
            beat=tuple(claims[1:]),
            cut=cutter is not None,
            reactive=Reactive(Function.Q, 0, cutter)
            if cutter
            else self._reactive(settings) or self._asked_for(commands),
            frequency_response=tuple(control for control in FREQUENCY_RESPONSE if settings.get(control)),
            shed=tuple(sorted({each.slot for each in commands if each.control is Control.SHED_LOAD and each.value})),
        )

    def _claims(self, commands: Iterable[Command]) -> Iterable[Claim]:
        max_kw = self.station.plant.max_power_kw
        for command in commands:
            if command.control in LIMITS and command.value is not None:
                if command.control is not Control.FULL_CUT:
                    kw = command.value * max_kw / 100 if command.control is Control.LIMIT_PERCENT else command.value
                    yield Claim(command.party, max(0.0, min(kw, max_kw)), command.control)
                elif command.value:
                    yield Claim(command.party, 0, command.control)

    def _reactive(self, settings: dict[Control, float | None]) -> Reactive | None:
        """The function that the operator's switches select, if it has the set-point that it needs."""
        for rule in self.station.profile.reactive:
            if all(settings.get(control, 0) == value for control, value in rule.when.items()):
                if rule.function not in _SET_POINTS:
                    return Reactive(rule.function, None, OPERATOR)
                if (value := settings.get(_SET_POINTS[rule.function])) is not None:
                    return Reactive(rule.function, self._clamped(rule.function, value), OPERATOR)
        return None

    def _asked_for(self, commands: Sequence[Command]) -> Reactive | None:
        """Among third parties, the latest."""
        for command in reversed(commands):
            if command.party != OPERATOR and command.value is not None and (function := FUNCTIONS.get(command.control)):
                value = self._clamped(function, command.value) if function in _SET_POINTS else None
                return Reactive(function, value, command.party)
        return None

    def _clamped(self, function: Function, value: float) -> float:
        allowed = self.station.reactive
        if function is Function.COS_PHI:
            return math.copysign(min(max(abs(value), allowed.min_cos_phi), 1), value)
        return math.copysign(min(abs(value), allowed.max_percent * self.station.plant.max_power_kw / 100), value)


def _with(commands: tuple[Command, ...], new: Command) -> tuple[Command, ...]:
    return (*(command for command in commands if command.key != new.key), new)
