"""Who prevails: from every party's commands to one target.

Theory of operation
-------------------
The obvious way is one set-point, which the last command overwrites. But then a trader could raise the grid operator's
limit, and lifting one limit would forget the others. So the arbiter keeps every party's commands, and works the target
out afresh from all of them:

    events ──▶ `Arbiter.after` ──▶ `Standing`, the commands in force ──▶ `Arbiter.target` ──▶ `Target`

Both steps are pure: no clock, no measurement, no I/O, so that a replay gives the same answer. Whatever depends on the
time comes in as an event, such as the expiry of a command, and so does a change of the station's settings.

**What stands.** A command stands until it expires, or its party gives another with the same `Command.key`. One without
a value lifts. The profile's interlocks let one command of the grid operator set others with it. An order by
telephone stands beside the grid operator's limit, until the next one comes over the link.

| Mode   | The grid operator's command | A third party's | Opening the breaker | On leaving this mode             |
| ------ | --------------------------- | --------------- | ------------------- | -------------------------------- |
| remote | takes effect                | takes effect    | is allowed          | what is in force stays           |
| local  | is deferred                 | takes effect    | is declined         | the deferred take effect in turn |

Opening the breaker is never kept, in either mode. After a part of the log was lost, what stands is marked as in doubt,
until the grid operator next sets or lifts a limit.

**Who prevails.**

| Over                   | Prevails                                                                                    |
| ---------------------- | ------------------------------------------------------------------------------------------- |
| the active power limit | The lowest, whoever set it. On a tie the grid operator is named, then a full cut, and then  |
|                        | whoever came first. The profile's switched limit counts only while it is switched on.       |
| reactive power         | A full cut, which means Q = 0. Then the function that the grid operator's settings select.  |
|                        | Then the latest third party's. Q and cos φ are clamped to what the station allows.          |
| shedding a load        | Anyone who names it, and the grid operator's percentage.                                    |
| parameters and duties  | The latest command for each, whoever gave it.                                               |
| all else               | The grid operator alone: ramps, curves, frequency response, and the limits of each source.  |
"""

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
    BY_TELEPHONE,
    CURVES,
    FREQUENCY_RESPONSE,
    FUNCTIONS,
    LIMITS,
    LIMITS_IN_PERCENT,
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
_PARAMETERS = (
    Control.FSM_DROOP,
    Control.FSM_DEADBAND,
    Control.IMPORT_LIMIT_PERCENT,
    Control.STORAGE_KW,
    Control.INSTALLED_KW,
)

Settings = dict[Control, float]
"""The value of each of the grid operator's controls: as commanded, or else as the profile has it at first."""


@dataclass(frozen=True)
class Arbiter:
    """A station's settings and the commands that stand for it. It is a value: each event gives a new one."""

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
        commands = self.standing.in_force
        operators = [command for command in commands if command.party == OPERATOR]
        settings = self.station.profile.initially | {each.control: each.value or 0.0 for each in operators}
        curves = {CURVES[each.control]: each.curve for each in operators if each.control in CURVES}
        source_limits = [each for each in operators if each.control is Control.SOURCE_LIMIT_PERCENT]

        claims = self._ranked_claims(settings)
        winner = claims[0] if claims else None
        cut_by = next((claim.party for claim in claims if claim.control is Control.FULL_CUT), None)
        reactive: Reactive | None
        if cut_by:
            reactive = Reactive(Function.Q, 0, cut_by)
        else:
            reactive = self._operators_reactive(settings, curves) or self._third_partys_reactive(commands)

        return Target(
            limit_kw=winner.kw if winner else None,
            set_by=winner.party if winner else None,
            beat=tuple(claims[1:]),
            cut=cut_by is not None,
            reactive=reactive,
            frequency_response=tuple(control for control in FREQUENCY_RESPONSE if settings.get(control)),
            shed=self._shed(commands, settings.get(Control.SHED_PERCENT, 0)),
            ramp=self._ramp(claims, settings),
            source_percent={each.slot: each.value or 0 for each in source_limits},
            p_of_f=curves.get("p_of_f", ()),
            parameters=self._parameters(settings),
            duties={Asset(each.slot): each.duties for each in commands if each.duties},
            set_point_kw=self._set_point_kw(claims),
        )

    @property
    def _base_kw(self) -> float:
        found = (each.value for each in self.standing.in_force if each.control is Control.INSTALLED_KW)
        return self.station.base_kw(next(found, None))

    def _parameters(self, settings: Settings) -> dict[Control, float]:
        commands = [each for each in self.standing.in_force if each.control in _PARAMETERS]
        if self.station.profile.offers(Control.STORAGE_ON) and not settings.get(Control.STORAGE_ON):
            commands = [each for each in commands if (each.party, each.control) != (OPERATOR, Control.STORAGE_KW)]
        return {each.control: each.value or 0 for each in commands}

    def _set_point_kw(self, claims: Iterable[Claim]) -> float | None:
        if not self.station.profile.follows_set_point:
            return None
        return next((claim.kw for claim in claims if self._is_the_switched_limit(claim)), None)

    def _ranked_claims(self, settings: Settings) -> list[Claim]:
        """Every limit that counts, the winner first. The sort is stable, so equals stay in the order they came in."""
        commands: Iterable[Command] = self.standing.in_force
        if not settings.get(Control.LIMIT_ON):
            commands = [each for each in commands if not self._is_the_switched_limit(each)]
        return sorted(
            self._claims(commands),
            key=lambda claim: (claim.kw, claim.party != OPERATOR, claim.control is not Control.FULL_CUT),
        )

    def _is_the_switched_limit(self, limit: Command | Claim) -> bool:
        return limit.party == OPERATOR and limit.control == self.station.profile.switched_limit

    def _ramp(self, claims: Iterable[Claim], settings: Settings) -> Ramp | None:
        """Only the switched limit follows the ramps."""
        ramped = next((claim for claim in claims if self._is_the_switched_limit(claim)), None)
        up = settings.get(Control.RAMP_UP, 0)
        down = settings.get(Control.RAMP_DOWN, 0)
        if ramped and (up or down):
            return Ramp(ramped.kw, up, down)
        return None

    def _with_permanent_limits(self) -> "Arbiter":
        """They come with the settings, so that not even the first decision is without them. The watchdog lifts them."""
        in_force = self.standing.in_force
        for claim in permanent_claims(self.station):
            if claim not in in_force:
                in_force = self._with(in_force, claim)
        return replace(self, standing=structs.replace(self.standing, in_force=in_force))

    def _with(self, commands: tuple[Command, ...], new: Command) -> tuple[Command, ...]:
        """`new` and what its interlocks set go last, and replace those with the same keys."""
        added = [new]
        for lock in self.station.profile.interlocks:
            if (new.party, new.control, new.value) == (OPERATOR, lock.control, lock.value):
                added += [Command(OPERATOR, control, value) for control, value in lock.sets.items()]
        if new.replaces_a_telephone_order and self.station.profile.telephone_orders:
            added.append(Command(OPERATOR, new.control, None, BY_TELEPHONE))
        replaced = {command.key for command in added}
        return (*(command for command in commands if command.key not in replaced), *added)

    def _shed(self, commands: Iterable[Command], percent: float) -> tuple[str, ...]:
        """Those that are named, and for a percentage as many as it takes, in the order of the station file."""
        shed = {each.slot for each in commands if each.control is Control.SHED_LOAD and each.value}
        loads_kw = self.station.loads_kw if percent else {}
        owed_kw = percent * sum(loads_kw.values()) / 100
        for name, kw in loads_kw.items():
            if owed_kw > 1e-9:
                shed.add(name)
            owed_kw -= kw
        return tuple(sorted(shed))

    def _claims(self, commands: Iterable[Command]) -> Iterable[Claim]:
        """The limits among `commands`, in kW, between zero and the plant's maximum."""
        max_kw = self.station.plant.max_power_kw
        for command in commands:
            if command.control not in LIMITS or command.value is None:
                continue
            if command.control is Control.FULL_CUT:
                if command.value:
                    yield Claim(command.party, 0, command.control)
                continue
            base_kw = self._base_kw if command.party == OPERATOR else max_kw
            kw = command.value * base_kw / 100 if command.control in LIMITS_IN_PERCENT else command.value
            yield Claim(command.party, max(0.0, min(kw, max_kw)), command.control)

    def _operators_reactive(self, settings: Settings, curves: dict[str, Pairs]) -> Reactive | None:
        """The function that the operator's switches select, if it has the set-point that it needs."""
        for rule in self.station.profile.reactive:
            is_selected = all(settings.get(control, 0) == value for control, value in rule.when.items())
            if not is_selected:
                continue
            if rule.function not in _SET_POINTS:
                return Reactive(rule.function, None, OPERATOR, curves.get(rule.function, ()))
            set_point = rule.value
            if set_point is None:
                set_point = settings.get(_SET_POINTS[rule.function])
            if set_point is not None:
                return Reactive(rule.function, self._clamped(rule.function, set_point), OPERATOR)
        return None

    def _third_partys_reactive(self, commands: Sequence[Command]) -> Reactive | None:
        """Among third parties, the latest."""
        for command in reversed(commands):
            function = FUNCTIONS.get(command.control)
            if function and command.party != OPERATOR and command.value is not None:
                value = self._clamped(function, command.value) if function in _SET_POINTS else None
                return Reactive(function, value, command.party)
        return None

    def _clamped(self, function: Function, value: float) -> float:
        """A set-point within what the station allows, with its sign kept."""
        allowed = self.station.reactive
        if function is Function.VOLTAGE:
            return value
        if function is Function.COS_PHI:
            cos_phi = min(max(abs(value), allowed.min_cos_phi), 1)
            return math.copysign(cos_phi, value)
        max_kvar = allowed.most_percent(absorbing=value < 0) * self._base_kw / 100
        return math.copysign(min(abs(value), max_kvar), value)


def _is_the_operators_limit(event: Event) -> bool:
    if not isinstance(event, CommandConfirmed) or event.command.party != OPERATOR:
        return False
    return event.command.control in (*LIMITS, Control.LIMIT_ON)
