"""A fact about the public surface, and which differences between two lists of facts are breaks.

A fact is one line, with a place, an aspect and perhaps a value:

    file station.plant.max_power_kw | takes | number
    file station.plant.max_power_kw | required

A place lies within the place that is left when its last word is cut off. `[]` stands for each item of a list, `{key}`
and `{value}` for those of a table, and `(name)` for one of several forms.

| Aspect                       | It is a break if                                                          |
| ---------------------------- | ------------------------------------------------------------------------- |
| any                          | its place is gone                                                         |
| takes                        | a type or a choice is no longer taken                                     |
| gives                        | a type or a choice is gone, or a type is new. A new choice is an addition |
| required                     | it is new, unless it lies within something that is new itself             |
| may be absent                | it is new at an old place                                                 |
| the bounds, such as at least | it is new or tighter at an old place                                      |
| matches, has a zone          | it is new or different at an old place                                    |
| all others, such as default  | it is gone or different                                                   |
"""

import re
from collections import defaultdict
from typing import NamedTuple

OR = " or "
_LOWER_BOUNDS = ("at least", "above", "length at least")
_UPPER_BOUNDS = ("at most", "below", "length at most")
_RESTRICTIONS = ("required", "may be absent", "matches", "has a zone")


class Fact(NamedTuple):
    place: str
    aspect: str
    value: str = ""

    def __str__(self):
        return " | ".join(part for part in self if part)

    @classmethod
    def parse(cls, line):
        return cls(*line.split(" | ", 2))


def breaks(released, today):
    """A sentence for each way in which what worked with `released` may not work `today`."""
    before, after = _by_place(released), _by_place(today)
    found = []
    for place in sorted(before.keys() | after.keys()):
        outer = _outer(place)
        if place not in after:
            went_with_the_outer = outer != place and outer in before and outer not in after
            if not went_with_the_outer:
                found.append(f"{place}: is gone")
        elif place not in before:
            if "required" in after[place] and outer in before:
                found.append(f"{place}: is new, and required")
        else:
            found += [f"{place}: {change}" for change in _changes(before[place], after[place])]
    return found


def _by_place(facts):
    places = defaultdict(dict)
    for place, aspect, value in facts:
        places[place][aspect] = value
    return dict(places)


def _outer(place):
    """Of a field or a flag, which alone can be required. Of anything else, some place further out."""
    return re.sub(r"[ .][^ .]*$", "", place)


def _changes(before, after):
    """The breaks at a place that both have."""
    for aspect in sorted(before.keys() | after.keys()):
        old, new = before.get(aspect), after.get(aspect)
        if old == new:
            continue
        if aspect in _RESTRICTIONS + _LOWER_BOUNDS + _UPPER_BOUNDS:
            if _is_tighter(aspect, old, new):
                yield f"now {aspect} {new}".strip() + (f", was {old}" if old else "")
        elif old is None:
            continue
        elif new is None:
            yield f"has lost: {aspect} {old}".strip()
        elif aspect == "takes":
            if lost := [each for each in old.split(OR) if not _is_taken(each, new.split(OR))]:
                yield f"no longer takes {OR.join(lost)}"
        elif aspect == "gives":
            yield from _changes_of_output(old.split(OR), new.split(OR))
        else:
            yield f"{aspect} {new}, was {old}"


def _is_tighter(aspect, old, new):
    if new is None:
        return False
    if old is None or aspect in _RESTRICTIONS:
        return True
    return float(new) > float(old) if aspect in _LOWER_BOUNDS else float(new) < float(old)


def _is_taken(old, taken):
    if old in taken or "anything" in taken:
        return True
    return (old == "integer" and "number" in taken) or (_is_choice(old) and _type_of(old) in taken)


def _changes_of_output(old, new):
    if lost := [each for each in old if each not in new]:
        yield f"no longer gives {OR.join(lost)}"
    old_types = {_type_of(each) for each in old}
    if added := [each for each in new if _type_of(each) not in old_types]:
        yield f"now also gives {OR.join(added)}"


def _is_choice(alternative):
    return _type_of(alternative) != alternative


def _type_of(alternative):
    """A choice is written as in JSON, and a type as a word."""
    if alternative.startswith('"'):
        return "text"
    return "integer" if alternative.lstrip("-").isdecimal() else alternative
