"""Named variables: trees of structures and arrays, whose leaves hold the values.

Alternate access picks a part of a variable, and that part is again a variable, made of the same leaves. So reading,
writing and reporting need know nothing of indices. A write is first turned into the value that it gives each leaf,
which changes nothing: whoever owns the leaves then takes all of those values, or none.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from typing import Any, NamedTuple

from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.mms.ber import Element, MalformedError

ARRAY, STRUCTURE = 0xA1, 0xA2
UTC_EPOCH, BINARY_TIME_EPOCH = datetime(1970, 1, 1, tzinfo=UTC), datetime(1984, 1, 1, tzinfo=UTC)
_FLOAT_FORMATS = {(5, b"\x08"): ">xf", (9, b"\x0b"): ">xd"}
"""By their length, and their first octet, which is the width of the exponent."""
_LARGEST_FLOAT = 3.4028234e38
_FRACTIONS, _ACCURATE_TO_A_MILLISECOND = 1 << 24, 10

Step = str | int | slice
"""One step of an alternate access: a component, an index, or a range of indices."""


class DataAccessError(IntEnum):
    """Why one variable of a request could not be read or written."""

    TEMPORARILY_UNAVAILABLE = 2
    OBJECT_ACCESS_DENIED = 3
    TYPE_INCONSISTENT = 7
    OBJECT_ACCESS_UNSUPPORTED = 9
    OBJECT_NON_EXISTENT = 10
    OBJECT_VALUE_INVALID = 11


class AccessError(Exception):
    """The refusal of one variable. The request's other variables are served all the same."""

    def __init__(self, code: DataAccessError) -> None:
        self.code = code


class Kind(IntEnum):
    """The simple types, by the tag of their data."""

    BOOLEAN = 0x83
    BIT_STRING = 0x84
    INTEGER = 0x85
    UNSIGNED = 0x86
    FLOAT = 0x87
    OCTET_STRING = 0x89
    VISIBLE_STRING = 0x8A
    BINARY_TIME = 0x8C
    UTC_TIME = 0x91


_WHOLE_NUMBERS = (Kind.INTEGER, Kind.UNSIGNED)
_INITIAL = {
    Kind.BOOLEAN: False,
    Kind.FLOAT: 0.0,
    Kind.OCTET_STRING: b"",
    Kind.VISIBLE_STRING: "",
    Kind.BINARY_TIME: BINARY_TIME_EPOCH,
    Kind.UTC_TIME: UTC_EPOCH,
}


class SimpleType(NamedTuple):
    """The type of a leaf. The value of a bit string is a number, whose highest bit is the string's first."""

    kind: Kind
    size: int = 0
    """In bits, octets or characters. A negative size is the most that a string may have."""

    @property
    def initial(self) -> Any:
        return _INITIAL.get(self.kind, 0)

    def description(self) -> bytes:
        match self.kind:
            case Kind.BOOLEAN | Kind.UTC_TIME:
                return ber.encode(self.kind)
            case Kind.BINARY_TIME:
                return ber.boolean(self.kind, True)
            case Kind.FLOAT:
                return ber.encode(0xA7, ber.integer(ber.INTEGER, 32), ber.integer(ber.INTEGER, 8))
        return ber.integer(self.kind, self.size)

    def encode(self, value: Any) -> bytes:
        match self.kind:
            case Kind.BOOLEAN:
                return ber.boolean(self.kind, value)
            case Kind.BIT_STRING:
                return ber.bits(self.kind, value, abs(self.size))
            case Kind.INTEGER | Kind.UNSIGNED:
                return ber.integer(self.kind, value)
            case Kind.FLOAT:
                return ber.encode(self.kind, struct.pack(">Bf", 8, value))
            case Kind.OCTET_STRING:
                return ber.encode(self.kind, value)
            case Kind.VISIBLE_STRING:
                return ber.text(self.kind, value)
            case Kind.BINARY_TIME:
                return ber.encode(self.kind, _binary_time(value))
            case Kind.UTC_TIME:
                return ber.encode(self.kind, _utc_time(value))

    def decode(self, data: Element) -> Any:
        """Not every client tells signed from unsigned numbers, so either is taken where its value fits."""
        if data.tag != self.kind and not (data.tag in _WHOLE_NUMBERS and self.kind in _WHOLE_NUMBERS):
            raise AccessError(DataAccessError.TYPE_INCONSISTENT)
        match self.kind, len(data.content):
            case Kind.BOOLEAN, 1:
                return any(data.content)
            case Kind.BIT_STRING, length if length:
                return self._bit_string(unused=data.content[0], octets=data.content[1:])
            case Kind.INTEGER | Kind.UNSIGNED, _:
                return self._whole_number(data.integer())
            case Kind.FLOAT, length if layout := _FLOAT_FORMATS.get((length, data.content[:1])):
                return _single_precision(*struct.unpack(layout, data.content))
            case Kind.OCTET_STRING, length if self._has_room_for(length):
                return data.content
            case Kind.VISIBLE_STRING, length if self._has_room_for(length):
                return data.text()
            case Kind.UTC_TIME, 8:
                return UTC_EPOCH + timedelta(seconds=int.from_bytes(data.content[:7]) / _FRACTIONS)
        raise AccessError(DataAccessError.TYPE_INCONSISTENT)

    def _has_room_for(self, length: int) -> bool:
        return length == self.size or length <= -self.size

    def _bit_string(self, unused: int, octets: bytes) -> int:
        length = 8 * len(octets) - unused
        if unused > 7 or length < 0 or not self._has_room_for(length):
            raise AccessError(DataAccessError.TYPE_INCONSISTENT)
        return int.from_bytes(octets) >> unused << (abs(self.size) - length)

    def _whole_number(self, value: int) -> int:
        lowest = 0 if self.kind is Kind.UNSIGNED else -(1 << (self.size - 1))
        if not lowest <= value < lowest + (1 << self.size):
            raise AccessError(DataAccessError.OBJECT_VALUE_INVALID)
        return value


@dataclass(eq=False)
class Leaf:
    """A variable of a simple type."""

    name: str
    """In full, like `DERPLANT/FMAR1$SP$PairArr$crvPts(1)$xVal`."""
    type: SimpleType
    value: Any

    def leaves(self) -> Iterator["Leaf"]:
        yield self

    def description(self) -> bytes:
        return self.type.description()

    def encode(self) -> bytes:
        return self.type.encode(self.value)

    def assignments(self, data: Element) -> "Assignments":
        try:
            return {self: self.type.decode(data)}
        except MalformedError:
            raise AccessError(DataAccessError.TYPE_INCONSISTENT) from None


@dataclass(eq=False)
class Structure:
    """A variable with named components."""

    name: str
    components: dict[str, "Variable"]

    def leaves(self) -> Iterator[Leaf]:
        for component in self.components.values():
            yield from component.leaves()

    def description(self) -> bytes:
        described = (
            ber.encode(ber.SEQUENCE, ber.text(0x80, name), ber.encode(0xA1, component.description()))
            for name, component in self.components.items()
        )
        return ber.encode(STRUCTURE, ber.encode(0xA1, *described))

    def encode(self) -> bytes:
        return ber.encode(STRUCTURE, *(component.encode() for component in self.components.values()))

    def assignments(self, data: Element) -> "Assignments":
        """Some clients send the bare value for a structure that has only one, such as an AnalogueValue."""
        components = list(self.components.values())
        if len(components) == 1 and data.tag not in (ARRAY, STRUCTURE):
            return components[0].assignments(data)
        return _assign_each(components, _members_of(data))


@dataclass(eq=False)
class Array:
    """A variable with numbered elements of one type."""

    name: str
    elements: list["Variable"]
    takes_fewer: bool = False
    """Whether a write may give only the first elements, which clears the others."""

    def leaves(self) -> Iterator[Leaf]:
        for element in self.elements:
            yield from element.leaves()

    def description(self) -> bytes:
        element_type = ber.encode(0xA2, self.elements[0].description())
        return ber.encode(ARRAY, ber.integer(0x81, len(self.elements)), element_type)

    def encode(self) -> bytes:
        return ber.encode(ARRAY, *(element.encode() for element in self.elements))

    def assignments(self, data: Element) -> "Assignments":
        members = _members_of(data)
        given = len(members) if self.takes_fewer else len(self.elements)
        cleared = {leaf: leaf.type.initial for element in self.elements[given:] for leaf in element.leaves()}
        return _assign_each(self.elements[:given], members) | cleared


Variable = Leaf | Structure | Array
Assignments = dict[Leaf, Any]
"""The value that a write would give each leaf, in the order of the leaves."""


def select(variable: Variable, steps: Sequence[Step]) -> Variable:
    """The part of a variable that an alternate access means."""
    if not steps:
        return variable
    step, *rest = steps
    match variable, step:
        case Structure(_, components), str(name) if name in components:
            return select(components[name], rest)
        case Array(_, elements), int(index) if 0 <= index < len(elements):
            return select(elements[index], rest)
        case Array(name, elements), slice(start=first, stop=stop):
            end = len(elements) if stop is None else stop
            if 0 <= first < end <= len(elements):
                return Array(f"{name}({first}..{end - 1})", [select(each, rest) for each in elements[first:end]])
    raise AccessError(DataAccessError.OBJECT_NON_EXISTENT)


def _members_of(data: Element) -> list[Element]:
    """Of an array or a structure. Some clients send every list as an array, so the two are not told apart."""
    if data.tag not in (ARRAY, STRUCTURE):
        raise AccessError(DataAccessError.TYPE_INCONSISTENT)
    try:
        return data.members()
    except MalformedError:
        raise AccessError(DataAccessError.TYPE_INCONSISTENT) from None


def _assign_each(variables: list[Variable], members: list[Element]) -> Assignments:
    if len(members) != len(variables):
        raise AccessError(DataAccessError.TYPE_INCONSISTENT)
    assignments: Assignments = {}
    for variable, member in zip(variables, members, strict=True):
        assignments |= variable.assignments(member)
    return assignments


def as_typed(value: float) -> float:
    """0.95, where 32 bits made it 0.949999988."""
    return float(f"{value:.7g}")


def _single_precision(value: float) -> float:
    if _LARGEST_FLOAT < abs(value) < float("inf"):
        raise AccessError(DataAccessError.OBJECT_VALUE_INVALID)
    return as_typed(value)


def _utc_time(time: datetime) -> bytes:
    since = time - UTC_EPOCH
    seconds = since // timedelta(seconds=1) % (1 << 32)
    fraction = since.microseconds * _FRACTIONS // 1_000_000
    return seconds.to_bytes(4) + fraction.to_bytes(3) + bytes([_ACCURATE_TO_A_MILLISECOND])


def _binary_time(time: datetime) -> bytes:
    since = time - BINARY_TIME_EPOCH
    return struct.pack(">IH", since.seconds * 1000 + since.microseconds // 1000, since.days % (1 << 16))
