"""Says when a command of the grid operator has been carried out, or has failed. The master's termination rests on it.

Theory of operation
-------------------
A confirmation only says that the command is stored. Between there and the plant lie the arbiter, the devices service,
a cable and a device, and each can fail. So a command stays open until the plant gives evidence of it:

| Command                                | Is carried out once                                                        |
| -------------------------------------- | -------------------------------------------------------------------------- |
| Open the breaker                       | the pulse is over, and the contacts, if they are wired, show it open       |
| A limit or a full cut                  | a unit has accepted its share, and the meter, if there is one, is under it |
| A set-point for active power           | the same, and the meter shows it or the most that the plant can give       |
| Any other, and the lifting of a limit  | every inverter, generator and battery has accepted what follows from it    |

A limit is a ceiling, which the meter can show to be kept although a unit is out of reach. Nothing shows that of a
release. A limit that the grid operator has given a ramp is carried out once the ramp has begun.

A command fails when its deadline passes first, when its trip is declined or its pulse fails, or when a later command
replaces it. A lower limit does not replace a higher one in this sense, as it meets both. A setting that has failed is
still in force, and Tiepoint goes on trying: only the master has been told that it cannot count on it.

This is no verdict. The audit judges the same command by itself, and for as long as it stands. There is no I/O here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tiepoint_proto.events import (
    CommandConfirmed,
    CommandTerminated,
    DeviceChanged,
    Envelope,
    Moment,
    Sampled,
    TargetDecided,
    TargetWritten,
    TripDeclined,
    TripPulsed,
    TripRequested,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    OVER_A_LIMIT,
    Command,
    Control,
    Signal,
    Target,
    breaker_is_open,
)

OF_THE_DEVICES = (TargetWritten, DeviceChanged, TripRequested, TripDeclined, TripPulsed)
"""What it needs besides commands, decisions and samples."""

_SHORT_BY = 0.05
"""As a share of the maximum: how far under a set-point is at it, as losses lie between the units and the meter."""
_DECISIONS_KEPT = 64
_SET_POINT_LIMITS = (Control.LIMIT_KW, Control.LIMIT_PERCENT)
_SWITCHED_LIMITS = (Control.FULL_CUT, Control.LIMIT_ON)


@dataclass
class _Open:
    """A command that has been confirmed, with the evidence so far."""

    confirmed: Envelope[CommandConfirmed]
    position: int
    trip_id: str | None = None
    was_pulsed: bool = False
    failure: str | None = None

    @property
    def command(self) -> Command:
        return self.confirmed.event.command


class Completion:
    """One station's open commands, and what is known of the plant that could end them."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._units = {device.id for device in station.devices if device.produces or device.is_battery}
        self._has_meter = any(device.is_the_meter for device in station.devices)
        self._has_contacts = station.has_breaker_contacts
        self._open: list[_Open] = []
        self._decision: Envelope[TargetDecided] | None = None
        self._targets: dict[str, Target] = {}
        """Those of the latest decisions, by their ids."""
        self._written: Target | None = None
        self._written_at: Moment | None = None
        self._accepted_by: set[str] = set()
        self._failed_at: set[str] = set()
        self._metered: Envelope[Sampled] | None = None
        self._breaker_is_open = False

    def take_in(self, envelope: Envelope[Any], position: int) -> None:
        match envelope.event:
            case CommandConfirmed(command=command) if command.came_over_the_link:
                for earlier in self._open:
                    if _replaces(command, earlier.command) and self._lacking(earlier):
                        earlier.failure = "a later command replaced it before it was carried out"
                self._open.append(_Open(envelope, position))
            case TargetDecided():
                self._decided(envelope)
            case TargetWritten(writes=writes) if envelope.cause in self._targets:
                self._written, self._written_at = self._targets[envelope.cause], envelope
                self._accepted_by = {write.device for write in writes if not write.error}
                self._failed_at = {write.device for write in writes if write.error}
            case DeviceChanged(device=device, problem=None) if device in self._failed_at:
                self._accepted_by.add(device)  # A unit that is back gets the standing set-point at once.
            case Sampled():
                self._sampled(envelope)
            case TripRequested() | TripDeclined() | TripPulsed():
                self._follow_the_trip(envelope)

    def ended(self, now: Moment) -> Iterator[tuple[str, CommandTerminated]]:
        """Yields each command that has just ended, once, with the id of its confirmation."""
        for each in list(self._open):
            received = each.confirmed.event.received
            deadline_s = self._station.termination_within_s(each.command.control)
            failure = each.failure
            if not failure and (lacking := self._lacking(each)):
                if now.seconds_since(received) < deadline_s:
                    continue
                failure = f"after {deadline_s:g} s, {lacking}"
            self._open.remove(each)
            yield each.confirmed.id, CommandTerminated(each.command, received, failure)

    def _decided(self, decision: Envelope[TargetDecided]) -> None:
        if self._decision is None:
            # What was decided before this start was also written before it.
            self._written, self._accepted_by = decision.event.target, set(self._units)
        self._decision = decision
        self._targets[decision.id] = decision.event.target
        if len(self._targets) > _DECISIONS_KEPT:
            del self._targets[next(iter(self._targets))]

    def _sampled(self, sample: Envelope[Sampled]) -> None:
        signals = sample.event.signals
        if Signal.ACTIVE_POWER in signals:
            self._metered = sample
        if (is_open := breaker_is_open(signals)) is not None:
            self._breaker_is_open = is_open

    def _follow_the_trip(self, envelope: Envelope[Any]) -> None:
        """A request or its refusal is caused by the command, and a pulse by the request."""
        for each in self._open:
            match envelope.event:
                case TripRequested() if envelope.cause == each.confirmed.id:
                    each.trip_id = envelope.id
                case TripDeclined(reason=reason) if envelope.cause == each.confirmed.id:
                    each.failure = reason
                case TripPulsed(stage=stage, reason=reason) if each.trip_id and envelope.cause == each.trip_id:
                    each.was_pulsed, each.failure = stage == "done", reason

    def _lacking(self, each: _Open) -> str | None:
        """The first piece of evidence that is still missing, in words."""
        if each.command.control is Control.OPEN_BREAKER:
            if not each.was_pulsed:
                return "the pulse was not given"
            return "the breaker is not seen to be open" if self._has_contacts and not self._breaker_is_open else None
        decision = self._decision
        if decision is None or decision.event.seen < each.position:
            return "the arbiter has not taken it in"
        if each.command in decision.event.standing.deferred:
            return "the station is in local mode"
        target = decision.event.target
        missing = self._units - self._accepted_by if self._written == target else self._units
        is_a_ceiling = _sets_a_limit(each.command) and target.limit_kw is not None
        if missing and (missing == self._units or not is_a_ceiling):
            return f"it has not reached {', '.join(sorted(missing))}"
        if is_a_ceiling and self._has_meter and not self._meter_shows(target, each):
            return "the meter does not show it"
        return None

    def _meter_shows(self, target: Target, each: _Open) -> bool:
        if self._metered is None or self._metered.seconds_since(each.confirmed) <= 0:
            return False
        signals = self._metered.event.signals
        p_kw = signals[Signal.ACTIVE_POWER]
        ceiling_kw = target.ceiling_kw(signals.get(Signal.RESPONSE_DUE, 0)) or 0
        if p_kw > ceiling_kw + OVER_A_LIMIT * self._station.plant.max_power_kw:
            return target.ramp_s(p_kw) > 0
        is_about_the_set_point = each.command.control in (Control.LIMIT_ON, self._station.profile.switched_limit)
        if target.set_point_kw is None or not is_about_the_set_point:
            return True
        is_since_the_writes = self._metered.seconds_since(self._written_at or each.confirmed) > 0
        return is_since_the_writes and self._has_risen(target, self._metered.event)

    def _has_risen(self, target: Target, sample: Sampled) -> bool:
        """To the set-point, or the units to the most that they can give beside FCR's range."""
        if target.ramp and target.ramp.up:
            return True
        station, signals = self._station, sample.signals
        short_kw = _SHORT_BY * station.plant.max_power_kw - min(0.0, signals.get(Signal.RESPONSE_DUE, 0))
        if signals[Signal.ACTIVE_POWER] >= (target.limit_kw or 0) - short_kw:
            return True
        if Signal.HIGHEST_POWER not in signals:
            # FCR's range hides unmeasured weather. Only the regulator knows where it has put that range.
            return signals[Signal.ACTIVE_POWER] >= signals.get(Signal.POWER_DUE, math.inf) - short_kw
        if Control.FSM_ON in target.frequency_response:
            short_kw += station.frequency.reserve_percent * station.plant.max_power_kw / 100
        units_kw = signals.get(Signal.GROSS_POWER, 0) + sample.others.get(f"{Signal.ACTIVE_POWER}:storage", 0)
        return units_kw >= signals[Signal.HIGHEST_POWER] - short_kw


def _sets_a_limit(command: Command) -> bool:
    if command.control in _SET_POINT_LIMITS:
        return command.value is not None
    return command.control in _SWITCHED_LIMITS and bool(command.value)


def _replaces(later: Command, earlier: Command) -> bool:
    if later.key != earlier.key or later == earlier:
        return False
    if later.control in _SET_POINT_LIMITS and later.value is not None and earlier.value is not None:
        return later.value > earlier.value
    return True
