"""One connection or serial line to a master: joins a transport and a timer to its link and its session."""

import asyncio
import math
import weakref
from collections import deque
from functools import partial
from typing import cast

from tiepoint.gateway.iec60870 import frame_text
from tiepoint.gateway.iec60870.apci import Acknowledged, Link, LinkError, State
from tiepoint.gateway.iec60870.asdu import MalformedError
from tiepoint.gateway.iec60870.ft12 import Secondary, is_fixed_length
from tiepoint.gateway.iec60870.session import Commanded, Outgoing, Refused, Session, Synchronised
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime.clock import monotonic
from tiepoint.runtime.log.command_intake import InDoubtError
from tiepoint_proto.events import MeasurementsAcknowledged, Moment, Wire
from tiepoint_proto.vocabulary import OPERATOR

_MAX_BACKLOG = 1024
"""Answers that a master may leave waiting."""
_MAX_UNREAD_BYTES = 1 << 18
_MAX_WAITING_COMMANDS = 256


class Connection(asyncio.Protocol):
    """One master's TCP connection or serial line, in 104 or 101. It is a `Channel` of the outstation."""

    def __init__(self, outstation: Outstation) -> None:
        self._outstation, self.peer = outstation, ""
        settings, now = outstation.station.operator, monotonic()
        me = weakref.proxy(self)  # Without a cycle, a closed connection is freed at once.
        describe = partial(frame_text.describe, outstation.station)

        def tap(from_master: bool, frame: bytes) -> None:
            outstation.monitor.tap(me.peer, from_master, frame, describe, is_idle=is_fixed_length(frame))

        self.session = session = Session(outstation.station, outstation.image)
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
        serial = self._outstation.station.operator.serial
        self.peer = serial.settings[0] if serial else (transport.get_extra_info("peername") or ("",))[0]
        if self._outstation.admit(self):
            self.flush()
        else:
            self.closed = True
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(
            "the serial port failed" if self._outstation.station.operator.serial else "the master closed the connection"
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
        """Sends what the link will take, and sets the timer for its next time-out."""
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
        if not self._transport.is_closing() and not self._outstation.station.operator.serial:
            self._transport.write(self.link.take_output())
        self._transport.abort()
        self._outstation.changed(self, reason)

    def _handle(self, happening: bytes | State | Acknowledged | None) -> None:
        match happening:
            case Acknowledged(count):
                for _ in range(count):
                    self._acknowledged(*self._in_flight.popleft())
            case State.STARTED:
                self.session.start()
                self._outstation.changed(self, "the master started data transfer")
            case State():
                self._stop("the master stopped data transfer")
            case bytes():
                try:
                    self._receive_asdu(happening)
                except MalformedError:
                    # In 104 a bad ASDU costs its connection. A serial line has none to give up, so 101 only drops it.
                    if not isinstance(self.link, Secondary):
                        raise

    def _receive_asdu(self, asdu: bytes) -> None:
        outstation = self._outstation
        request = self.session.receive(asdu, outstation.clock.time_at(outstation.clock.now()))
        if request is None:
            return
        if isinstance(request, Synchronised):
            outstation.synchronise_clock(request.time)
        elif outstation.commands_waiting < _MAX_WAITING_COMMANDS:
            outstation.queue_command(partial(self._hand_in, request, outstation.clock.now()))
        else:
            raise LinkError(f"more than {_MAX_WAITING_COMMANDS} commands are waiting")

    async def _hand_in(self, command: Commanded | Refused, arrived: Moment) -> None:
        """Records an invalid command. Stores a valid one, and only then answers the master."""
        intake, asdu = self._outstation.intake, command.request
        count = command.count if command.count is not None and math.isfinite(command.count) else None
        sent_at = command.sent_at if isinstance(command, Commanded) else None
        wire = Wire(asdu.ioa, count, self.peer, asdu.raw.hex(), sent_at, self.link.round_trip_s)
        if isinstance(command, Refused):
            await intake.refuse(OPERATOR, command.reason, wire)
            return
        try:
            stored = await intake.submit(command.command, arrived, wire=wire)
            self.session.answer(command, stored)
        except InDoubtError as doubt:
            self.close(f"a command is left unanswered: {doubt}")
        self.flush()

    def _acknowledged(self, outgoing: Outgoing, sent: Moment) -> None:
        self._outstation.acknowledged(outgoing.changes, outgoing.due)
        if outgoing.after_command:
            self._outstation.log.post(MeasurementsAcknowledged(outgoing.after_command, sent))

    def _stop(self, reason: str) -> None:
        """What was not acknowledged stays buffered, and is sent again at the next start."""
        self.session.stop()
        self._in_flight.clear()
        self._outstation.changed(self, reason)

    def _send_what_fits(self) -> None:
        while self.link.can_send and (outgoing := self.session.next()):
            self.link.send(outgoing.asdu, monotonic())
            self._in_flight.append((outgoing, self._outstation.clock.now()))
            self._outstation.sent(outgoing.changes)
