"""What the three link layers have in common, so that one application layer runs on any of them."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple, Protocol


class LinkError(Exception):
    """A fault of the link, for which the connection must be closed."""


class State(Enum):
    """Whether data transfer is on."""

    STOPPED = auto()
    STARTED = auto()
    STOPPING = auto()
    """Only in 104, where STOPDT is confirmed when everything sent has been acknowledged."""


class Acknowledged(NamedTuple):
    """The oldest `frames` of the ASDUs sent have arrived."""

    frames: int


Happening = bytes | State | Acknowledged | None
"""An ASDU from the master, a change of state, an acknowledgement, or None: a turn to send."""
Tap = Callable[[bool, bytes], None]
"""Gets each frame, and whether it came from the master."""


class LinkLayer(Protocol):
    """A state machine without I/O. Bytes go in through `receive`, and come out of `take_output`."""

    state: State
    heard_at: float

    @property
    def can_send(self) -> bool: ...
    @property
    def round_trip_s(self) -> float | None: ...
    def receive(self, data: bytes, now: float) -> Iterator[Happening]: ...
    def send(self, asdu: bytes, now: float) -> None: ...
    def take_output(self) -> bytes: ...
    def tick(self, now: float) -> float:
        """Acts on the timers that have run out, and returns when the next one will."""
