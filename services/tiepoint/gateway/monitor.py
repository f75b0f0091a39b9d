"""The link as an engineer wants to see it: the latest frames, decoded, and the points as the master would get them."""

import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import count, islice
from typing import Literal, NamedTuple

from tiepoint.gateway import counts
from tiepoint.gateway.image import Image, Reading
from tiepoint_proto.questions import Frame, PointValue
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import UNITS

Describe = Callable[[bytes], tuple[str, list[str]]]
"""Puts a frame into words: a summary, and a line for each object in it."""

_FRAMES_KEPT = 200
_IDLE_FRAMES_KEPT = 4
"""In a row. The idle polls of a serial line would soon push out all else."""


class _Captured(NamedTuple):
    """A frame as it is kept until someone looks."""

    number: int
    at: float
    peer: str
    incoming: bool
    raw: bytes
    describe: Describe
    is_idle: bool


class Monitor:
    """The protocol monitor of one station, which the console shows."""

    def __init__(self, station: Station, image: Image) -> None:
        self._station, self._image = station, image
        self._numbers = count(1)
        self._frames: deque[_Captured] = deque(maxlen=_FRAMES_KEPT)

    def tap(self, peer: str, incoming: bool, raw: bytes, describe: Describe, *, is_idle: bool = False) -> None:
        """Keeps a frame. Nothing is decoded until someone looks."""
        if is_idle:
            latest = islice(reversed(self._frames), _IDLE_FRAMES_KEPT)
            if sum(frame.is_idle for frame in latest) == _IDLE_FRAMES_KEPT:
                del self._frames[-_IDLE_FRAMES_KEPT]
        self._frames.append(_Captured(next(self._numbers), time.time(), peer, incoming, raw, describe, is_idle))

    def note(self, peer: str, summary: str, *objects: str) -> None:
        """Keeps an incoming request in words, for a protocol whose frames are not kept."""
        self.tap(peer, True, b"", lambda _: (summary, [*objects]))

    def frames(self) -> list[Frame]:
        """The newest first."""
        found = []
        for frame in reversed(self._frames):
            at = datetime.fromtimestamp(frame.at, UTC)
            direction: Literal["in", "out"] = "in" if frame.incoming else "out"
            summary, objects = frame.describe(frame.raw)
            found.append(Frame(frame.number, at, frame.peer, direction, frame.raw.hex(" "), summary, objects))
        return found

    def points(self) -> list[PointValue]:
        found = [self._point_value(self._image.reading(key)) for key in self._image.points]
        return sorted(found, key=lambda each: each.ioa)

    def _point_value(self, reading: Reading) -> PointValue:
        point = reading.point
        on_wire, clamped = counts.count_for(point, reading.value, self._station.operator)
        return PointValue(
            point.ioa,
            point.type,
            f"{point.ref} {point.name}".strip(),
            on_wire,
            quality="invalid" if not reading.valid else "overflow" if clamped else "good",
            value=reading.value,
            unit=UNITS.get(point.meaning, "") if point.meaning else "",
        )
