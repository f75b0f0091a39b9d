"""Who prevails. Pure: no clock, no measurement, no I/O, so that a replay gives the same answer."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from msgspec import structs

from tiepoint_proto.events import (
    CommandConfirmed,
    CommandExpired,
    Event,
    LocalModeChanged,
    RecordInterrupted,
    Standing,
    StationConfigured,
)
from tiepoint_proto.market import Asset
from tiepoint_proto.standing_limits import permanent_claims
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    CURVES,
    FREQUENCY_RESPONSE,
    FUNCTIONS,
    LIMITS,
    OPERATOR,
    Claim,
    Command,
    Control,
    Function,
    Pairs,
    Ramp,
    Reactive,
    Target,
)

_SET_POINTS = {Function.Q: Control.Q_KVAR, Function.COS_PHI: Control.COS_PHI, Function.VOLTAGE: Control.U_KV}
_PARAMETERS = (Control.FSM_DROOP, Control.FSM_DEADBAND, Control.IMPORT_LIMIT_PERCENT, Control.STORAGE_KW)

Settings = dict[Control, float]


@dataclass(frozen=True)
class Arbiter:
    station: Station
    standing: Standing

    def after(self, event: Event) -> "Arbiter":
        in_force, deferred, local = self.standing.in_force, self.standing.deferred, self.standing.local
        in_doubt = self.standing.in_doubt and not _is_the_operators_limit(event)
        match event:
            case StationConfigured(station=station):
                return replace(self, station=station)._with_permanent_limits()
            case RecordInterrupted(standing=mended):
                return replace(self, standing=mended or structs.replace(self.standing, in_doubt=True))
            case CommandConfirmed(command=Command(control=Control.OPEN_BREAKER)):
                pass  # An act, not a setting: nothing of it is kept, so nothing can repeat it.
            case CommandConfirmed(command=command) if local and command.party == OPERATOR:
                deferred = self._with(deferred, command)
            case CommandConfirmed(command=command):
                in_force = self._with(in_force, command)
            case CommandExpired(command=expired):
                in_force = tuple(command for command in in_force if command != expired)
            case LocalModeChanged(local=True):
                local = True
            case LocalModeChanged():
                for command in deferred:
                    in_force = self._with(in_force, command)
                deferred, local = (), False
        in_force = tuple(command for command in in_force if command.value is not None)
        return replace(self, standing=Standing(in_force, deferred, local, in_doubt, self.standing.mended_from))

    @property
    def may_trip(self) -> bool:
        return not self.standing.local

    @property
    def target(self) -> Target:
        """The lowest claim wins. On a tie the operator is named, and otherwise whoever came first."""
        commands = self.standing.in_force
        given = [command for command in commands if command.party == OPERATOR]
        settings = self.station.profile.initially | {each.control: each.value or 0.0 for each in given}
        curves = {CURVES[each.control]: each.curve for each in given if each.control in CURVES}
        switched = self.station.profile.switched_limit
        idle = [each for each in given if each.control == switched and not settings.get(Control.LIMIT_ON)]
        claims = sorted(
            self._claims(each for each in commands if each not in idle),
            key=lambda claim: (claim.kw, claim.party != OPERATOR, claim.control is not Control.FULL_CUT),
        )
        cutter = next((claim.party for claim in claims if claim.control is Control.FULL_CUT), None)
        ramped = next((claim for claim in claims if (claim.party, claim.control) == (OPERATOR, switched)), None)
        up, down = settings.get(Control.RAMP_UP, 0), settings.get(Control.RAMP_DOWN, 0)
        return Target(
            limit_kw=claims[0].kw if claims else None,
            set_by=claims[0].party if claims else None,
            beat=tuple(claims[1:]),
            cut=cutter is not None,
            reactive=Reactive(Function.Q, 0, cutter)
            if cutter
            else self._reactive(settings, curves) or self._asked_for(commands),
            frequency_response=tuple(control for control in FREQUENCY_RESPONSE if settings.get(control)),
            shed=self._shed(commands, settings.get(Control.SHED_PERCENT, 0)),
            ramp=Ramp(ramped.kw, up, down) if ramped and (up or down) else None,
            source_percent={e.slot: e.value or 0 for e in given if e.control is Control.SOURCE_LIMIT_PERCENT},
            p_of_f=curves.get("p_of_f", ()),
            parameters={each.control: each.value or 0 for each in commands if each.control in _PARAMETERS},
            duties={Asset(each.slot): each.duties for each in commands if each.duties},
        )

    def _with_permanent_limits(self) -> "Arbiter":
        """They come with the settings, so that not even the first decision is without them. The watchdog lifts them."""
        in_force = self.standing.in_force
        for claim in permanent_claims(self.station):
            if claim not in in_force:
                in_force = self._with(in_force, claim)
        return replace(self, standing=structs.replace(self.standing, in_force=in_force))

    def _with(self, commands: tuple[Command, ...], new: Command) -> tuple[Command, ...]:
        added = [new] + [
            Command(OPERATOR, control, value)
            for lock in self.station.profile.interlocks
            if (OPERATOR, lock.control, lock.value) == (new.party, new.control, new.value)
            for control, value in lock.sets.items()
        ]
        replaced = {command.key for command in added}
        return (*(command for command in commands if command.key not in replaced), *added)

    def _shed(self, commands: Iterable[Command], percent: float) -> tuple[str, ...]:
        """Those that are named, and for a percentage as many as it takes, in the order of the station file."""
        shed = {each.slot for each in commands if each.control is Control.SHED_LOAD and each.value}
        loads_kw = self.station.loads_kw if percent else {}
        owed_kw = percent * sum(loads_kw.values()) / 100
        for name, kw in loads_kw.items():
            shed |= {name} if owed_kw > 1e-9 else set()
            owed_kw -= kw
        return tuple(sorted(shed))

    def _claims(self, commands: Iterable[Command]) -> Iterable[Claim]:
        max_kw = self.station.plant.max_power_kw
        for command in commands:
            if command.control in LIMITS and command.value is not None:
                if command.control is not Control.FULL_CUT:
                    kw = command.value * max_kw / 100 if command.control is Control.LIMIT_PERCENT else command.value
                    yield Claim(command.party, max(0.0, min(kw, max_kw)), command.control)
                elif command.value:
                    yield Claim(command.party, 0, command.control)

    def _reactive(self, settings: Settings, curves: dict[str, Pairs]) -> Reactive | None:
        """The function that the operator's switches select, if it has the set-point that it needs."""
        for rule in self.station.profile.reactive:
            if all(settings.get(control, 0) == value for control, value in rule.when.items()):
                if rule.function not in _SET_POINTS:
                    return Reactive(rule.function, None, OPERATOR, curves.get(rule.function, ()))
                if (
                    value := settings.get(_SET_POINTS[rule.function]) if rule.value is None else rule.value
                ) is not None:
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
        if function is Function.VOLTAGE:
            return value
        if function is Function.COS_PHI:
            return math.copysign(min(max(abs(value), allowed.min_cos_phi), 1), value)
        return math.copysign(min(abs(value), allowed.max_percent * self.station.plant.max_power_kw / 100), value)


def _is_the_operators_limit(event: Event) -> bool:
    if not isinstance(event, CommandConfirmed) or event.command.party != OPERATOR:
        return False
    return event.command.control in (*LIMITS, Control.LIMIT_ON)
