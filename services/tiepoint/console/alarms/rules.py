"""What is an alarm, and the state machine of each. Pure: time is an argument.

`conditions` says what is wrong now. `Alarms` compares that with the list, and moves each alarm on:

    State          Its condition has held   It has been gone   Someone
                   for its delay            for 3 s            acknowledges
    not listed     raised
    raised                                  cleared            acknowledged
    acknowledged                            not listed
    cleared        raised                                      not listed

So an alarm leaves the list only when it is both cleared and acknowledged.
"""

from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from msgspec.structs import replace

from tiepoint.console.views import summary
from tiepoint_proto.events import Alarm, AlarmsChanged, Moment
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import PROTECTION, Signal

_CLEARS_AFTER_S = 3.0
_MISHAP_LASTS_S = 60.0
_URGENT_WARNINGS = ("disk", "disk:1d", "disk:3d")


class Condition(NamedTuple):
    """Something that is wrong now, and the alarm that it raises if it lasts."""

    id: str
    priority: Literal["high", "low"]
    text: str
    delay_s: float = 0
    """It must hold for this long, so that a restart or one lost poll raises nothing."""


def conditions(station: Station, state: State) -> Iterator[Condition]:
    """A stale reading counts as it was last read: ignorance clears no alarm."""
    seen = summary(station, state)
    signals = {signal: each.value for signal, each in state.signals.items()}
    deadline = seen.deadline
    if seen.over_limit and deadline and deadline.state == "running":
        if deadline.margin_s < station.deadline_s / 2:
            yield Condition("deadline", "high", "Half of the deadline is gone, and the plant is still above its limit")
    elif seen.over_limit:
        yield Condition("over-limit", "high", "The plant is above its limit", 3)
    if not state.link_up:
        yield Condition("link", "high", "The operator's link is down", 10)
    meter = next((device.id for device in station.devices if device.is_the_meter), None)
    if meter and meter in state.device_problems:
        yield _of_the_meter(meter, state)
    elif meter and (not seen.power or seen.power.stale):
        yield Condition("meter", "high", "There is no reading of the meter", 10)
    if signals.get(Signal.BREAKER_OPEN) or signals.get(Signal.BREAKER_CLOSED) == 0:
        yield Condition("breaker", "high", "The breaker is not closed")
    if seen.local:
        yield Condition("local-mode", "low", "In local mode: the operator's commands are not carried out")
    if any(duties.simulated_hz for duties in state.target.duties.values()):
        yield Condition("simulated-frequency", "low", "A test: the services follow a SIMULATED frequency")
    for signal in filter(signals.get, PROTECTION):
        yield Condition(f"protection:{signal}", "high", f"Protection: {signal.replace('_', ' ')}")
    for name, problem in state.service_problems.items():
        yield Condition(f"service:{name}", "low" if name == "audit" else "high", f"Service {name} {problem}", 5)
    for name, warning in state.warnings.items():
        yield Condition(name, "high" if name in _URGENT_WARNINGS else "low", warning)
    for name, problem in state.device_problems.items():
        if name != meter:
            yield Condition(f"device:{name}", "low", f"Device {name}: {problem}", 5)
    for name, mishap in state.mishaps.items():
        if (state.at - mishap.at).total_seconds() < _MISHAP_LASTS_S:
            yield Condition(name, "high", mishap.text)


def _of_the_meter(name: str, state: State) -> Condition:
    """An alarm keeps the text that it was raised with, so each cause of distrust is an alarm of its own."""
    text = f"Device {name}, at the connection point: {state.device_problems[name]}"
    if state.meter_fault:
        return Condition(f"device:{name}:{state.meter_fault}", "high", text)
    return Condition(f"device:{name}", "high", text, 5)


class Alarms:
    """One station's alarm list."""

    def __init__(self, listed: Collection[Alarm]) -> None:
        self._listed = {alarm.id: alarm for alarm in listed}
        self._differs_since: dict[str, Moment] = {}

    def observe(self, found: Collection[Condition], now: Moment) -> Iterator[AlarmsChanged]:
        present = {each.id: each for each in found}
        active = {name for name, alarm in self._listed.items() if not alarm.cleared_at}
        to_raise_or_clear = sorted(active ^ present.keys())
        self._differs_since = {name: self._differs_since.get(name, now) for name in to_raise_or_clear}
        raised, cleared = [], []
        for name, since in list(self._differs_since.items()):
            condition = present.get(name)
            if now.seconds_since(since) >= (condition.delay_s if condition else _CLEARS_AFTER_S):
                del self._differs_since[name]
                if condition:
                    raised.append(Alarm(name, condition.priority, condition.text, now.at))
                else:
                    cleared.append(replace(self._listed[name], cleared_at=now.at))
        yield from self._change("raised", raised)
        yield from self._change("cleared", cleared)

    def acknowledge(self, ids: Collection[str], by: str) -> Iterator[AlarmsChanged]:
        waiting = (each for each in self._listed.values() if each.id in ids and not each.acknowledged_by)
        return self._change("acknowledged", [replace(alarm, acknowledged_by=by) for alarm in waiting])

    def __contains__(self, name: str) -> bool:
        return name in self._listed

    def _change(
        self, change: Literal["raised", "cleared", "acknowledged"], alarms: list[Alarm]
    ) -> Iterator[AlarmsChanged]:
        if alarms:
            merged = self._listed | {alarm.id: alarm for alarm in alarms}
            self._listed = {
                name: each for name, each in merged.items() if not (each.cleared_at and each.acknowledged_by)
            }
            yield AlarmsChanged(change, tuple(alarms), tuple(self._listed.values()))
