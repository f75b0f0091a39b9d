"""The state machine of an unbalanced IEC 60870-5-101 link, as its secondary station.

The master asks and the station answers; it never speaks first. There is no I/O, and time is an argument.

    State     Leaves on                                        For
    STOPPED   a reset, data from the master, or a poll         STARTED
    STARTED   a reset of the link or of the user process       STOPPED, and at once STARTED again
              t1 without a frame to this station's address     STOPPED

It begins in STOPPED. The frame count bit (FCB) stands in for sequence numbers. The master toggles it with each new
counted request, which acknowledges the data of the last answer. If it is unchanged, the master has missed that
answer, and gets it again. An answer carries the access demand bit (ACD) while class 1 data is waiting.

A request with the direction bit comes from a master in balanced mode, which will never poll for a confirmation. It is
answered "not implemented", and nothing in it is carried out.

hat-drivers' secondary station opens its own serial port and queues its own data, so it could neither run over TCP nor
say what has been acknowledged.
"""

from collections.abc import Callable, Iterator

from tiepoint.gateway.iec60870 import ft12
from tiepoint.gateway.iec60870.ft12 import Frame, FrameReader, PrimaryFunction, SecondaryFunction
from tiepoint.gateway.iec60870.link import Acknowledged, Happening, State, Tap
from tiepoint_proto.station import Operator

_RESETS = (PrimaryFunction.RESET_LINK, PrimaryFunction.RESET_PROCESS)
_SENDS = (PrimaryFunction.SEND, PrimaryFunction.SEND_WITHOUT_ANSWER)
_POLLS = (PrimaryFunction.CLASS_1, PrimaryFunction.CLASS_2)
_STATUS_REQUESTS = (PrimaryFunction.STATUS, PrimaryFunction.ACCESS_DEMAND)


class UnbalancedLink:
    """The link layer of one polled 101 line: it finds the frames that are for this station, and answers them."""

    round_trip_s = None

    def __init__(
        self, settings: Operator, now: float, is_urgent: Callable[[], bool], tap: Tap = lambda *_: None
    ) -> None:
        """`is_urgent` says whether there is class 1 data."""
        self._settings, self._is_urgent, self._tap = settings, is_urgent, tap
        self._octets = settings.link_address_octets
        self._broadcast_address = 256**self._octets - 1
        self.state, self.can_send = State.STOPPED, False
        self.heard_at = now
        self._reader, self._output = FrameReader(self._octets, now), b""
        self._last: tuple[Frame, bytes] | None = None
        """The last counted request, and its answer."""
        self._data: bytes | None = None
        self._unacknowledged = False

    def receive(self, data: bytes, now: float) -> Iterator[Happening]:
        for raw in self._reader.frames(data, now):
            self._output = b""  # The line has moved on: a late answer would collide with another station's.
            if raw == ft12.SINGLE_CHARACTER:
                continue
            frame = Frame.of(raw, self._octets)
            if not frame.control & ft12.IS_REQUEST:
                continue
            is_balanced = frame.control & ft12.FROM_MASTER
            if frame.address == self._settings.link_address:
                self._tap(True, raw)
                if is_balanced or frame.function not in (*_RESETS, *_SENDS, *_POLLS, *_STATUS_REQUESTS):
                    self._reply_to(frame, SecondaryFunction.NOT_IMPLEMENTED)
                else:
                    self.heard_at = now
                    yield from self._answer(frame)
            elif frame.address == self._broadcast_address and frame.function == PrimaryFunction.SEND_WITHOUT_ANSWER:
                self._tap(True, raw)
                if not is_balanced:
                    yield frame.asdu

    def send(self, asdu: bytes, now: float) -> None:
        self._data, self.can_send = asdu, False

    def tick(self, now: float) -> float:
        """The link is lost once the station has not been polled for t1."""
        if now < self.heard_at + self._settings.t1:
            return self.heard_at + self._settings.t1
        self.state, self._unacknowledged = State.STOPPED, False
        if self._last and self._last[0].function in _POLLS:
            self._last = None  # Its data is stale by now. A command is remembered, lest it be taken twice.
        return now + self._settings.t1

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        if output:
            self._tap(False, output)
        return output

    def _answer(self, frame: Frame) -> Iterator[Happening]:
        function = frame.function
        is_counted = frame.control & ft12.COUNT_VALID and function not in _RESETS
        if is_counted and self._last and self._repeats(self._last[0], frame):
            self._output = self._last[1]
            return
        if function in _RESETS:
            self._last, self._unacknowledged = None, False
            if self.state is State.STARTED:
                self.state = State.STOPPED
                yield self.state
        if self.state is State.STOPPED and function not in _STATUS_REQUESTS:
            self.state = State.STARTED
            yield self.state
        if is_counted and self._unacknowledged:
            self._unacknowledged = False
            yield Acknowledged(1)
        answer = SecondaryFunction.STATUS if function in _STATUS_REQUESTS else SecondaryFunction.ACKNOWLEDGED
        if function in _SENDS:
            yield frame.asdu
        elif function in _POLLS:
            self.can_send = not self._unacknowledged and (function == PrimaryFunction.CLASS_2 or self._is_urgent())
            yield None  # The caller may now call `send`.
            self.can_send = False
            answer = SecondaryFunction.DATA if self._data else SecondaryFunction.NO_DATA
            self._unacknowledged |= bool(self._data)
        self._reply_to(frame, answer)
        if is_counted and self._output:
            self._last = frame, self._output

    def _repeats(self, last: Frame, frame: Frame) -> bool:
        """The master missed the answer, and asks again. After an outage only the very same frame is a repeat."""
        if self.state is State.STARTED:
            return last.control & ft12.COUNT_BIT == frame.control & ft12.COUNT_BIT
        return frame == last

    def _reply_to(self, request: Frame, answer: SecondaryFunction) -> None:
        if request.function != PrimaryFunction.SEND_WITHOUT_ANSWER:
            control = answer | ft12.ACCESS_DEMAND if self._is_urgent() else answer
            self._output = Frame(control, self._settings.link_address, self._data or b"").encode(self._octets)
            self._data = None
