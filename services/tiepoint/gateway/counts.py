"""Counts on the wire to values in the vocabulary, and back. The only place where an operator's signs and scales act."""

import math
from typing import Any

from tiepoint.gateway.image import Image
from tiepoint_proto.profile import NORMALISED, Point
from tiepoint_proto.station import Operator, check_curve
from tiepoint_proto.vocabulary import CURVES, FEATURES, OPERATOR, REACTIVE, Command, Control, Pairs, Signal

Element = tuple[Any, ...]
"""An information element: a count and its quality or qualifier octet, or one octet that holds both."""

INVALID, OVERFLOW = 0x80, 0x01
_UNITY = 32766.5 / 32768
"""A normalised value cannot hold 1, so its largest count stands for it."""


class RefusedError(Exception):
    """A command that is not valid. The message says why, for the record."""


def command_for(point: Point, count: float | Pairs, link: Operator, via: str = "remote") -> Command:
    """The command that a count written to a point means. `via` is "local" for the local controller."""
    assert point.control
    for feature, who in link.capability.items():
        if point.control in FEATURES[feature] and via not in who:
            raise RefusedError(f"the capability of {feature} is {who}, and this is {via}")
    if isinstance(count, tuple):
        return _curve(point.control, count, link)
    if not math.isfinite(count):
        raise RefusedError(f"{count} is not a number")
    if count == point.cancel:
        return Command(OPERATOR, point.control, None, point.slot)
    if point.states and count not in point.states:
        raise RefusedError(f"{count:g} is not one of {', '.join(map(str, point.states))}")
    value = point.states[int(count)] if point.states else count * _scale(point, link)
    if point.step:
        value = round(round(value / point.step) * point.step, 9)
    if point.type.startswith(NORMALISED):
        value = _at_its_bound(point, value)
    if point.min is not None and value < point.min:
        raise RefusedError(f"{value:g} is below {point.min:g}")
    if point.max is not None and value > point.max:
        raise RefusedError(f"{value:g} is above {point.max:g}")
    if point.control is Control.COS_PHI and not value:
        raise RefusedError("0 is no power factor")
    if point.control is Control.COS_PHI and abs(value) > _UNITY:
        value = 1
    return Command(OPERATOR, point.control, float(value), point.slot)


def require_allowed(point: Point, image: Image, *, is_test: bool) -> None:
    if is_test:
        raise RefusedError("it is marked as a test")
    if point.refused_while and image.last_value(point.refused_while):
        raise RefusedError(f"it is not carried out in {point.refused_while.replace('_', ' ')}")


def count_for(point: Point, value: float, link: Operator) -> tuple[float, bool]:
    """The count that stands for a value, and whether it had to be clamped to the point's range."""
    scaled = value / _scale(point, link)
    count = next((state for state, meaning in point.states.items() if meaning == value), scaled)
    count = count + 0 if point.is_float else round(count)  # Adding 0 turns -0.0 into 0.0.
    lowest, highest = point.counts
    if point.signal is Signal.POWER_FACTOR and abs(value) > _UNITY:
        return min(abs(count), highest), False
    return min(max(count, lowest), highest), not lowest <= count <= highest


def signed(control: Control, curve: Pairs, link: Operator) -> Pairs:
    """From the wire's signs to ours, or back."""
    flips = link.positive_reactive == "absorbing" and control is not Control.P_OF_F_CURVE
    return tuple((x, -y if flips else y) for x, y in curve)


def count_of(point: Point, element: Element) -> float:
    if len(element) == 2:
        return element[0]  # type: ignore[no-any-return]
    return int(element[0]) & int(point.counts[1])


def to_element(point: Point, value: float, valid: bool, link: Operator) -> Element:
    count, clamped = count_for(point, value, link)
    quality = 0 if valid else INVALID
    is_step_position = point.type.startswith("M_ST")
    if point.is_status and not is_step_position:
        return (int(count) | quality,)
    if clamped:
        quality |= OVERFLOW
    if is_step_position:
        count = int(count) & 0x7F  # Seven bits with a sign. The eighth would say that it is moving.
    return count, quality


def _at_its_bound(point: Point, value: float) -> float:
    """A bound seldom is a whole count, so the count next outside it stands for it."""
    if point.min is not None and 0 < point.min - value < abs(point.scale):
        return point.min
    if point.max is not None and 0 < value - point.max < abs(point.scale):
        return point.max
    return value


def _curve(control: Control, pairs: Pairs, link: Operator) -> Command:
    try:
        curve = signed(control, pairs, link)
        check_curve(CURVES[control], curve)
    except ValueError as error:
        raise RefusedError(str(error)) from None
    return Command(OPERATOR, control, len(curve), curve=curve)


def _scale(point: Point, link: Operator) -> float:
    return -point.scale if link.positive_reactive == "absorbing" and point.meaning in REACTIVE else point.scale
