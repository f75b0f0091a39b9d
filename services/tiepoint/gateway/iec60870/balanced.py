"""The state machine of a balanced IEC 60870-5-101 link. There is no I/O, and time is an argument.

Theory of operation
-------------------
Nobody polls a balanced line. Each end is a secondary station for the other's requests, and a primary station for its
own. The direction bit is set in every frame of the master, and in none of the station's. The two directions are brought
up separately, and each has its own frame count bit (FCB): a request with an unchanged one is a repeat.

As a primary, the station has one request out at a time, and repeats it until it is answered:

    Phase          Request              Leaves on                                   For
    INITIALISING   status of the link   the status                                  RESETTING
    RESETTING      reset of the link    an acknowledgement                          READY
    READY          none                 an ASDU to send                             SENDING
                                        t3 of silence                               PROBING
    SENDING        the ASDU             an acknowledgement                          READY
    PROBING        status of the link   the status                                  READY

An answer with the flow control bit (DFC) says that the master is full. The station then probes until that bit is gone.

Data transfer is STARTED by the reset of either direction. It is STOPPED when a request has had no answer for t1, and
the station then begins again at INITIALISING. While it is stopped, data from the master is answered "busy", so that no
command is carried out which could not be confirmed.

A master resets its direction for one of two reasons. If it has restarted, it has forgotten the station's FCB and its
own requests, so data transfer stops, starts afresh, and the station resets its direction too. But a master also answers
the station's reset with one of its own, and the two would then go on for ever. So a reset counts as a restart only if
the master has sent data or a reset since the station last initialised.
"""

from collections.abc import Iterator
from enum import Enum, auto

from tiepoint.gateway.iec60870 import ft12
from tiepoint.gateway.iec60870.ft12 import Frame, FrameReader, PrimaryFunction, SecondaryFunction
from tiepoint.gateway.iec60870.link import Acknowledged, Happening, State, Tap
from tiepoint_proto.station import Operator


class Phase(Enum):
    """Where the station's own direction stands."""

    INITIALISING = auto()
    RESETTING = auto()
    READY = auto()
    SENDING = auto()
    PROBING = auto()


_REQUESTS = {
    Phase.INITIALISING: (PrimaryFunction.STATUS, SecondaryFunction.STATUS),
    Phase.RESETTING: (PrimaryFunction.RESET_LINK, SecondaryFunction.ACKNOWLEDGED),
    Phase.SENDING: (PrimaryFunction.SEND, SecondaryFunction.ACKNOWLEDGED),
    Phase.PROBING: (PrimaryFunction.STATUS, SecondaryFunction.STATUS),
}
"""Each phase's request, and the answer that ends it."""


class BalancedLink:
    """The link layer of one point-to-point 101 line, in both its directions."""

    round_trip_s = None

    def __init__(self, settings: Operator, now: float, tap: Tap = lambda *_: None) -> None:
        self._settings, self._tap = settings, tap
        self._octets = settings.link_address_octets
        self._address = settings.link_address if self._octets else 0
        self._reader, self._output = FrameReader(self._octets, now), bytearray()
        self.state, self.heard_at = State.STOPPED, now
        self._last: Frame | None = None
        """The master's last counted request that was acknowledged."""
        self._count_bit = 0
        self._initialise(now)

    @property
    def can_send(self) -> bool:
        return self._phase is Phase.READY

    def receive(self, data: bytes, now: float) -> Iterator[Happening]:
        for raw in self._reader.frames(data, now):
            if raw == ft12.SINGLE_CHARACTER:
                frame = Frame(ft12.FROM_MASTER | SecondaryFunction.ACKNOWLEDGED, self._address)
            else:
                frame = Frame.of(raw, self._octets)
            if frame.control & ft12.FROM_MASTER and frame.address == self._address:
                self._tap(True, raw)
                self.heard_at = now
                is_request = frame.control & ft12.IS_REQUEST
                yield from self._answer(frame, now) if is_request else self._answered(frame, now)

    def send(self, asdu: bytes, now: float) -> None:
        self._count_bit ^= ft12.COUNT_BIT
        self._ask(Phase.SENDING, now, ft12.COUNT_VALID | self._count_bit, asdu)

    def tick(self, now: float) -> float:
        settings = self._settings
        if self._phase is Phase.READY:
            if now < self.heard_at + settings.t3:
                return self.heard_at + settings.t3
            self._ask(Phase.PROBING, now)
        if now >= self._unanswered_since + settings.t1:
            self.state = State.STOPPED
            self._initialise(now)
        elif now >= self._asked_at + settings.repeat_after:
            self._transmit_the_request(now)
        return min(self._asked_at + settings.repeat_after, self._unanswered_since + settings.t1)

    def take_output(self) -> bytes:
        output, self._output = bytes(self._output), bytearray()
        return output

    # As a primary station

    def _initialise(self, now: float) -> None:
        self._expects_a_reset = True
        self._ask(Phase.INITIALISING, now)

    def _ask(self, phase: Phase, now: float, counting: int = 0, asdu: bytes = b"") -> None:
        function, _ = _REQUESTS[phase]
        self._phase, self._unanswered_since = phase, now
        self._request = Frame(ft12.IS_REQUEST | counting | function, self._address, asdu)
        self._transmit_the_request(now)

    def _transmit_the_request(self, now: float) -> None:
        self._asked_at = now
        self._transmit(self._request)

    def _answered(self, answer: Frame, now: float) -> Iterator[Happening]:
        """Any answer but the awaited one, such as "busy", leaves the request to be repeated."""
        phase, is_full = self._phase, answer.control & ft12.FLOW_CONTROL
        if phase is Phase.READY or answer.function != _REQUESTS[phase][1]:
            return
        if phase is Phase.INITIALISING:
            self._count_bit = 0
            self._ask(Phase.RESETTING, now)
        elif phase is Phase.PROBING and is_full:
            self._unanswered_since = now
        elif is_full:
            self._ask(Phase.PROBING, now)
        else:
            self._phase = Phase.READY
        if phase is Phase.SENDING:
            yield Acknowledged(1)
        elif phase is Phase.RESETTING:
            yield from self._start()
        yield None

    # As a secondary station

    def _answer(self, request: Frame, now: float) -> Iterator[Happening]:
        match request.function:
            case PrimaryFunction.RESET_LINK | PrimaryFunction.RESET_PROCESS:
                self._reply(SecondaryFunction.ACKNOWLEDGED)
                yield from self._reset_by_the_master(now)
            case PrimaryFunction.STATUS:
                self._is_new(request)
                self._reply(SecondaryFunction.STATUS)
            case PrimaryFunction.TEST_LINK:
                self._is_new(request)
                self._reply(SecondaryFunction.ACKNOWLEDGED)
            case PrimaryFunction.SEND if self.state is State.STARTED:
                self._reply(SecondaryFunction.ACKNOWLEDGED)
                self._expects_a_reset = False
                if self._is_new(request):
                    yield request.asdu
            case PrimaryFunction.SEND:
                self._reply(SecondaryFunction.BUSY)
            case PrimaryFunction.SEND_WITHOUT_ANSWER:
                yield request.asdu
            case _:
                self._reply(SecondaryFunction.NOT_IMPLEMENTED)

    def _is_new(self, request: Frame) -> bool:
        """Notes a counted request. A repeat is the very same frame, so a master that skips a count loses nothing."""
        if not request.control & ft12.COUNT_VALID:
            return True
        last, self._last = self._last, request
        return request != last

    def _reset_by_the_master(self, now: float) -> Iterator[Happening]:
        self._last = None
        if self._expects_a_reset:
            self._expects_a_reset = False
            if self._phase is Phase.INITIALISING:
                self._ask(Phase.INITIALISING, now)  # The master is there now.
        else:
            self._initialise(now)
            if self.state is State.STARTED:
                self.state = State.STOPPED
                yield self.state
        yield from self._start()

    def _start(self) -> Iterator[Happening]:
        if self.state is State.STOPPED:
            self.state = State.STARTED
            yield self.state

    def _reply(self, answer: SecondaryFunction) -> None:
        self._transmit(Frame(answer, self._address))

    def _transmit(self, frame: Frame) -> None:
        raw = frame.encode(self._octets)
        self._tap(False, raw)
        self._output += raw
