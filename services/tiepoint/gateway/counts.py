"""Counts on the wire to values in the vocabulary, and back. The only place where an operator's signs and scales act."""

import math

from tiepoint.gateway.asdu import TYPES, Element
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Operator
from tiepoint_proto.vocabulary import OPERATOR, REACTIVE, Command, Control, Signal

INVALID, OVERFLOW, _SELECT = 0x80, 0x01, 0x80
_LOWEST, _HIGHEST, _LARGEST_FLOAT = -32768, 32767, 3.4e38
_UNITY = 32766.5 / 32768
"""A normalised value cannot hold 1, so its largest count stands for it."""


class RefusedError(Exception):
    """Says why, for the record."""


def count_of(point: Point, element: Element) -> float:
    if len(element) == 2:
        return element[0]  # type: ignore[no-any-return]
    return int(element[0]) & (1 if point.type.startswith("C_SC") else 3)


def to_command(point: Point, element: Element, link: Operator) -> Command:
    assert point.control
    count = count_of(point, element)
    if element[-1] & _SELECT:
        raise RefusedError("it is a select, and commands are direct execute")
    if not math.isfinite(count):
        raise RefusedError(f"{count} is not a number")
    if count == point.cancel:
        return Command(OPERATOR, point.control, None, point.slot)
    if point.states and count not in point.states:
        raise RefusedError(f"{count:g} is not one of {', '.join(map(str, point.states))}")
    value = point.states[int(count)] if point.states else count * _scale(point, link)
    if point.min is not None and value < point.min:
        raise RefusedError(f"{value:g} is below {point.min:g}")
    if point.max is not None and value > point.max:
        raise RefusedError(f"{value:g} is above {point.max:g}")
    if point.control is Control.COS_PHI and abs(value) > _UNITY:
        value = 1
    return Command(OPERATOR, point.control, float(value), point.slot)


def to_element(point: Point, value: float, valid: bool, link: Operator) -> Element:
    quality = 0 if valid else INVALID
    count = next((count for count, meaning in point.states.items() if meaning == value), value / _scale(point, link))
    if point.is_status:
        return (int(count) & (1 if point.type.startswith("M_SP") else 3) | quality,)
    if TYPES[point.type].layout == "<fB":
        lowest, highest = -_LARGEST_FLOAT, _LARGEST_FLOAT
    else:
        lowest, highest, count = _LOWEST, _HIGHEST, round(count)
    if point.signal is Signal.POWER_FACTOR and abs(value) > _UNITY:
        return min(abs(count), highest), quality
    return min(max(count, lowest), highest), quality | OVERFLOW * (not lowest <= count <= highest)


def _scale(point: Point, link: Operator) -> float:
    reactive = (point.signal or point.control or point.echo_of) in REACTIVE
    return -point.scale if reactive and link.positive_reactive == "absorbing" else point.scale
