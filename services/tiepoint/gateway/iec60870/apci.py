"""The state machine of an IEC 60870-5-104 link (clause 5), on the controlled station's side.

Bytes go in through `receive` and come out of `take_output`. There is no I/O, and time is an argument.

    State      I-frames                      Leaves on                        For
    STOPPED    none; the first state         STARTDT act                      STARTED
    STARTED    both ways                     STOPDT act                       STOPPING
    STOPPING   none; those sent are awaited  the last acknowledgement         STOPPED, and STOPDT con is sent
                                             STARTDT act                      STARTED

Test frames are answered in every state. An I-frame is a breach unless STARTED, and an S-frame while STOPPED
(figure 17). The windows and timers are the standard's:

    k    No more than k I-frames are sent without an acknowledgement.
    w    Received I-frames are acknowledged once there are w of them,
    t2   or once the oldest has waited for t2.
    t3   After t3 of silence, a test frame is sent.
    t1   An I-frame or test frame that is unanswered after t1 ends the connection.

That time-out, and every breach of the protocol, raises `LinkError`.
"""

import struct
from collections import deque
from collections.abc import Iterator
from enum import IntEnum

from tiepoint.gateway.iec60870.link import Acknowledged, LinkError, State, Tap
from tiepoint_proto.station import Operator

_START = 0x68
_MAX_LENGTH = 253
_WRAP = 32768


class Unnumbered(IntEnum):
    """The control field of a U-frame: an activation, or its confirmation."""

    STARTDT = 0x07
    STARTDT_CON = 0x0B
    STOPDT = 0x13
    STOPDT_CON = 0x23
    TESTFR = 0x43
    TESTFR_CON = 0x83


class Link:
    """The link layer of one 104 connection: its state, its sequence numbers and its timers."""

    def __init__(self, settings: Operator, now: float, tap: Tap = lambda *_: None) -> None:
        self._settings, self._tap = settings, tap
        self.state = State.STOPPED
        self.heard_at = now
        self._input = bytearray()
        self._output = bytearray()
        self._sent = self._received = 0
        self._sent_times: deque[float] = deque()
        self._received_times: list[float] = []
        self._tested_at: float | None = None
        self._round_trips: deque[float] = deque(maxlen=8)

    @property
    def can_send(self) -> bool:
        return self.state is State.STARTED and len(self._sent_times) < self._settings.k

    @property
    def round_trip_s(self) -> float | None:
        """A master may hold an acknowledgement back, so the quickest recent one is the nearest to the truth."""
        return round(min(self._round_trips), 4) if self._round_trips else None

    def receive(self, data: bytes, now: float) -> Iterator[bytes | State | Acknowledged]:
        """Yields ASDUs, changes of state and acknowledgements, in order."""
        self._input += data
        while self._input:
            if self._input[0] != _START:
                raise LinkError(f"a frame starts with {self._input[0]:#04x}, not 0x68")
            if len(self._input) < 2:
                return
            length = self._input[1]
            if not 4 <= length <= _MAX_LENGTH:
                raise LinkError(f"a frame gives its length as {length}")
            if len(self._input) < 2 + length:
                return
            frame = bytes(self._input[: 2 + length])
            self._tap(True, frame)
            del self._input[: 2 + length]
            self.heard_at = now
            yield from self._receive_frame(frame[2:], now)

    def send(self, asdu: bytes, now: float) -> None:
        self._send_frame(self._sent << 1, self._received << 1, asdu)
        self._sent = (self._sent + 1) % _WRAP
        self._sent_times.append(now)
        self._received_times.clear()

    def tick(self, now: float) -> float:
        settings = self._settings
        if self._received_times and now >= self._received_times[0] + settings.t2:
            self._acknowledge()
        if self._tested_at is None and now >= self.heard_at + settings.t3:
            self._send_frame(Unnumbered.TESTFR)
            self._tested_at = now
        due = [self.heard_at + settings.t3 if self._tested_at is None else self._tested_at + settings.t1]
        if self._sent_times:
            due.append(self._sent_times[0] + settings.t1)
        if now >= min(due):
            raise LinkError(f"the master did not answer within t1 ({settings.t1})")
        if self._received_times:
            due.append(self._received_times[0] + settings.t2)
        return min(due)

    def take_output(self) -> bytes:
        output, self._output = bytes(self._output), bytearray()
        return output

    def _receive_frame(self, frame: bytes, now: float) -> Iterator[bytes | State | Acknowledged]:
        first, second = struct.unpack_from("<HH", frame)
        if first & 1 == 0:  # An I-frame
            if self.state is not State.STARTED:
                raise LinkError("the master sent data outside STARTDT")
            if first >> 1 != self._received:
                raise LinkError(f"the master sent frame {first >> 1} where {self._received} was due")
            yield from self._acknowledged_up_to(second >> 1, now)
            self._received = (self._received + 1) % _WRAP
            self._received_times.append(now)
            if len(self._received_times) >= self._settings.w:
                self._acknowledge()
            yield frame[4:]
        elif len(frame) > 4:
            raise LinkError("a control frame carries data")
        elif first == 1:  # An S-frame
            if self.state is State.STOPPED:
                raise LinkError("the master acknowledged data outside STARTDT")
            yield from self._acknowledged_up_to(second >> 1, now)
        else:
            yield from self._receive_unnumbered(first, now)
        if self.state is State.STOPPING and not self._sent_times:
            self._send_frame(Unnumbered.STOPDT_CON)
            self.state = State.STOPPED
            yield self.state

    def _receive_unnumbered(self, function: int, now: float) -> Iterator[State]:
        match function:
            case Unnumbered.STARTDT:
                self._send_frame(Unnumbered.STARTDT_CON)
                self.state = State.STARTED
                yield self.state
            case Unnumbered.STOPDT:
                if self._received_times:
                    self._acknowledge()
                self.state = State.STOPPING
            case Unnumbered.TESTFR:
                self._send_frame(Unnumbered.TESTFR_CON)
            case Unnumbered.TESTFR_CON:
                if self._tested_at is not None:
                    self._round_trips.append(now - self._tested_at)
                self._tested_at = None
            case _:
                raise LinkError(f"a master does not send the control field {function:#06x}")

    def _acknowledged_up_to(self, number: int, now: float) -> Iterator[Acknowledged]:
        still_outstanding = (self._sent - number) % _WRAP
        count = len(self._sent_times) - still_outstanding
        if count < 0:
            raise LinkError(f"the master acknowledged up to frame {number}, but the next to be sent is {self._sent}")
        if count:
            sent_times = [self._sent_times.popleft() for _ in range(count)]
            self._round_trips.append(now - sent_times[-1])
            yield Acknowledged(count)

    def _acknowledge(self) -> None:
        self._send_frame(1, self._received << 1)
        self._received_times.clear()

    def _send_frame(self, first: int, second: int = 0, asdu: bytes = b"") -> None:
        frame = struct.pack("<BBHH", _START, 4 + len(asdu), first, second) + asdu
        self._tap(False, frame)
        self._output += frame
