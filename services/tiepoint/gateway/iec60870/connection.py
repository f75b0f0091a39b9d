"""One connection or serial line to a master: joins a transport and a timer to its link and its session."""

import asyncio
import contextlib
import weakref
from collections import deque
from typing import Protocol, cast

from tiepoint.gateway.iec60870.apci import Acknowledged, Link, LinkError, State
from tiepoint.gateway.iec60870.asdu import MalformedError
from tiepoint.gateway.iec60870.ft12 import Secondary
from tiepoint.gateway.iec60870.frame_text import Monitor
from tiepoint.gateway.iec60870.session import Commanded, Outgoing, Refused, Session, Synchronised
from tiepoint.gateway.image import Image
from tiepoint.runtime.clock import StationClock, monotonic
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
        self._owner, self.peer = owner, ""
        settings, now = owner.station.operator, monotonic()
        me = weakref.proxy(self)  # Without a cycle, a closed connection is freed at once.

        def tap(from_master: bool, frame: bytes) -> None:
            owner.monitor.tap(me.peer, from_master, frame)

        self.session = session = Session(owner.station, owner.image)
        self.link: Link | Secondary = (
            Secondary(settings, now, lambda: session.is_urgent, tap)
            if settings.protocol == "iec101"
            else Link(settings, now, tap)
        )
        self.closed = False
        self._in_flight: deque[tuple[Outgoing, Moment]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def started(self) -> bool:
        return not self.closed and self.link.state is not State.STOPPED

    @property
    def heard_at(self) -> float:
        return self.link.heard_at

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        serial = self._owner.station.operator.serial
        self.peer = serial.settings[0] if serial else (transport.get_extra_info("peername") or ("",))[0]
        if self._owner.admit(self):
            self.flush()
        else:
            self.closed = True
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(
            "the serial port failed" if self._owner.station.operator.serial else "the master closed the connection"
        )

    def data_received(self, data: bytes) -> None:
        try:
            for happening in self.link.receive(data, monotonic()):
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
        started = self.started
        try:
            due = self.link.tick(monotonic())
        except LinkError as error:
            self.close(str(error))
            return
        if started and not self.started:
            self._stop("the master has stopped polling")
        if output := self.link.take_output():
            self._transport.write(output)
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(due - monotonic(), self.flush)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        if self._timer:
            self._timer.cancel()
        self.session.stop()
        if not self._transport.is_closing() and not self._owner.station.operator.serial:
            self._transport.write(self.link.take_output())
        self._transport.abort()
        self._owner.changed(self, reason)

    def _handle(self, happening: bytes | State | Acknowledged | None) -> None:
        owner = self._owner
        match happening:
            case Acknowledged(count):
                for _ in range(count):
                    owner.acknowledged(*self._in_flight.popleft())
            case State.STARTED:
                self.session.start()
                owner.changed(self, "the master started data transfer")
            case State():
                self._stop("the master stopped data transfer")
            case bytes():
                # Over TCP a bad ASDU costs its connection. A serial line has none to give up, so it is only dropped.
                with contextlib.suppress(*[MalformedError] * isinstance(self.link, Secondary)):
                    if request := self.session.receive(happening, owner.clock.time_at(owner.clock.now())):
                        owner.requested(self, request)

    def _stop(self, reason: str) -> None:
        """What was not acknowledged is still owed, and is sent again at the next start."""
        self.session.stop()
        self._in_flight.clear()
        self._owner.changed(self, reason)

    def _send_what_fits(self) -> None:
        while self.link.can_send and (outgoing := self.session.next()):
            self.link.send(outgoing.asdu, monotonic())
            self._in_flight.append((outgoing, self._owner.clock.now()))
            self._owner.sent(outgoing)
