"""The station's own ASDUs: status changes, due measurements, and the data that an interrogation or a read asks for."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice, takewhile
from zoneinfo import ZoneInfo

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, time_tags
from tiepoint.gateway.iec60870.asdu import BY_ID, TYPES, Cause, Item, Type
from tiepoint.gateway.iec60870.counters import Frozen
from tiepoint.gateway.image import Change, DueReport, Image, Reading
from tiepoint_proto.events import Values
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Operator

POWER_ON, REMOTE_RESET = 0, 2
"""The causes of initialisation."""


@dataclass(frozen=True)
class Outgoing:
    """An ASDU to send, with what counts as delivered once it is acknowledged."""

    asdu: bytes
    changes: tuple[Change, ...] = ()
    due: dict[str, DueReport] = field(default_factory=dict)
    after_command: Values = field(default_factory=dict)
    announces_the_start: bool = False


def untagged(point: Point) -> Type:
    """The point's type without a time tag, as an interrogation reports it."""
    return BY_ID[TYPES[point.type].plain_id]


def cause_of_the_cycle(point: Point) -> Cause:
    """The standard has no periodic ASDU with a time tag."""
    return Cause.SPONTANEOUS if TYPES[point.type].tagged else Cause.PERIODIC


class Reports:
    """Packs one station's readings into as few ASDUs as will hold them."""

    def __init__(self, link: Operator, image: Image) -> None:
        self._link, self._image = link, image
        self._codec, self._zone = asdu.codec_of(link), ZoneInfo(link.time_zone)

    def end_of_initialisation(self, why: int) -> bytes:
        items = [Item(0, (why,))]
        (packed,) = self._codec.pack(asdu.END_OF_INITIALISATION, Cause.INITIALISED, self._link.common_address, items)
        return packed

    def points_in(self, group: int) -> list[Point]:
        """Those that an interrogation returns. Group 0 is the station's."""
        return [point for point in self._image.points.values() if not point.is_counter and group in (0, point.group)]

    def interrogated(self, group: int, originator: int) -> Iterator[bytes]:
        points = sorted(self.points_in(group), key=lambda point: untagged(point).id)
        for kind, alike in groupby(points, key=untagged):
            readings = [self._image.reading(point.key) for point in alike]
            yield from self._pack(kind, Cause.INTERROGATED + group, readings, originator)

    def read(self, point: Point, originator: int) -> Iterator[bytes]:
        return self._pack(TYPES[point.type], Cause.REQUEST, [self._image.reading(point.key)], originator)

    def counted(self, frozen: Iterable[Frozen], group: int, originator: int) -> Iterator[bytes]:
        def type_of(each: Frozen) -> Type:
            return TYPES[each.reading.point.type]

        cause, address = Cause.COUNTERS_REQUESTED + group, self._link.common_address
        for kind, alike in groupby(sorted(frozen, key=type_of), key=type_of):
            items = [self._item(kind, each.reading, each.element) for each in alike]
            yield from self._codec.pack(kind, cause, address, items, originator)

    def take_changes(self, waiting: deque[Change]) -> Outgoing:
        """The oldest, as far as they have one type."""
        name = waiting[0].reading.point.type
        alike = takewhile(lambda change: change.reading.point.type == name, waiting)
        changes = tuple(islice(alike, self._codec.capacity(TYPES[name])))
        for _ in changes:
            waiting.popleft()
        (packed,) = self._pack(TYPES[name], Cause.SPONTANEOUS, [change.reading for change in changes])
        return Outgoing(packed, changes)

    def take_due(self, waiting: dict[str, DueReport]) -> Outgoing:
        def type_and_cause(key: str) -> tuple[Type, Cause]:
            point = self._image.points[key]
            return TYPES[point.type], cause_of_the_cycle(point) if waiting[key].why == "cycle" else Cause.SPONTANEOUS

        # One ASDU holds one type and one cause. The first point that is not cyclic, if any, decides which.
        first = min(waiting, key=lambda key: waiting[key].why == "cycle")
        kind, cause = type_and_cause(first)
        keys = [key for key in waiting if type_and_cause(key) == (kind, cause)][: self._codec.capacity(kind)]
        due = {key: waiting.pop(key) for key in keys}
        readings = {key: self._image.reading(key) for key in keys}
        (packed,) = self._pack(kind, cause, readings.values())
        after_command = {
            key: reading.value if reading.valid else None
            for key, reading in readings.items()
            if due[key].why == "command"
        }
        return Outgoing(packed, due=due, after_command=after_command)

    def _pack(self, kind: Type, cause: int, readings: Iterable[Reading], originator: int = 0) -> Iterator[bytes]:
        link = self._link
        items = [
            self._item(kind, each, counts.to_element(each.point, each.value, each.valid, link)) for each in readings
        ]
        return self._codec.pack(kind, cause, link.common_address, items, originator)

    def _item(self, kind: Type, reading: Reading, element: counts.Element) -> Item:
        tag = time_tags.from_utc(reading.time, self._zone, plain=self._link.plain_time_tags) if kind.tagged else None
        return Item(reading.point.ioa, element, tag)
