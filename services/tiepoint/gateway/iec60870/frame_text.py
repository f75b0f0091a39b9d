"""Frames of 104 and 101 in words, for the monitor."""

import struct

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, ft12
from tiepoint.gateway.iec60870.apci import Unnumbered
from tiepoint.gateway.iec60870.asdu import TYPES, Cause, Item, MalformedError
from tiepoint_proto.station import Operator, Station

_TYPE_NAMES = {kind.id: name for name, kind in TYPES.items()}
_CAUSES = {
    **{cause.value: cause.name.lower().replace("_", " ") for cause in Cause},
    **{Cause.INTERROGATED + group: f"interrogated, group {group}" for group in range(1, 17)},
    **{Cause.COUNTERS_REQUESTED + group: f"counters requested, group {group}" for group in range(1, 5)},
}
_FUNCTIONS = {
    each.value: each.name.replace("_CON", " con") if each.name.endswith("_CON") else f"{each.name} act"
    for each in Unnumbered
}


def describe(station: Station, raw: bytes) -> tuple[str, list[str]]:
    """A summary of the frame, and a line for each of its information objects."""
    summary, data = _link_layer(station.operator, raw)
    if not data:
        return summary, []
    names = {point.ioa: point.name for point in station.profile.points}
    try:
        codec = asdu.codec_of(station.operator)
        header = asdu.Request(data, codec)
        kind = _TYPE_NAMES.get(header.type_id, f"type {header.type_id}")
        summary += f": {kind}, {_cause_in_words(header)}, station {header.common_address}"
        return summary, [_in_words(kind, item, names) for item in codec.items_in(data) if item.ioa or item.time]
    except MalformedError as error:
        return summary, [str(error)]


def _link_layer(link: Operator, raw: bytes) -> tuple[str, bytes]:
    """The control field in words, and the ASDU if there is one."""
    if raw == ft12.SINGLE_CHARACTER:
        return "acknowledged", b""
    if link.protocol == "iec101":
        frame = ft12.Frame.of(raw, link.link_address_octets)
        return str(frame), frame.asdu
    first, second = struct.unpack_from("<HH", raw, 2)
    if first & 1 == 0:
        return f"I {first >> 1}, received {second >> 1}", raw[6:]
    if first == 1:
        return f"S, received {second >> 1}", b""
    return f"U, {_FUNCTIONS.get(first, 'unknown')}", b""


def _cause_in_words(header: asdu.Request) -> str:
    cause = header.cause & 0x3F
    words = _CAUSES.get(cause, f"cause {cause}")
    if cause != header.cause:
        words = f"negative {words}"
    return f"{words}, test" if header.is_test else words


def _in_words(kind: str, item: Item, names: dict[int, str]) -> str:
    words = [f"{item.ioa} {names.get(item.ioa, '(unknown)')}"] if item.ioa else []
    if item.element and item.ioa:
        on_wire = item.element[0] if len(item.element) == 2 else item.element[0] & 3
        if kind.startswith("M_ST"):
            on_wire = (on_wire + 64) % 128 - 64
        top_bit_means = "invalid" if kind.startswith("M_") else "select"
        flag = top_bit_means if item.element[-1] & counts.INVALID else ""
        number = f"{on_wire:g}" if isinstance(on_wire, float) else str(on_wire)
        words.append(f"= {number} {flag}".rstrip())
    if tag := item.time:
        day = f"{2000 + tag.years}-{tag.months:02}-{tag.day_of_month:02}"
        words.append(f"at {day} {tag.hours:02}:{tag.minutes:02}:{tag.milliseconds / 1000:06.3f}")
    return " ".join(words)
