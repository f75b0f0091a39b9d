"""What the plant was bound to do, worked out from the commands and the settings alone."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from tiepoint.audit.findings import NamedClaim
from tiepoint_proto.events import (
    CommandConfirmed,
    CommandExpired,
    Envelope,
    LocalModeChanged,
    RecordInterrupted,
    Standing,
    StationConfigured,
)
from tiepoint_proto.profile import Technology
from tiepoint_proto.standing_limits import contracted_maximum, permanent_claims
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    AUTOMATIC,
    BY_TELEPHONE,
    CURVES,
    FUNCTIONS,
    LIMITS,
    LIMITS_IN_PERCENT,
    OPERATOR,
    OUTSIDE,
    Claim,
    Command,
    Control,
    Pairs,
    Reactive,
)

Key = tuple[str, Control, str]
Values = Mapping[Any, float | None]
"""Of one sample, by signal."""

IMPORT = "import"
_EARLY = timedelta(seconds=2)


class InForce:
    """The commands that stand, as a fold over the record. Deadlines are the watches' business."""

    def __init__(self, station: Station, standing: Standing) -> None:
        self.station = station
        self._start_from(standing)
        self.by_the_clock: list[Command] = []
        """The standing and scheduled limits that apply now, as a `Timetable` finds them."""

    def _start_from(self, standing: Standing) -> None:
        self.local = standing.local
        self._standing = {command.key: command for command in standing.in_force}
        self._deferred = {command.key: command for command in standing.deferred}

    def enter(self, envelope: Envelope[Any]) -> list[Command]:
        """Returns the commands that take effect with this event."""
        effective = []
        match envelope.event:
            case StationConfigured(station=station):
                self.station = station
                effective = [claim for claim in permanent_claims(station) if self._standing.get(claim.key) != claim]
            case CommandConfirmed(command=command) if command.control is not Control.OPEN_BREAKER:
                effective = [command]
                for lock in self.station.profile.interlocks if command.party == OPERATOR else ():
                    if lock.control is command.control and lock.value == command.value:
                        effective += [Command(OPERATOR, *setting) for setting in lock.sets.items()]
                if command.replaces_a_telephone_order and self.station.profile.telephone_orders:
                    effective.append(Command(OPERATOR, command.control, None, BY_TELEPHONE))
                if self.local and command.party == OPERATOR:
                    self._deferred |= {each.key: each for each in effective}
                    effective = []
            case CommandExpired(command=command) if self._standing.get(command.key) == command:
                # The arbiter says when a command has run out, and is not believed if it says so early.
                if command.until and envelope.station_at >= command.until - _EARLY:
                    effective = [Command(command.party, command.control, None, command.slot)]
            case RecordInterrupted(standing=Standing() as standing):
                self._start_from(standing)
            case LocalModeChanged(local=local):
                self.local = local
                if not local:
                    effective, self._deferred = list(self._deferred.values()), {}
        for command in effective:
            self._standing.pop(command.key, None)
            if command.value is not None:
                self._standing[command.key] = command
        return effective

    def kw_of(self, command: Command) -> float | None:
        """The limit that a command sets, if any."""
        most = self.station.plant.max_power_kw
        if command.value is None or (self.is_switched(command.key) and not self.setting(Control.LIMIT_ON)):
            return None
        if part := part_of(command):
            sources_kw = self.station.installed_kw(self._found_installed_kw)
            installed = self.station.storage_kw if part == IMPORT else sources_kw.get(Technology(part))
            return None if installed is None else installed * command.value / 100
        if command.control not in LIMITS:
            return None
        if command.control is Control.FULL_CUT:
            return 0.0 if command.value else None
        base = self.base_kw if command.party == OPERATOR else most
        return min(most, base * command.value / 100 if command.control in LIMITS_IN_PERCENT else command.value)

    @property
    def base_kw(self) -> float:
        """Of the operator's percentages."""
        return self.station.base_kw(self._found_installed_kw)

    @property
    def _found_installed_kw(self) -> float | None:
        command = self._standing.get((AUTOMATIC, Control.INSTALLED_KW, ""))
        return command.value if command else None

    @property
    def set_point_kw(self) -> float | None:
        """The switched limit, while it is on and the profile makes it a set-point."""
        command = self.switched if self.station.profile.follows_set_point else None
        return self.kw_of(command) if command else None

    @property
    def firm_limit_kw(self) -> float:
        """The lowest that a frequency response must keep to, and that Tiepoint holds."""
        claims = (claim for key, claim in self.limits.items() if not self.is_switched(key) and claim.party != OUTSIDE)
        return min([self.station.plant.max_power_kw, *(claim.kw for claim in claims)])

    @property
    def storage_kw(self) -> float | None:
        """The operator's set-point for the storage, in a profile that has a switch for it, while that is on."""
        return self.setting(Control.STORAGE_KW) if self.setting(Control.STORAGE_ON) else None

    def setting(self, control: Control) -> float | None:
        """The operator's."""
        command = self._standing.get((OPERATOR, control, ""))
        return command.value if command else self.station.profile.initially.get(control)

    def is_switched(self, key: Key) -> bool:
        return key[:2] == (OPERATOR, self.station.profile.switched_limit)

    @property
    def switched(self) -> Command | None:
        return next((command for key, command in self._standing.items() if self.is_switched(key)), None)

    def ramp_s(self, key: Key, from_kw: float, to_kw: float) -> float:
        """The time that the operator's own ramp allows."""
        kw_per_minute = self.is_switched(key) and self.setting(Control.RAMP_DOWN)
        return max(0.0, from_kw - to_kw) / kw_per_minute * 60 if kw_per_minute else 0

    def rise_s(self, from_kw: float, to_kw: float) -> float:
        """The same, on the way up to a set-point."""
        kw_per_minute = self.setting(Control.RAMP_UP)
        return max(0.0, to_kw - from_kw) / kw_per_minute * 60 if kw_per_minute else 0

    @property
    def parts(self) -> set[str]:
        """Those that have a limit of their own."""
        return {part for command in self._standing.values() if (part := part_of(command))}

    @property
    def limits(self) -> dict[Key, Claim]:
        return self.limits_of(None)

    @property
    def limits_by_part(self) -> dict[str | None, float]:
        """The lowest on the whole plant and on each part, where there is one."""
        limits = {part: self.limits_of(part) for part in (None, *self.parts)}
        return {part: min(claim.kw for claim in claims.values()) for part, claims in limits.items() if claims}

    def limits_of(self, part: str | None) -> dict[Key, Claim]:
        """Lowest first. Among equals the operator's comes first, and then the oldest."""
        claims = [
            (key, _claim(command, kw))
            for key, command in self._standing.items()
            if part_of(command) == part and (kw := self.kw_of(command)) is not None
        ]
        return dict(sorted(claims, key=lambda item: (item[1].kw, item[1].party != OPERATOR)))

    @property
    def limits_without_a_command(self) -> dict[Key, Claim]:
        """These bind the plant even if the service that should claim them never does."""
        commands = list(self.by_the_clock)
        if self.station.plant.enforce_max_power:
            commands.append(contracted_maximum(self.station))
        return {each.key: _claim(each, kw) for each in commands if (kw := self.kw_of(each)) is not None}

    @property
    def services(self) -> list[Command]:
        """For each asset, the latest duties."""
        return list({command.slot: command for command in self._standing.values() if command.duties}.values())

    def curve(self, control: Control) -> Pairs:
        """The grid operator's, if it has given one."""
        command = self._standing.get((OPERATOR, control, ""))
        return command.curve if command else ()

    @property
    def cut(self) -> bool:
        return any(claim.control is Control.FULL_CUT for claim in self.limits.values())

    @property
    def reactive(self) -> Reactive | None:
        """The operator's function if one is on and has its set-point, else the latest third party's."""
        for rule in self.station.profile.reactive:
            if all((self.setting(control) or 0) == value for control, value in rule.when.items()):
                control = next(control for control, function in FUNCTIONS.items() if function is rule.function)
                if control.endswith("_on"):
                    curves = (
                        each.curve for each in self._standing.values() if CURVES.get(each.control) == rule.function
                    )
                    return Reactive(rule.function, 1, OPERATOR, next(curves, ()))
                if (value := self.setting(control) if rule.value is None else rule.value) is not None:
                    return Reactive(rule.function, value, OPERATOR)
        asked = [each for each in self._standing.values() if each.party != OPERATOR and each.control in FUNCTIONS]
        return Reactive(FUNCTIONS[asked[-1].control], asked[-1].value, asked[-1].party) if asked else None


def _claim(command: Command, kw: float) -> Claim:
    if command.party == AUTOMATIC:
        return NamedClaim(command.party, kw, command.control, command.slot)
    return Claim(command.party, kw, command.control)


def part_of(command: Command) -> str | None:
    """What a limit is on, if not on the whole plant: an energy source, or what the storage takes."""
    return {Control.SOURCE_LIMIT_PERCENT: command.slot, Control.IMPORT_LIMIT_PERCENT: IMPORT}.get(command.control)


def kw_in(reading: Values, part: str | None) -> float | None:
    if part != IMPORT:
        return reading.get(f"active_power:{part}" if part else "active_power")
    return None if (kw := reading.get("active_power:storage")) is None else -kw
