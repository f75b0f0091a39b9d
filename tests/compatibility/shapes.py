"""The facts about a type that msgspec reads or writes, and about everything within it."""

import json
from enum import Enum
from typing import get_origin

import msgspec
from msgspec import inspect

from tests.compatibility.facts import OR, Fact

INPUT = ("takes",)
OUTPUT = ("gives",)
BOTH = INPUT + OUTPUT

_WORDS = {
    inspect.AnyType: "anything",
    inspect.RawType: "anything",
    inspect.NoneType: "null",
    inspect.BoolType: "boolean",
    inspect.IntType: "integer",
    inspect.FloatType: "number",
    inspect.StrType: "text",
    inspect.BytesType: "bytes",
    inspect.DateTimeType: "date and time",
    inspect.DateType: "date",
    inspect.TimeType: "time",
    inspect.CollectionType: "list",
    inspect.TupleType: "list",
    inspect.NamedTupleType: "list",
    inspect.DictType: "table",
    inspect.StructType: "table",
}
_BOUNDS = {
    "ge": "at least",
    "gt": "above",
    "le": "at most",
    "lt": "below",
    "min_length": "length at least",
    "max_length": "length at most",
    "pattern": "matches",
}
_SAMPLES = {
    "duration": "30s",
    "host and port": "127.0.0.1:2404",
    "device address": "tcp://127.0.0.1:502",
    "serial port": "/dev/ttyS0:9600:8E1",
    "share": "60% of output",
    "number": 1.5,
}
"""A type that parses itself is known by what it accepts, because the name of its class may change."""


def describe(place, kind, direction, without=()):
    """`without` names fields of the outermost struct that are left out."""
    return _describe(place, inspect.type_info(kind), direction, without)


def members(shape):
    """Those of a union, or else the type itself."""
    if isinstance(shape, inspect.Metadata):
        return members(shape.type)
    if isinstance(shape, inspect.UnionType):
        return [member for each in shape.types for member in members(each)]
    return [shape]


def within(shape):
    """The types of a container's contents, each by what it adds to the container's place."""
    match shape:
        case inspect.CollectionType():
            return {"[]": shape.item_type}
        case inspect.TupleType():
            return {f"[{index}]": each for index, each in enumerate(shape.item_types)}
        case inspect.NamedTupleType():
            return {f"[{index}]": each.type for index, each in enumerate(shape.fields)}
        case inspect.DictType():
            return {"{key}": shape.key_type, "{value}": shape.value_type}
    return {}


def alternatives(shape):
    """What a value of this type can be: words for types, and JSON for choices."""
    match shape:
        case inspect.EnumType():
            return [json.dumps(each.value) for each in shape.cls]
        case inspect.LiteralType():
            return [json.dumps(each) for each in shape.values]
        case inspect.CustomType() if shape.cls is object:
            return ["anything"]
        case inspect.CustomType():
            return [word for word, sample in _SAMPLES.items() if _parses(shape.cls, sample)] or ["special text"]
    for kind, word in _WORDS.items():
        if isinstance(shape, kind):
            return [word]
    raise NotImplementedError(f"add a word for {shape} to _WORDS")


def class_of(shape):
    """Of `Page[Alarm]`, it is `Page`."""
    return get_origin(shape.cls) or shape.cls


def one_of(words):
    return OR.join(sorted(set(words)))


def default(place, value):
    """Only a plain value is a fact."""
    value = value.value if isinstance(value, Enum) else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or isinstance(value, bool | int | float | str):
        yield Fact(place, "default", json.dumps(value))


def _parses(kind, sample):
    try:
        kind.parse(sample)
    except ValueError:
        return False
    return True


def _describe(place, shape, direction, without=()):
    # What an output gives must stay, so for an event "takes" would only say the same again.
    yield Fact(place, direction[-1], one_of(word for each in members(shape) for word in alternatives(each)))
    for member in members(shape):
        if "takes" in direction:
            yield from _bounds(place, member)
        for suffix, inner in within(member).items():
            yield from _describe(place + suffix, inner, direction)
        if isinstance(member, inspect.StructType):
            yield from _fields(place, member, direction, without)


def _bounds(place, shape):
    for name, aspect in _BOUNDS.items():
        if (bound := getattr(shape, name, None)) is not None:
            yield Fact(place, aspect, str(bound))
    if getattr(shape, "tz", None):
        yield Fact(place, "has a zone")


def _fields(place, struct, direction, without):
    if struct.tag is not None:
        place = f"{place}({struct.tag})"
        yield Fact(place, "is named in", struct.tag_field)
    for index, field in enumerate(struct.fields):
        if field.encode_name in without:
            continue
        inner = f"{place}[{index}]" if struct.array_like else f"{place}.{field.encode_name}"
        yield from _describe(inner, field.type, direction)
        is_omitted = not field.required and class_of(struct).__struct_config__.omit_defaults
        if "takes" in direction and field.required:
            yield Fact(inner, "required")
        if "gives" in direction and (is_omitted or field.default is msgspec.UNSET):
            yield Fact(inner, "may be absent")
        if "takes" in direction or is_omitted:
            yield from default(inner, field.default)
