"""The record read back without a verdict: its timeline, the state at an instant, and what other settings would give."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.replay import Rerun
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, Standing
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Target

_LOOK_BACK = timedelta(minutes=15)
"""For the state at an instant: far enough to find the last cyclic report of every measurement."""
_LOOK_AHEAD = timedelta(seconds=2)
"""An event is stamped before it is stored, so another service's later one can stand before it in the log."""
_ROUTINE = (events.StatusAcknowledged, events.AlarmsNotified)


class Alternative(Struct):
    """A decision that other settings would have made differently."""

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


def around(at: datetime) -> tuple[datetime, datetime]:
    """The period to read for the state at an instant."""
    return at - _LOOK_BACK, at + _LOOK_AHEAD


async def state_at(reading: Reading, at: datetime) -> State:
    state = State(station=reading.question.station, at=at)
    for _, envelope in reading.context:
        state.fold(envelope)
    async for batch in reading.batches():
        for _, envelope in batch:
            if envelope.at <= at:
                state.fold(envelope)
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
