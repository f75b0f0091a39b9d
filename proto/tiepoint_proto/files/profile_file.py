"""Reads a profile, shipped or a user's own, over those that it extends. It is still a table: no plant is known yet."""

import tomllib
from collections.abc import Collection
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import naming
from tiepoint_proto.files.headings import plain
from tiepoint_proto.files.point_list_file import read_point_list
from tiepoint_proto.files.point_scales import MISSING_SCALE
from tiepoint_proto.files.toml_file import choose, file_named, lower_keys, read_toml
from tiepoint_proto.profile import MEANINGS, NORMALISED
from tiepoint_proto.vocabulary import Control

Table = dict[str, Any]

_SHIPPED = resources.files("tiepoint_proto") / "profiles"
_DEEPEST = 8
_CLAUSES = (
    "limit",
    "breach",
    "max_power",
    "precedence",
    "full_cut",
    "reactive",
    "frequency",
    "breaker",
    "local_mode",
    "router",
)
_BLANK: Table = {
    "deadlines": {"other": "60s"},
    "reactive_deadline": "60s",
    "breaker_deadline": "10s",
    "clauses": dict.fromkeys(_CLAUSES, ""),
    "defaults": {},
    "like": {},
    "points": [],
}
_ALTERNATIVES = (MEANINGS, ("scale", "full_scale", MISSING_SCALE))
_PREFIXES = {"control": "", "signal": "", "echo_of": "echo:", "input": "input:"}


def profile_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _SHIPPED.iterdir() if file.is_file())


@cache
def shipped(name: str) -> Table:
    """A file under profiles/, as it stands."""
    return tomllib.loads((_SHIPPED / f"{name}.toml").read_text(encoding="utf-8"))


def read_profile(name: object, folder: Path, depth: int = 0) -> Table:
    if not (file := file_named(name, folder)):
        return _shipped_profile(choose(name, (*profile_names(), "FILE.toml"), "profile", "profile"))
    try:
        if depth > _DEEPEST:
            raise BadInputError("it extends itself")
        table = {"name": file.stem, "title": file.stem} | lower_keys(read_toml(file), "")
        base = read_profile(table.pop("extends"), file.parent, depth + 1) if "extends" in table else _BLANK
        return _over(base, table, file.parent) | {"grid_code": base.get("grid_code", "")}
    except BadInputError as error:
        if "it extends itself" in str(error) and depth:
            raise
        with naming(file):
            raise


def profile_files(table: Table, folder: Path, key: str = "profile") -> set[Path]:
    """Those that a file's table names, however wrong the rest of it is."""
    names = (value for each, value in table.items() if each.lower() == key)
    return {path.resolve() for name in names if (path := file_named(name, folder))}


def changed(points: list[Table], changes: object) -> list[Table]:
    """`changes` has a table for each point, named by its address or its key. One with a type can be a new point."""
    result, removed = [*points], set()
    for name, change in lower_keys(changes, "points").items():
        change = lower_keys(change, f"points.{name}")
        found = [index for index, point in enumerate(points) if name in (str(point.get("ioa")), key_of(point))]
        if len(found) > 1:
            keys = " or ".join(f'[points."{key_of(points[index])}"]' for index in found)
            raise BadInputError(f"points.{name}: two points have that address; write {keys}")
        if not found and name.isdecimal() and "type" in change:
            result.append({"ioa": int(name), "name": f"Point {name}"} | change)
        elif not found:
            known = [str(point.get("ioa")) if name.isdecimal() else key_of(point) for point in points]
            choose(name, known, "points", "point")  # For its error, which suggests the nearest.
        elif change.get("omit") is True:
            removed.add(found[0])
        else:
            result[found[0]] = _updated(result[found[0]], change) | {"as": name}
    return [point for index, point in enumerate(result) if index not in removed]


def key_of(point: Table) -> str:
    """As `Point.key`, for the points that people name."""
    meaning = next((f"{prefix}{point[key]}" for key, prefix in _PREFIXES.items() if key in point), "")
    if point.get("slot"):
        meaning = f"{meaning}:{point['slot']}"
    if "mean" in point:
        meaning += "@"
    return meaning.lower()


@cache
def _shipped_profile(name: str) -> Table:
    table = shipped(name) | {"grid_code": name}
    return _over(_shipped_profile(table.pop("extends")) if "extends" in table else _BLANK, table, Path())


def _over(base: Table, table: Table, folder: Path) -> Table:
    own, listed, only = table.pop("points", []), table.pop("point_list", None), table.pop("only", {})
    merged = _merged(base, table, "")
    points, like = base["points"], lower_keys(merged["like"], "like")
    if listed is not None:
        file, known = folder / str(listed).replace("\\", "/").replace("\0", ""), [*points, *like.values()]
        points = read_point_list(file, lower_keys(only, "only"), lambda row: _with_meaning(row, known))
    if not isinstance(own, list):
        return merged | {"points": changed(points, own)}
    added = [lower_keys(point, f"points[{number}]") for number, point in enumerate(own, 1)]
    added = [
        _updated(like[choose(point.pop("like"), like, "like")], point) if "like" in point else point for point in added
    ]
    return merged | {"points": [*points, *added]}


def _merged(base: Table, table: Table, where: str) -> Table:
    merged = dict(base)
    for key, value in table.items():
        if isinstance(base.get(key), dict):
            merged[key] = _merged(base[key], lower_keys(value, f"{where}{key}"), f"{where}{key}.")
        else:
            merged[key] = value
    return merged


def _without(point: Table, keys: Collection[str]) -> Table:
    return {key: value for key, value in point.items() if key not in keys}


def _updated(point: Table, change: Table) -> Table:
    replaced = {key for keys in _ALTERNATIVES if change.keys() & keys for key in keys}
    return _without(point, replaced) | change


def _with_meaning(row: Table, known: list[Table]) -> Table:
    """By its column `meaning`, or from a known point of the same name. Never by address: lists get renumbered."""
    meaning = row.pop("meaning", None)
    is_command = row["type"].startswith("C_")
    alike = (each for each in known if ("control" in each) == is_command)
    if meaning:
        match = next((each for each in alike if key_of(each) == meaning), None)
    else:
        match = next((each for each in alike if plain(each.get("name", "")) == plain(row["name"])), None)
    if match and str(match.get("type"))[:4] != row["type"][:4]:
        match = _without(match, ("states", "cancel"))
    if match and str(match.get("type")).startswith(NORMALISED) != row["type"].startswith(NORMALISED):
        match = _without(match, ("scale", "full_scale"))
    if match:
        return _updated(_without(match, ("for", "per_source")), row)
    if not meaning:
        return row if is_command else row | {"input": f"point_{row['ioa']}"}
    kind = next((key for key, prefix in _PREFIXES.items() if prefix and meaning.startswith(prefix)), None)
    name, _, slot = meaning.removeprefix(_PREFIXES.get(kind or "signal", "")).partition(":")
    return row | {kind or ("control" if name in tuple(Control) else "signal"): name, "slot": slot}
