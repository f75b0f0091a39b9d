"""A station's state as a fold over its events: the same for this moment and for any instant of the record."""

import math
from datetime import datetime
from typing import Any

from msgspec import Struct

from tiepoint_proto import events
from tiepoint_proto.events import Alarm, Envelope, MeterFault, Scheduled, Standing, Values
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OPERATOR, Signal, Target


class Measured(Struct, gc=False):
    """A value, and when it was read."""

    value: float
    at: datetime


class Mishap(Struct):
    """Something that went wrong once, such as a refused command, and when."""

    text: str
    at: datetime


class State(Struct, kw_only=True):
    """All that a station's events say of it, up to the instant `at`."""

    station: str
    at: datetime
    last_event_at: datetime | None = None
    ahead_s: float = 0
    """How far the station's time is ahead of its host's."""
    software: str | None = None
    target: Target = Target()
    standing: Standing = Standing()
    lowered_at: datetime | None = None
    """When the limit was last lowered."""
    ramp_s: float = 0
    """What the operator's ramp adds to the deadline."""
    margin_s: Measured | None = None
    link_up: bool = False
    signals: dict[Signal, Measured] = {}
    others: dict[str, Measured] = {}
    told: Values = {}
    """What the operator was last told, by point key."""
    device_problems: dict[str, str] = {}
    meter_fault: MeterFault | None = None
    """Why the meter is not trusted."""
    service_problems: dict[str, str] = {}
    warnings: dict[str, str] = {}
    mishaps: dict[str, Mishap] = {}
    """The last of each kind."""
    alarms: tuple[Alarm, ...] = ()
    schedule: tuple[Scheduled, ...] = ()
    settings: Station | None = None

    def fold(self, envelope: Envelope[Any]) -> None:
        self.last_event_at = at = envelope.at
        self.ahead_s = (envelope.station_at - at).total_seconds()
        match envelope.event:
            case events.Sampled(signals=signals, others=others):
                if Signal.METER_DISTRUSTED in self.signals and Signal.METER_DISTRUSTED not in signals:
                    self._forget_the_distrust()
                self.others |= {name: Measured(value, at) for name, value in others.items()}
                self.signals |= {signal: Measured(value, at) for signal, value in signals.items()}
            case events.StationConfigured(station=station, software=software):
                self.settings, self.software = station, software
            case events.TargetDecided(target=target, standing=standing):
                if _ceiling_kw(target) < _ceiling_kw(self.target) or target.ramp != self.target.ramp:
                    power = self.signals.get(Signal.ACTIVE_POWER)
                    self.lowered_at, self.ramp_s = at, target.ramp_s(power.value if power else 0)
                self.target, self.standing = target, standing
            case events.MarginMeasured(margin_s=margin_s):
                self.margin_s = Measured(margin_s, at)
            case events.LinkChanged(up=up):
                self.link_up = up
            case events.StatusReported(statuses=values) | events.MeasurementsReported(values=values):
                self.told |= values
            case events.DeviceChanged(problems=dict(problems), meter_fault=meter_fault):
                self.device_problems, self.meter_fault = dict(problems), meter_fault
            case events.DeviceChanged(device=device, problem=problem):
                self.device_problems.pop(device, None)
                if problem:
                    self.device_problems[device] = problem
            case events.HealthChanged(problems=problems, warnings=warnings):
                self.service_problems, self.warnings = problems, warnings
            case events.TripPulsed(stage="failed", reason=reason):
                self.mishaps["trip-failed"] = Mishap(f"The breaker was not opened: {reason}", at)
            case events.CommandRefused(party=party, reason=reason) if party == OPERATOR:
                self.mishaps["command-refused"] = Mishap(f"A command of the operator was refused: {reason}", at)
            case events.AlarmsChanged(listed=listed):
                self.alarms = listed
            case events.ScheduleChanged(schedule=schedule):
                self.schedule = schedule

    def _forget_the_distrust(self) -> None:
        """Unlike a reading, that signal is left out of a sample when it no longer holds."""
        del self.signals[Signal.METER_DISTRUSTED]
        self.others = {name: each for name, each in self.others.items() if not name.startswith("distrusted:")}


def _ceiling_kw(target: Target) -> float:
    return math.inf if target.limit_kw is None else target.limit_kw
