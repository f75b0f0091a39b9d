"""The secondary station of an unbalanced IEC 60870-5-101 link, in frame format FT 1.2. No I/O; time is an argument.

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


class Asked(IntEnum):
    RESET_LINK = 0
    RESET_PROCESS = 1
    SEND = 3
    SEND_WITHOUT_ANSWER = 4
    ACCESS_DEMAND = 8
    STATUS = 9
    CLASS_1 = 10
    CLASS_2 = 11


class Answer(IntEnum):
    ACKNOWLEDGED = 0
    DATA = 8
    NO_DATA = 9
    STATUS = 11
    NOT_IMPLEMENTED = 15


class Frame(NamedTuple):
    control: int
    address: int
    asdu: bytes

    @classmethod
    def of(cls, raw: bytes, octets: int) -> "Frame":
        body = raw[1 if raw[0] == _FIXED else 4 : -2]
        return cls(body[0], int.from_bytes(body[1 : 1 + octets], "little"), body[1 + octets :])

    def __str__(self) -> str:
        functions = Asked if self.control & _FROM_PRIMARY else Answer
        name = next((each.name for each in functions if each == self.control & 15), f"function {self.control & 15}")
        flag = f", FCB {bool(self.control & _COUNT_BIT):d}" * bool(self.control & _COUNT_VALID)
        flag = flag if self.control & _FROM_PRIMARY else ", ACD" * bool(self.control & _ACCESS_DEMAND)
        return name.lower().replace("_", " ") + flag


class Secondary:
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
            elif frame.address == 256**self._octets - 1 and frame.control & 15 == Asked.SEND_WITHOUT_ANSWER:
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
        function, counted, answer = frame.control & 15, frame.control & _COUNT_VALID, Answer.NOT_IMPLEMENTED
        if counted and self._last and self._repeats(self._last[0], frame):
            self._output = self._last[1]
            return
        if function in (Asked.RESET_LINK, Asked.RESET_PROCESS):
            self._last, self._unacknowledged, answer = None, False, Answer.ACKNOWLEDGED
            if self.state is State.STARTED:
                self.state = State.STOPPED
                yield self.state
        elif function in (Asked.STATUS, Asked.ACCESS_DEMAND):
            answer = Answer.STATUS
        if self.state is State.STOPPED and answer is not Answer.STATUS:
            self.state = State.STARTED
            yield self.state
        if counted and self._unacknowledged:
            self._unacknowledged = False
            yield Acknowledged(1)
        if function in (Asked.SEND, Asked.SEND_WITHOUT_ANSWER):
            answer = Answer.ACKNOWLEDGED
            yield frame.asdu
        elif function in (Asked.CLASS_1, Asked.CLASS_2):
            self.can_send = not self._unacknowledged and (function == Asked.CLASS_2 or self._is_urgent())
            yield None
            self.can_send, answer = False, Answer.DATA if self._data else Answer.NO_DATA
            self._unacknowledged |= bool(self._data)
        if function != Asked.SEND_WITHOUT_ANSWER:
            self._output, self._data = self._framed(answer, self._data or b""), None
            self._last = (frame, self._output) if counted else self._last

    def _repeats(self, last: Frame, frame: Frame) -> bool:
        """The master missed the answer, and asks again. After an outage only the very same frame is a repeat."""
        return not (last.control ^ frame.control) & _COUNT_BIT if self.state is State.STARTED else frame == last

    def _framed(self, answer: Answer, asdu: bytes) -> bytes:
        address = self._settings.link_address.to_bytes(self._octets, "little")
        body = bytes([answer | _ACCESS_DEMAND * self._is_urgent()]) + address + asdu
        return (
            bytes([_VARIABLE, len(body), len(body), _VARIABLE] if asdu else [_FIXED])
            + body
            + bytes([sum(body) % 256, _END])
        )
