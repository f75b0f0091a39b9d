"""Bounds how many requests of each sort a process has under way, so that a busy bus stays a working one.

Without a bound, a fleet sends thousands at once. They wait in the server for longer than their timeout, and are sent
again, which lengthens the queue until none is answered in time. With one, they wait in the process instead, where no
timeout runs. The server works first come, first served, so a sort's share of it is the size of its window, and
commands pass a backlog of reports. Leases, and whatever else is not per station, have no window.
"""

import asyncio
import contextlib
from contextlib import AbstractAsyncContextManager

from tiepoint_proto import events
from tiepoint_proto.events import Lane

Window = AbstractAsyncContextManager[None]
"""Entered for each try of a request."""

UNBOUNDED: Window = contextlib.nullcontext()

_URGENT: tuple[type[events.Event], ...] = (
    *(events.CommandReceived, events.RequestReceived, events.CommandConfirmed, events.CommandExpired),
    *(events.TargetDecided, events.CustodyChanged, events.TripRequested, events.TripPulsed),
    *events.TOOK_OVER.values(),
)
_ON_THE_WAY_TO_THE_PLANT = {kind.kind() for kind in _URGENT}
_COMMANDS, _LOOKUPS = 64, 64
_OTHERS = {Lane.LOG: 16, Lane.SAMPLES: 256}
"""Each event of the log costs the server a sync to disk."""


class Windows:
    """One process's windows. Each stream has its own, so that one which stores nothing holds up no other."""

    def __init__(self) -> None:
        self._commands = {lane: asyncio.Semaphore(_COMMANDS) for lane in _OTHERS}
        self._others = {lane: asyncio.Semaphore(size) for lane, size in _OTHERS.items()}
        self._lookups = {lane: asyncio.Semaphore(_LOOKUPS) for lane in _OTHERS}

    def to_store(self, subject: str, lane: Lane) -> Window:
        is_a_command = subject.rpartition(".")[2] in _ON_THE_WAY_TO_THE_PLANT
        return (self._commands if is_a_command else self._others).get(lane, UNBOUNDED)

    def to_look_up(self, lane: Lane) -> Window:
        return self._lookups.get(lane, UNBOUNDED)
