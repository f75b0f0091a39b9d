"""A link layer with the session on top of it: bytes in, and bytes and news out. There is no I/O.

It starts and stops the session with the link, feeds the link from the session whenever it will take an ASDU, and keeps
what is in flight. What the rest of the gateway must act on comes out as `News`, one piece at a time. The caller acts on
each piece before it takes the next, so a clock synchronisation counts for the command right behind it.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tiepoint.gateway.iec60870.apci import Link
from tiepoint.gateway.iec60870.asdu import MalformedError
from tiepoint.gateway.iec60870.balanced import BalancedLink
from tiepoint.gateway.iec60870.link import Acknowledged, Happening, LinkError, LinkLayer, State, Tap
from tiepoint.gateway.iec60870.reports import Outgoing
from tiepoint.gateway.iec60870.session import Commanded, Now, Refused, Session, Synchronised
from tiepoint.gateway.iec60870.unbalanced import UnbalancedLink
from tiepoint.gateway.image import Image
from tiepoint_proto.station import Station

_MAX_BACKLOG = 1024
"""Answers that a master may leave waiting."""


class TransferChanged(NamedTuple):
    """Data transfer was started or stopped."""

    reason: str


class Sent(NamedTuple):
    """An ASDU was given to the link."""

    outgoing: Outgoing


class Delivered(NamedTuple):
    """The master has acknowledged an ASDU, which was sent at this time of the monotonic clock."""

    outgoing: Outgoing
    sent_at: float


News = Commanded | Refused | Synchronised | TransferChanged | Sent | Delivered


class ProtocolStack:
    """All of 104 or 101 for one connection. A fault that must end the connection raises `LinkError`."""

    def __init__(self, station: Station, image: Image, now: Callable[[], Now], tap: Tap = lambda *_: None) -> None:
        self._image, self._now, self._settings = image, now, station.operator
        self.session = session = Session(station, image)
        self.link: LinkLayer
        if self._settings.protocol == "iec104":
            self.link = Link(self._settings, now().seconds, tap)
        elif self._settings.balanced:
            self.link = BalancedLink(self._settings, now().seconds, tap)
        else:
            self.link = UnbalancedLink(self._settings, now().seconds, lambda: session.is_urgent, tap)
        self._in_flight: deque[Delivered] = deque()
        self.next_tick_at = now().seconds

    @property
    def started(self) -> bool:
        return self.link.state is not State.STOPPED

    def receive(self, data: bytes) -> Iterator[News]:
        for happening in self.link.receive(data, self._now().seconds):
            yield from self._handle(happening)
            yield from self._send_what_fits()
            if self.session.backlog > _MAX_BACKLOG:
                raise LinkError("the master keeps asking without taking the answers")

    def tick(self) -> Iterator[News]:
        """Sends what the link will take, and acts on its timers. Call it again by `next_tick_at`."""
        yield from self._send_what_fits()
        was_started = self.started
        self.next_tick_at = self.link.tick(self._now().seconds)
        if was_started and not self.started:
            yield self._stop(f"the master has stopped {'answering' if self._settings.balanced else 'polling'}")

    def _handle(self, happening: Happening) -> Iterator[News]:
        match happening:
            case Acknowledged(count):
                for _ in range(count):
                    delivered = self._in_flight.popleft()
                    self._image.start_is_announced |= delivered.outgoing.announces_the_start
                    yield delivered
            case State.STARTED:
                self.session.start()
                yield TransferChanged("the master started data transfer")
            case State():
                yield self._stop("the master stopped data transfer")
            case bytes():
                yield from self._receive_asdu(happening)

    def _receive_asdu(self, asdu: bytes) -> Iterator[News]:
        try:
            request = self.session.receive(asdu, self._now())
        except MalformedError as error:
            # In 104 a bad ASDU costs its connection. A serial line has none to give up, so 101 only drops it.
            if self._settings.protocol == "iec104":
                raise LinkError(str(error)) from None
        else:
            if request:
                yield request

    def _stop(self, reason: str) -> TransferChanged:
        """An event that was not acknowledged stays buffered, and is sent again at the next start."""
        self.session.stop()
        self._in_flight.clear()
        return TransferChanged(reason)

    def _send_what_fits(self) -> Iterator[Sent]:
        while self.link.can_send and (outgoing := self.session.next()):
            now = self._now().seconds
            self.link.send(outgoing.asdu, now)
            self._in_flight.append(Delivered(outgoing, now))
            yield Sent(outgoing)
