"""The record read back without a verdict: its timeline, the state at an instant, and what other settings would give."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from tiepoint.audit.reading import Reading
from tiepoint.audit.replay import Rerun
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, Standing, Values
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal, Target

_ROUTINE = (events.StatusAcknowledged,)


class Measured(Struct):
    value: float
    at: datetime


class State(Struct, kw_only=True):
    station: str
    at: datetime
    last_event_at: datetime | None = None
    software: str | None = None
    target: Target = Target()
    standing: Standing = Standing()
    link_up: bool = False
    signals: dict[Signal, Measured] = {}
    told: Values = {}
    """What the operator was last told, by point key."""
    device_problems: dict[str, str] = {}
    service_problems: dict[str, str] = {}
    settings: Station | None = None


class Alternative(Struct):
    at: datetime
    decided: Target
    instead: Target


async def timeline(reading: Reading, *, everything: bool) -> AsyncIterator[Envelope[Any]]:
    async for batch in reading.batches():
        for _, envelope in batch if reading.start else ():
            event = envelope.event
            notable = isinstance(event, events.SamplesDropped) or event.lane is Lane.LOG
            if everything or (notable and not isinstance(event, _ROUTINE)):
                yield envelope
    reading.period()


async def state_at(reading: Reading, at: datetime) -> State:
    state = State(station=reading.question.station, at=at)
    for _, envelope in reading.context:
        _fold(state, envelope)
    async for batch in reading.batches():
        for _, envelope in batch:
            _fold(state, envelope)
    if state.last_event_at is None or state.last_event_at > at:
        raise reading.nothing_there()
    return state


async def what_if(reading: Reading, station: Station) -> list[Alternative]:
    """The decisions that would have been different, had the same commands come under these settings."""
    held = reading.held(events.TargetDecided)
    rerun, found = Rerun(station, held.event.standing if held else Standing(), ""), []
    async for batch in reading.batches():
        for _, envelope in batch:
            event = envelope.event
            if isinstance(event, events.StationConfigured):
                envelope = replace(envelope, event=replace(event, station=station))
            instead = rerun.hear(envelope) if event.lane is Lane.LOG else None
            if reading.start and instead and instead != event.target:
                found.append(Alternative(envelope.at, event.target, instead))
    reading.period()
    return found


def _fold(state: State, envelope: Envelope[Any]) -> None:
    state.last_event_at = envelope.at
    match envelope.event:
        case events.Sampled(signals=signals):
            state.signals |= {signal: Measured(value, envelope.at) for signal, value in signals.items()}
        case events.StationConfigured(station=station, software=software):
            state.settings, state.software = station, software
        case events.TargetDecided(target=target, standing=standing):
            state.target, state.standing = target, standing
        case events.LinkChanged(up=up):
            state.link_up = up
        case events.StatusReported(statuses=values) | events.MeasurementsReported(values=values):
            state.told |= values
        case events.DeviceChanged(device=device, problem=problem):
            state.device_problems.pop(device, None)
            state.device_problems |= {device: problem} if problem else {}
        case events.HealthChanged(problems=problems):
            state.service_problems = problems
