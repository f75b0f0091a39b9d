"""Writes the manual's references from the types: `python -m tests.docs_reference`."""

import inspect as source
from pathlib import Path

from msgspec import inspect

from tiepoint_proto.events import KINDS
from tiepoint_proto.station import Station

DOCS = Path(__file__).parents[1] / "docs"
_EVENTS = """# Events

Generated from `tiepoint_proto/events.py`, which also says what each field means. Each is the `event` of an
[envelope](architecture.md#events). A field with `?` is left out while it has its default.

| Kind | Stream | Fields | Notes |
| --- | --- | --- | --- |
"""
_KEYS = """# Every key of a station file

Generated from the types that check a file. [The station file](station-file.md) and [Devices](devices.md) say what each
key means, and give the defaults, which depend on the profile. `profile`, `[points]` and a device's `units` are
worked out before that check, and are described only there.
"""
_WORDS = {
    "Duration": "a duration",
    "HostPort": "`HOST:PORT`",
    "BoolType": "`true` or `false`",
    "StrType": "text",
    "IntType": "a whole number",
    "FloatType": "a number",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def _fields(shape):
    return ", ".join(f"`{each.encode_name}{'?' * (not each.required)}`" for each in shape.fields)


def _structs(shape):
    """Those within it, but for a station's settings."""
    if isinstance(shape, inspect.StructType):
        if shape.cls.__name__ != "Station":
            yield shape
            for each in shape.fields:
                yield from _structs(each.type)
    else:
        inner = (getattr(shape, name, None) for name in ("item_type", "value_type"))
        for each in (*getattr(shape, "types", ()), *filter(None, inner)):
            yield from _structs(each)


def _notes(kind):
    return " ".join(source.cleandoc(vars(kind).get("__doc__") or "").split())


def events():
    shapes = {kind: inspect.type_info(kind) for kind in KINDS}
    parts = {each.cls: each for shape in shapes.values() for each in _structs(shape) if each.cls not in KINDS}
    rows = [f"| `{k.kind()}` | {k.lane.value} | {_fields(shape)} | {_notes(k)} |" for k, shape in shapes.items()]
    rows += ["", "| Part | Fields | Notes |", "| --- | --- | --- |"]
    rows += [f"| {kind.__name__} | {_fields(shape)} | {_notes(kind)} |" for kind, shape in parts.items()]
    return _EVENTS + "\n".join(rows).replace("|  |", "| |") + "\n"


def _takes(shape):
    match shape:
        case inspect.UnionType(types=types):
            return " or ".join(_takes(each) for each in types if not isinstance(each, inspect.NoneType))
        case inspect.LiteralType(values=values):
            return ", ".join(f"`{value}`" for value in values)
        case inspect.EnumType(cls=cls):
            return ", ".join(f"`{each.value}`" for each in cls)
        case inspect.StructType(cls=cls):
            return f"[{cls.__name__}](#{cls.__name__.lower()})"
        case inspect.CollectionType(item_type=item):
            return f"a list, each {_takes(item)}"
        case inspect.TupleType(item_types=items):
            return f"[{', '.join(map(_takes, items))}]"
        case inspect.DictType(value_type=value):
            return f"a table, each {_takes(value)}"
    name = getattr(shape, "cls", type(shape)).__name__
    bounds = [f"{word} {edge:.12g}" for key, word in _BOUNDS.items() if (edge := getattr(shape, key, None)) is not None]
    return ", ".join([_WORDS.get(name, "an address"), *bounds])


def _tables(shape):
    """A file names its profile and its devices' models, and does not hold them."""
    if isinstance(shape, inspect.StructType):
        yield shape.cls.__name__, (fields := [each for each in shape.fields if each.name not in ("profile", "models")])
        inner = [each.type for each in fields]
    else:
        inner = [*getattr(shape, "types", ()), *(getattr(shape, name, None) for name in ("item_type", "value_type"))]
    for each in filter(None, inner):
        yield from _tables(each)


def keys():
    rows = []
    for name, fields in dict(_tables(inspect.type_info(Station))).items():
        rows += ["", f"## {name}", "", "| Key | Takes |", "| --- | --- |"]
        rows += [f"| `{each.encode_name}` | {_takes(each.type)} |" for each in fields]
    return _KEYS + "\n".join(rows) + "\n"


PAGES = {DOCS / "events.md": events, DOCS / "keys.md": keys}

if __name__ == "__main__":
    for page, text in PAGES.items():
        page.write_text(text())
