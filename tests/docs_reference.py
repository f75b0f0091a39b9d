"""Writes docs/events.md from the types: `python -m tests.docs_reference`."""

import inspect as source
from pathlib import Path

from msgspec import inspect

from tiepoint_proto.events import KINDS

PAGE = Path(__file__).parents[1] / "docs" / "events.md"
_HEAD = """# Events

Generated from `tiepoint_proto/events.py`, which also says what each field means. Each is the `event` of an
[envelope](architecture.md#events). A field with `?` is left out while it has its default.

| Kind | Stream | Fields | Notes |
| --- | --- | --- | --- |
"""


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


def text():
    shapes = {kind: inspect.type_info(kind) for kind in KINDS}
    parts = {each.cls: each for shape in shapes.values() for each in _structs(shape) if each.cls not in KINDS}
    rows = [f"| `{k.kind()}` | {k.lane.value} | {_fields(shape)} | {_notes(k)} |" for k, shape in shapes.items()]
    rows += ["", "| Part | Fields | Notes |", "| --- | --- | --- |"]
    rows += [f"| {kind.__name__} | {_fields(shape)} | {_notes(kind)} |" for kind, shape in parts.items()]
    return _HEAD + "\n".join(rows).replace("|  |", "| |") + "\n"


if __name__ == "__main__":
    PAGE.write_text(text())
