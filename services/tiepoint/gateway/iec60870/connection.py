"""One connection or serial line to a master: joins a transport, a timer and the outstation to a protocol stack."""

import asyncio
import math
import weakref
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import cast

from tiepoint.gateway.iec60870 import frame_text, ft12
from tiepoint.gateway.iec60870.link import LinkError
from tiepoint.gateway.iec60870.protocol_stack import Delivered, News, ProtocolStack, Sent, TransferChanged
from tiepoint.gateway.iec60870.session import Commanded, Now, Refused, Synchronised
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime.clock import monotonic
from tiepoint.runtime.log.command_intake import InDoubtError
from tiepoint_proto.events import MeasurementsAcknowledged, Moment, Wire
from tiepoint_proto.vocabulary import OPERATOR

_MAX_UNREAD_BYTES = 1 << 18
_MAX_WAITING_COMMANDS = 256


class Connection(asyncio.Protocol):
    """One master's TCP connection or serial line, in 104 or 101. It is a `Channel` of the outstation."""

    def __init__(self, outstation: Outstation) -> None:
        self._outstation, self.peer = outstation, ""
        me = weakref.proxy(self)  # Without a cycle, a closed connection is freed at once.
        describe, clock = partial(frame_text.describe, outstation.station), outstation.clock

        def tap(from_master: bool, frame: bytes) -> None:
            outstation.monitor.tap(me.peer, from_master, frame, describe, is_idle=ft12.carries_no_data(frame))

        def now() -> Now:
            return Now(monotonic(), clock.time_at(clock.now()))

        self._stack = ProtocolStack(outstation.station, outstation.image, now, tap)
        self.closed = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def started(self) -> bool:
        return not self.closed and self._stack.started

    @property
    def heard_at(self) -> float:
        return self._stack.link.heard_at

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
        self._act_on(self._stack.receive(data))
        self.flush()

    def flush(self) -> None:
        """Sends what the link will take, and sets the timer for its next time-out."""
        self._act_on(self._stack.tick())
        if self._transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            self.close("the master does not take what it is sent")
        if self.closed:
            return
        if output := self._stack.link.take_output():
            self._transport.write(output)
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(self._stack.next_tick_at - monotonic(), self.flush)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        if self._timer:
            self._timer.cancel()
        self._stack.session.stop()
        if not self._transport.is_closing() and not self._outstation.station.operator.serial:
            self._transport.write(self._stack.link.take_output())
        self._transport.abort()
        self._outstation.changed(self, reason)

    def _act_on(self, news: Iterator[News]) -> None:
        if self.closed:
            return
        outstation = self._outstation
        try:
            for each in news:
                match each:
                    case Sent(outgoing):
                        outstation.sent(outgoing.changes)
                    case Delivered():
                        self._delivered(each)
                    case TransferChanged(reason):
                        outstation.changed(self, reason)
                    case Synchronised(time):
                        outstation.synchronise_clock(time)
                    case Commanded() | Refused():
                        if outstation.commands_waiting >= _MAX_WAITING_COMMANDS:
                            raise LinkError(f"more than {_MAX_WAITING_COMMANDS} commands are waiting")
                        outstation.queue_command(partial(self._hand_in, each, outstation.clock.now()))
        except LinkError as error:
            self.close(str(error))

    async def _hand_in(self, command: Commanded | Refused, arrived: Moment) -> None:
        """Records an invalid command. Stores a valid one, and only then answers the master."""
        outstation, asdu = self._outstation, command.request
        count = command.count if command.count is not None and math.isfinite(command.count) else None
        wire = Wire(asdu.ioa, count, self.peer, asdu.raw.hex(), command.sent_at, self._stack.link.round_trip_s)
        if isinstance(command, Refused):
            await outstation.intake.refuse(OPERATOR, command.reason, wire)
            return
        try:
            stored = await outstation.intake.submit(command.command, arrived, wire=wire)
        except InDoubtError as doubt:
            self.close(f"a command is left unanswered: {doubt}")
            return
        self._stack.session.confirm(command, stored)
        self.flush()
        if stored:
            outstation.terminations.expect(command.command, arrived, partial(self._terminate, command))

    def _terminate(self, command: Commanded, carried_out: bool) -> None:
        self._stack.session.terminate(command, carried_out)
        self.flush()

    def _delivered(self, delivered: Delivered) -> None:
        outstation, outgoing = self._outstation, delivered.outgoing
        outstation.acknowledged(outgoing.changes, outgoing.due)
        if outgoing.after_command:
            now = outstation.clock.now()
            sent = Moment(
                now.at - timedelta(seconds=now.mono - delivered.sent_at), now.boot, round(delivered.sent_at, 6)
            )
            outstation.log.post(MeasurementsAcknowledged(outgoing.after_command, sent))
