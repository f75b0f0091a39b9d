"""The link as an engineer wants to see it: the latest frames, decoded, and the points as the master would get them."""

import struct
import time
from collections import deque
from datetime import UTC, datetime
from itertools import count, islice

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, ft12
from tiepoint.gateway.iec60870.apci import Unnumbered
from tiepoint.gateway.iec60870.asdu import TYPES, Cause, Item, MalformedError
from tiepoint.gateway.image import Image
from tiepoint_proto.questions import Frame, PointValue
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import UNITS

_FRAMES_KEPT = 200
_TYPE_NAMES = {kind.id: name for name, kind in TYPES.items()}
_CAUSES = {cause.value: cause.name.lower().replace("_", " ") for cause in Cause}
_FUNCTIONS = {each.value: each.name.replace("_CON", " con") + " act" * ("_" not in each.name) for each in Unnumbered}


class Monitor:
    def __init__(self, station: Station, image: Image) -> None:
        self._station, self._image = station, image
        self._numbers = count(1)
        self._frames: deque[tuple[int, float, str, bool, bytes | tuple[str, list[str]]]] = deque(maxlen=_FRAMES_KEPT)

    def tap(self, peer: str, incoming: bool, frame: bytes) -> None:
        """Nothing is decoded until someone looks. Idle polls of a serial line would soon push out all else."""
        if (
            frame[0] == 0x10
            and self._frames
            and sum(each[4][0] == 0x10 for each in islice(reversed(self._frames), 4)) == 4
        ):
            del self._frames[-4]
        self._frames.append((next(self._numbers), time.time(), peer, incoming, frame))

    def note(self, peer: str, summary: str, *objects: str) -> None:
        """For a protocol whose frames a library reads."""
        self._frames.append((next(self._numbers), time.time(), peer, True, (summary, [*objects])))

    def frames(self) -> list[Frame]:
        names, found = {point.ioa: point.name for point in self._station.profile.points}, []
        for number, at, peer, incoming, raw in reversed(self._frames):
            shown = (raw.hex(" "), *_read(*self._link_layer(raw), names)) if isinstance(raw, bytes) else ("", *raw)
            found.append(Frame(number, datetime.fromtimestamp(at, UTC), peer, "in" if incoming else "out", *shown))
        return found

    def points(self) -> list[PointValue]:
        found = []
        for point, value, valid, _ in map(self._image.reading, self._image.points):
            on_wire, clamped = counts.count_for(point, value, self._station.operator)
            found.append(
                PointValue(
                    *(point.ioa, point.type, f"{point.ref} {point.name}".strip(), on_wire),
                    quality="invalid" if not valid else "overflow" if clamped else "good",
                    value=value,
                    unit=UNITS.get(point.meaning, "") if point.meaning else "",
                )
            )
        return sorted(found, key=lambda each: each.ioa)

    def _link_layer(self, raw: bytes) -> tuple[str, bytes]:
        if self._station.operator.protocol == "iec101":
            frame = ft12.Frame.of(raw, self._station.operator.link_address_octets)
            return str(frame), frame.asdu
        first, second = struct.unpack_from("<HH", raw, 2)
        if first & 1:
            return f"S, received {second >> 1}" if first == 1 else f"U, {_FUNCTIONS.get(first, 'unknown')}", b""
        return f"I {first >> 1}, received {second >> 1}", raw[6:]


def _read(summary: str, data: bytes, names: dict[int, str]) -> tuple[str, list[str]]:
    if not data:
        return summary, []
    try:
        request = asdu.Request(data)
        cause, kind = request.cause & 0x3F, _TYPE_NAMES.get(request.type_id, f"type {request.type_id}")
        summary += f": {kind}, {'negative ' * (request.cause != cause)}{_CAUSES.get(cause, f'cause {cause}')}"
        summary += f"{', test' * request.is_test}, station {request.common_address}"
        return summary, [_in_words(kind, item, names) for item in asdu.items_in(data) if item.ioa or item.time]
    except MalformedError as error:
        return summary, [str(error)]


def _in_words(kind: str, item: Item, names: dict[int, str]) -> str:
    words = [f"{item.ioa} {names.get(item.ioa, '(unknown)')}"] if item.ioa else []
    if item.element and item.ioa:
        on_wire = item.element[0] if len(item.element) == 2 else item.element[0] & 3
        flag = ("invalid" if kind.startswith("M_") else "select") if item.element[-1] & counts.INVALID else ""
        words.append(f"= {on_wire:g} {flag}".rstrip())
    if tag := item.time:
        day = f"{2000 + tag.years}-{tag.months:02}-{tag.day_of_month:02}"
        words.append(f"at {day} {tag.hours:02}:{tag.minutes:02}:{tag.milliseconds / 1000:06.3f}")
    return " ".join(words)
