"""Integrated totals, such as energy: frozen and read on the master's request (IEC 60870-5-101, 7.4.8, mode C).

A freeze keeps each counter's value of that instant until it is read. A read with no freeze before it freezes first, so
a master that only ever reads gets current values. The counters themselves are a meter's, and are never reset.
"""

from collections.abc import Iterable
from typing import NamedTuple

from tiepoint.gateway.counts import INVALID, Element
from tiepoint.gateway.image import Image, Reading
from tiepoint_proto.profile import COUNTER_GROUPS, Point

_ALL_GROUPS = 5
_READ, _FREEZE = 0, 1
_CARRY, _SEQUENCE_NUMBERS = 0x20, 32
_WRAP = 2**31
"""A total that has run past the largest count begins again at 0."""


class Qualifier(NamedTuple):
    """What a counter interrogation asks for. Group 0 is every counter."""

    group: int
    only_freezes: bool

    @classmethod
    def of(cls, octet: int) -> "Qualifier | None":
        """None for a reset, and for a group that the standard does not have."""
        request, freeze = octet & 0x3F, octet >> 6
        if freeze not in (_READ, _FREEZE) or not 1 <= request <= _ALL_GROUPS:
            return None
        return cls(request if request <= COUNTER_GROUPS else 0, freeze == _FREEZE)


class Frozen(NamedTuple):
    """A counter's reading, with its element for the wire."""

    reading: Reading
    element: Element


class Counters:
    """One master's frozen counters, with their sequence numbers."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._unread: dict[str, Frozen] = {}
        self._freezes: dict[str, int] = {}
        self._wraps: dict[str, int] = {}

    def points_in(self, group: int) -> list[Point]:
        return [point for point in self._image.points.values() if point.is_counter and group in (0, point.group)]

    def freeze(self, points: Iterable[Point]) -> None:
        for point in points:
            self._unread[point.key] = self._frozen(self._image.reading(point.key))

    def read(self, points: list[Point]) -> list[Frozen]:
        self.freeze([point for point in points if point.key not in self._unread])
        return [self._unread.pop(point.key) for point in points]

    def forget_the_frozen(self) -> None:
        self._unread.clear()

    def _frozen(self, reading: Reading) -> Frozen:
        key, total = reading.point.key, round(reading.value / reading.point.scale)
        wraps, count = divmod(abs(total), _WRAP)
        freezes = self._freezes.get(key, 0)
        self._freezes[key] = freezes + 1
        flags = freezes % _SEQUENCE_NUMBERS
        if not reading.valid:
            flags |= INVALID
        else:
            if wraps != self._wraps.get(key, wraps):
                flags |= _CARRY
            self._wraps[key] = wraps
        return Frozen(reading, (count if total >= 0 else -count, flags))
