"""What differs between two versions of a station, key by key."""

from collections.abc import Iterator
from typing import Any

import msgspec

from tiepoint_proto import events
from tiepoint_proto.station import Station

_NAMED_BY = ("id", "ioa")
_SECRET = "token_sha256"


def differences(before: Station, after: Station) -> Iterator[str]:
    old, new = (msgspec.json.decode(events.encode(each)) for each in (before, after))
    yield from _between(old, new, "")


def _between(old: Any, new: Any, place: str) -> Iterator[str]:
    if old == new:
        return
    old_table, new_table = _as_table(old), _as_table(new)
    if old_table is not None and new_table is not None:
        if old_table == new_table:
            yield f"{place}: in another order"
        for key in old_table | new_table:
            yield from _between(old_table.get(key), new_table.get(key), f"{place}.{key}".lstrip("."))
    elif None in (old, new) and (old_table or new_table or place.endswith(_SECRET)):
        yield f"{place}: {'added' if old is None else 'removed'}"
    elif place.endswith(_SECRET):
        yield f"{place}: changed"
    else:
        yield f"{place}: {_shown(old)} -> {_shown(new)}"


def _as_table(value: Any) -> dict[str, Any] | None:
    """A list of devices, parties or points is told apart by their names."""
    if isinstance(value, list):
        name = next((key for key in _NAMED_BY if all(isinstance(each, dict) and key in each for each in value)), None)
        return {str(each[name]): each for each in value} if name else None
    return value if isinstance(value, dict) else None


def _shown(value: Any) -> str:
    if value is None:
        return "not set"
    if isinstance(value, float):
        return f"{value:.12g}"
    return events.encode(value).decode()
