"""The comparison tells a break from an addition."""

from typing import Annotated, Literal

import pytest
from msgspec import Meta, defstruct

from tests.compatibility.facts import Fact, breaks
from tests.compatibility.shapes import BOTH, INPUT, OUTPUT, describe

AUDIT = ["command audit | exists", "command audit --json | takes | no value"]
KW = ("kw", float)


def between_lines(released, today):
    return breaks(map(Fact.parse, released), map(Fact.parse, today))


def between_structs(direction, released, today, **options):
    """Each is a list of fields: a name, a type, and perhaps a default."""
    before, after = defstruct("Before", released), defstruct("After", today, **options)
    return breaks(describe("plant", before, direction), describe("plant", after, direction))


def test_a_removed_flag_is_a_break():
    assert between_lines(AUDIT, AUDIT[:1]) == ["command audit --json: is gone"]


def test_a_removed_command_is_named_once():
    assert between_lines(AUDIT, []) == ["command audit: is gone"]


def test_a_removed_kind_of_event_is_a_break():
    released = ["event(sampled) | is named in | kind", "event(sampled).signals | gives | table"]
    assert between_lines(released, []) == ["event(sampled): is gone"]


def test_a_new_flag_is_a_break_only_if_it_is_required():
    today = [*AUDIT, "command audit --key | takes | text"]
    assert between_lines(AUDIT, today) == []
    assert between_lines(AUDIT, [*today, "command audit --key | required"]) == [
        "command audit --key: is new, and required"
    ]


def test_a_new_command_may_require_what_it_likes():
    assert between_lines(AUDIT, [*AUDIT, "command clear | exists", "command clear argument-1 | required"]) == []


def test_a_flag_must_keep_its_variable():
    released = [*AUDIT, "command audit --json | is read from TIEPOINT_JSON"]
    assert between_lines(released, AUDIT) == ["command audit --json: has lost: is read from TIEPOINT_JSON"]


@pytest.mark.parametrize(
    ("direction", "released", "today", "expected"),
    [
        (INPUT, [KW], [KW, ("zone", str)], "plant.zone: is new, and required"),
        (BOTH, [KW], [KW, ("zone", str)], "plant.zone: is new, and required"),
        (INPUT, [("kw", float, 0)], [KW], "plant.kw: now required"),
        (INPUT, [KW], [("kw", int)], "plant.kw: no longer takes number"),
        (INPUT, [("kw", float, 0)], [("kw", float, 5)], "plant.kw: default 5, was 0"),
        (INPUT, [KW], [("kw", Annotated[float, Meta(ge=0)])], "plant.kw: now at least 0"),
        (
            INPUT,
            [("kw", Annotated[float, Meta(le=100)])],
            [("kw", Annotated[float, Meta(le=50)])],
            "plant.kw: now at most 50, was 100",
        ),
        (INPUT, [("kind", Literal["pv", "wind"])], [("kind", Literal["pv"])], 'plant.kind: no longer takes "wind"'),
        (OUTPUT, [KW], [("power_kw", float)], "plant.kw: is gone"),
        (OUTPUT, [KW], [("kw", float | None)], "plant.kw: now also gives null"),
        (OUTPUT, [("kw", list[float])], [("kw", list[str])], "plant.kw[]: no longer gives number"),
    ],
)
def test_these_are_breaks(direction, released, today, expected):
    assert expected in between_structs(direction, released, today)


def test_leaving_out_a_field_that_was_always_there_is_a_break():
    fields = [("kw", float, 0)]
    assert between_structs(OUTPUT, fields, fields, omit_defaults=True) == ["plant.kw: now may be absent"]


@pytest.mark.parametrize(
    ("direction", "released", "today"),
    [
        (INPUT, [KW], [KW, ("zone", str, "UTC")]),
        (INPUT, [KW], [KW, ("limits", list[defstruct("Limit", [KW])], [])]),
        (INPUT, [KW], [("kw", float | None, None)]),
        (INPUT, [("kw", int)], [KW]),
        (INPUT, [("kw", Annotated[float, Meta(ge=0, le=50)])], [("kw", Annotated[float, Meta(le=100)])]),
        (INPUT, [("kind", Literal["pv"])], [("kind", str)]),
        (BOTH, [("kind", Literal["pv"])], [("kind", Literal["pv", "wind"])]),
        (OUTPUT, [KW], [KW, ("zone", str)]),
    ],
)
def test_these_are_additions(direction, released, today):
    assert between_structs(direction, released, today) == []
