"""The state machine of an unbalanced IEC 60870-5-101 link, as its secondary station, in frame format FT 1.2.

The master asks and the station answers; it never speaks first. There is no I/O, and time is an argument.

    State     Leaves on                                        For
    STOPPED   any new request but one for the link's status    STARTED
    STARTED   a reset of the link or of the user process       STOPPED, and at once STARTED again
              t1 without a frame to this station's address     STOPPED

It begins in STOPPED. The frame count bit (FCB) stands in for sequence numbers. The master toggles it with each new
counted request, which acknowledges the data of the last answer. If it is unchanged, the master has missed that
answer, and gets it again. An answer carries the access demand bit (ACD) while class 1 data is waiting.

It has the interface of the 104 link, so that both share one application layer. hat-drivers' secondary station opens
its own serial port and queues its own data, so it could neither run over TCP nor say what has been acknowledged.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

from tiepoint.gateway.iec60870.apci import Acknowledged, State
from tiepoint_proto.station import Operator

_FIXED, _VARIABLE, _END = 0x10, 0x68, 0x16
_FROM_PRIMARY, _COUNT_BIT, _COUNT_VALID, _ACCESS_DEMAND = 0x40, 0x20, 0x10, 0x20
_PAUSE_S = 0.25
"""A frame has no pause in it. This is generous, as a serial server may split one."""


class PrimaryFunction(IntEnum):
    """The function code of a request from the master."""

    RESET_LINK = 0
    RESET_PROCESS = 1
    SEND = 3
    SEND_WITHOUT_ANSWER = 4
    ACCESS_DEMAND = 8
    STATUS = 9
    CLASS_1 = 10
    CLASS_2 = 11


class SecondaryFunction(IntEnum):
    """The function code of the station's answer."""

    ACKNOWLEDGED = 0
    DATA = 8
    NO_DATA = 9
    STATUS = 11
    NOT_IMPLEMENTED = 15


class Frame(NamedTuple):
    """The content of an FT 1.2 frame. One of fixed length has no ASDU."""

    control: int
    address: int
    asdu: bytes

    @classmethod
    def of(cls, raw: bytes, octets: int) -> "Frame":
        header = 1 if is_fixed_length(raw) else 4
        body = raw[header:-2]
        return cls(body[0], int.from_bytes(body[1 : 1 + octets], "little"), body[1 + octets :])

    @property
    def function(self) -> int:
        return self.control & 0x0F

    def __str__(self) -> str:
        if self.control & _FROM_PRIMARY:
            names = {each.value: each.name for each in PrimaryFunction}
            flag = f", FCB {bool(self.control & _COUNT_BIT):d}" if self.control & _COUNT_VALID else ""
        else:
            names = {each.value: each.name for each in SecondaryFunction}
            flag = ", ACD" if self.control & _ACCESS_DEMAND else ""
        name = names.get(self.function, f"function {self.function}")
        return name.lower().replace("_", " ") + flag


def is_fixed_length(raw: bytes) -> bool:
    """Such a frame carries no data: it is a poll, or an answer without an ASDU."""
    return raw[0] == _FIXED


class Secondary:
    """The link layer of one 101 line: it finds the frames that are for this station, and answers them."""

    round_trip_s = None

    def __init__(
        self,
        settings: Operator,
        now: float,
        is_urgent: Callable[[], bool],
        tap: Callable[[bool, bytes], None] = lambda *_: None,
    ) -> None:
        """`is_urgent` says whether there is class 1 data."""
        self._settings, self._is_urgent, self._tap = settings, is_urgent, tap
        self._octets = settings.link_address_octets
        self._broadcast_address = 256**self._octets - 1
        self.state, self.can_send = State.STOPPED, False
        self.heard_at = self._input_at = now
        self._input, self._output = bytearray(), b""
        self._last: tuple[Frame, bytes] | None = None
        """The last counted request, and its answer."""
        self._data: bytes | None = None
        self._unacknowledged = False

    def receive(self, data: bytes, now: float) -> Iterator[bytes | State | Acknowledged | None]:
        """Yields as the 104 link does, and None where it may be given data to send."""
        if now - self._input_at > _PAUSE_S:
            self._input.clear()
        self._input, self._input_at = self._input + data, now
        while raw := self._next_frame():
            frame = Frame.of(raw, self._octets)
            self._output = b""  # The line has moved on: a late answer would collide with another station's.
            if not frame.control & _FROM_PRIMARY:
                continue
            if frame.address == self._settings.link_address:
                self._tap(True, raw)
                self.heard_at = now
                yield from self._answer(frame)
            elif frame.address == self._broadcast_address and frame.function == PrimaryFunction.SEND_WITHOUT_ANSWER:
                self._tap(True, raw)
                yield frame.asdu

    def send(self, asdu: bytes, now: float) -> None:
        self._data, self.can_send = asdu, False

    def tick(self, now: float) -> float:
        """Returns when to look again. The link is lost once the station has not been polled for t1."""
        if now >= self.heard_at + self._settings.t1:
            self.state, self._unacknowledged = State.STOPPED, False
            return now + self._settings.t1
        return self.heard_at + self._settings.t1

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        if output:
            self._tap(False, output)
        return output

    def _next_frame(self) -> bytes | None:
        """Noise is dropped an octet at a time, so that a good frame behind it is still found."""
        data = self._input
        while data:
            header = 1 if data[0] == _FIXED else 4
            if data[0] == _VARIABLE and len(data) < header:
                return None
            is_variable = data[0] == _VARIABLE and data[3] == _VARIABLE and data[1] == data[2] > self._octets
            if is_variable or data[0] == _FIXED:
                size = header + (data[1] if is_variable else 1 + self._octets) + 2
                if len(data) < size:
                    return None
                if data[size - 1] == _END and data[size - 2] == sum(data[header : size - 2]) % 256:
                    frame = bytes(data[:size])
                    del data[:size]
                    return frame
            del data[0]
        return None

    def _answer(self, frame: Frame) -> Iterator[bytes | State | Acknowledged | None]:
        function = frame.function
        counted = frame.control & _COUNT_VALID
        answer = SecondaryFunction.NOT_IMPLEMENTED
        if counted and self._last and self._repeats(self._last[0], frame):
            self._output = self._last[1]
            return
        if function in (PrimaryFunction.RESET_LINK, PrimaryFunction.RESET_PROCESS):
            self._last, self._unacknowledged = None, False
            answer = SecondaryFunction.ACKNOWLEDGED
            if self.state is State.STARTED:
                self.state = State.STOPPED
                yield self.state
        elif function in (PrimaryFunction.STATUS, PrimaryFunction.ACCESS_DEMAND):
            answer = SecondaryFunction.STATUS
        if self.state is State.STOPPED and answer is not SecondaryFunction.STATUS:
            self.state = State.STARTED
            yield self.state
        if counted and self._unacknowledged:
            self._unacknowledged = False
            yield Acknowledged(1)
        if function in (PrimaryFunction.SEND, PrimaryFunction.SEND_WITHOUT_ANSWER):
            answer = SecondaryFunction.ACKNOWLEDGED
            yield frame.asdu
        elif function in (PrimaryFunction.CLASS_1, PrimaryFunction.CLASS_2):
            self.can_send = not self._unacknowledged and (function == PrimaryFunction.CLASS_2 or self._is_urgent())
            yield None  # The caller may now call `send`.
            self.can_send = False
            answer = SecondaryFunction.DATA if self._data else SecondaryFunction.NO_DATA
            self._unacknowledged |= bool(self._data)
        if function != PrimaryFunction.SEND_WITHOUT_ANSWER:
            self._output, self._data = self._framed(answer, self._data or b""), None
            if counted:
                self._last = frame, self._output

    def _repeats(self, last: Frame, frame: Frame) -> bool:
        """The master missed the answer, and asks again. After an outage only the very same frame is a repeat."""
        if self.state is State.STARTED:
            return last.control & _COUNT_BIT == frame.control & _COUNT_BIT
        return frame == last

    def _framed(self, answer: SecondaryFunction, asdu: bytes) -> bytes:
        address = self._settings.link_address.to_bytes(self._octets, "little")
        control = answer | _ACCESS_DEMAND if self._is_urgent() else answer
        body = bytes([control]) + address + asdu
        header = [_VARIABLE, len(body), len(body), _VARIABLE] if asdu else [_FIXED]
        checksum = sum(body) % 256
        return bytes(header) + body + bytes([checksum, _END])
