"""What the plant was bound to do, worked out from the commands alone."""

import math
from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise
from typing import Any

from tiepoint_proto.events import (
    CommandConfirmed,
    CommandExpired,
    Envelope,
    LocalModeChanged,
    Standing,
    StationConfigured,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import FUNCTIONS, LIMITS, OPERATOR, Claim, Command, Control, Function, Reactive

Key = tuple[str, Control, str]

_EARLY = timedelta(seconds=2)


class Book:
    def __init__(self, station: Station, standing: Standing) -> None:
        self.station, self.local = station, standing.local
        self._standing = {command.key: command for command in standing.in_force}
        self._deferred = {command.key: command for command in standing.deferred}

    def enter(self, envelope: Envelope[Any]) -> list[Command]:
        """Returns the commands that take effect with this event."""
        effective = []
        match envelope.event:
            case StationConfigured(station=station):
                self.station = station
            case CommandConfirmed(command=command) if command.control is not Control.OPEN_BREAKER:
                if self.local and command.party == OPERATOR:
                    self._deferred[command.key] = command
                else:
                    effective = [command]
            case CommandExpired(command=command) if self._standing.get(command.key) == command:
                # The arbiter says when a command has run out, and is not believed if it says so early.
                if command.until and envelope.station_at >= command.until - _EARLY:
                    effective = [Command(command.party, command.control, None, command.slot)]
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
        if command.control not in LIMITS or command.value is None:
            return None
        if command.control is Control.FULL_CUT:
            return 0.0 if command.value else None
        return min(most, most * command.value / 100 if command.control is Control.LIMIT_PERCENT else command.value)

    @property
    def limits(self) -> dict[Key, Claim]:
        """Lowest first. Among equals the operator's comes first, and then the oldest."""
        claims = [
            (key, Claim(command.party, kw, command.control))
            for key, command in self._standing.items()
            if (kw := self.kw_of(command)) is not None
        ]
        return dict(sorted(claims, key=lambda item: (item[1].kw, item[1].party != OPERATOR)))

    @property
    def cut(self) -> bool:
        return any(claim.control is Control.FULL_CUT for claim in self.limits.values())

    @property
    def reactive(self) -> Reactive | None:
        """The operator's function if one is on and has its set-point, else the latest third party's."""
        switches = {each.control: each.value for each in self._standing.values() if each.party == OPERATOR}
        asked = [each for each in self._standing.values() if each.party != OPERATOR and each.control in FUNCTIONS]
        for rule in self.station.profile.reactive:
            if all(switches.get(control, 0) == value for control, value in rule.when.items()):
                control = next(control for control, function in FUNCTIONS.items() if function is rule.function)
                needs_value = control in (Control.Q_KVAR, Control.COS_PHI)
                if control in switches or not needs_value:
                    asked.append(Command(OPERATOR, control, switches[control] if needs_value else 1))
                    break
        return Reactive(FUNCTIONS[asked[-1].control], asked[-1].value, asked[-1].party) if asked else None


def kvar_due(station: Station, reactive: Reactive, p_kw: float, u_kv: float | None) -> float | None:
    """The Q that a function calls for, within the station's declared range. None without the voltage that it needs."""
    most, declared, value = station.plant.max_power_kw, station.reactive, reactive.value or 0
    if reactive.function is Function.Q_OF_U:
        if u_kv is None:
            return None
        value = _along(declared.q_of_u, 100 * u_kv / station.plant.nominal_voltage_kv) * most / 100
    elif reactive.function is not Function.Q:
        if reactive.function is Function.COS_PHI_OF_P:
            shortfalls = [(p, math.copysign(1 - abs(cos_phi), cos_phi)) for p, cos_phi in declared.cos_phi_of_p]
            shortfall = _along(shortfalls, 100 * p_kw / most)
            value = math.copysign(1 - abs(shortfall), shortfall)
        cos_phi = min(1.0, max(abs(value), declared.min_cos_phi))
        value = math.copysign(max(p_kw, 0) * math.sqrt(1 - cos_phi**2) / cos_phi, value)
    return math.copysign(min(abs(value), declared.max_percent * most / 100), value)


def _along(curve: Sequence[tuple[float, float]], x: float) -> float:
    for (x0, y0), (x1, y1) in pairwise(curve):
        if x <= x1:
            return y0 + (y1 - y0) * max(0.0, x - x0) / (x1 - x0)
    return curve[-1][1]
