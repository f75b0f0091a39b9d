"""One TCP connection from a master: joins a socket and a timer to its link and its session."""

import asyncio
from collections import deque
from typing import Protocol, cast

from tiepoint.gateway.apci import Acknowledged, Link, LinkError, State
from tiepoint.gateway.asdu import MalformedError
from tiepoint.gateway.image import Image
from tiepoint.gateway.monitor import Monitor
from tiepoint.gateway.session import Commanded, Outgoing, Refused, Session, Synchronised
from tiepoint.runtime.clock import StationClock
from tiepoint_proto.events import Moment
from tiepoint_proto.station import Station

_MAX_BACKLOG = 1024
"""Answers that a master may leave waiting."""
_MAX_UNREAD_BYTES = 1 << 18


class Owner(Protocol):
    station: Station
    image: Image
    monitor: Monitor
    clock: StationClock

    def admit(self, connection: "Connection") -> bool: ...
    def changed(self, connection: "Connection", reason: str) -> None: ...
    def requested(self, connection: "Connection", request: Commanded | Refused | Synchronised) -> None: ...
    def sent(self, outgoing: Outgoing) -> None: ...
    def acknowledged(self, outgoing: Outgoing, sent: Moment) -> None: ...


class Connection(asyncio.Protocol):
    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self.link = Link(owner.station.operator, self._loop.time(), lambda *seen: owner.monitor.tap(self.peer, *seen))
        self.session = Session(owner.station, owner.image)
        self.peer = ""
        self.closed = False
        self._in_flight: deque[tuple[Outgoing, Moment]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def started(self) -> bool:
        return not self.closed and self.link.state is not State.STOPPED

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.peer = (transport.get_extra_info("peername") or ("",))[0]
        if self._owner.admit(self):
            self.flush()
        else:
            self.closed = True
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the master closed the connection")

    def data_received(self, data: bytes) -> None:
        try:
            for happening in self.link.receive(data, self._loop.time()):
                self._handle(happening)
                self._send_what_fits()
                if self.session.backlog > _MAX_BACKLOG or self._transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
                    raise LinkError("the master keeps asking without taking the answers")
        except (LinkError, MalformedError) as error:
            self.close(str(error))
        self.flush()

    def flush(self) -> None:
        if self.closed:
            return
        self._send_what_fits()
        try:
            due = self.link.tick(self._loop.time())
        except LinkError as error:
            self.close(str(error))
            return
        self._transport.write(self.link.take_output())
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(due, self.flush)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        if self._timer:
            self._timer.cancel()
        self.session.stop()
        if not self._transport.is_closing():
            self._transport.write(self.link.take_output())
        self._transport.abort()
        self._owner.changed(self, reason)

    def _handle(self, happening: bytes | State | Acknowledged) -> None:
        owner = self._owner
        match happening:
            case Acknowledged(count):
                for _ in range(count):
                    owner.acknowledged(*self._in_flight.popleft())
            case State.STARTED:
                self.session.start()
                owner.changed(self, "the master started data transfer")
            case State():
                self.session.stop()
                owner.changed(self, "the master stopped data transfer")
            case bytes():
                if request := self.session.receive(happening, owner.clock.time_at(owner.clock.now())):
                    owner.requested(self, request)

    def _send_what_fits(self) -> None:
        while self.link.can_send and (outgoing := self.session.next()):
            self.link.send(outgoing.asdu, self._loop.time())
            self._in_flight.append((outgoing, self._owner.clock.now()))
            self._owner.sent(outgoing)
