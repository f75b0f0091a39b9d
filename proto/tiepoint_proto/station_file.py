"""Turns station files into `Station`s: profile defaults under the file, point overrides over the profile."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.profile import Point, Profile
from tiepoint_proto.station import WIRED_NAMES, Station
from tiepoint_proto.toml_file import choose, convert, lower_keys, read_toml
from tiepoint_proto.vocabulary import Output, Signal

_PROFILES = resources.files("tiepoint_proto") / "profiles"
_ANY_HOST = ("0.0.0.0", "::")


def load_stations(path: Path) -> list[Station]:
    """The station in a file, or those of every `*.toml` in a folder."""
    files = sorted(file for file in path.glob("[!.]*") if file.suffix.lower() == ".toml") if path.is_dir() else [path]
    if not files:
        raise BadInputError(f"{path}: there is no station file (*.toml) in this folder")
    loaded: dict[Path, Station] = {}
    for file in files:
        try:
            station = parse_station(read_toml(file))
            for other_file, other in loaded.items():
                _check_apart(station, other, other_file)
        except BadInputError as error:
            raise BadInputError(f"{file}: {error}") from None
        loaded[file] = station
    return list(loaded.values())


def parse_station(table: dict[str, Any]) -> Station:
    table = lower_keys(table, "")
    if "profile" not in table:
        raise BadInputError('the key profile is missing; add a line such as profile = "hedno" at the top')
    name = table.pop("profile")
    profile = load_profile(name, table.pop("points", {}))
    for section, defaults in _profile_table(profile.name)["defaults"].items():
        table[section] = defaults | lower_keys(table.get(section, {}), section)
    station = convert(table | {"profile": profile}, Station)
    _check(station)
    return station


def load_profile(name: object, overrides: object = None) -> Profile:
    """`overrides` maps a point's address in the profile to the keys that differ at one station."""
    shipped = _shipped_profile(choose(name, profile_names(), "profile", "profile"))
    if not overrides:
        return shipped
    tables = {str(point["ioa"]): point for point in _profile_table(shipped.name)["points"]}
    points = {str(point.ioa): point for point in shipped.points}
    for key, changes in lower_keys(overrides, "points").items():
        ioa = choose(key, points, "points", "point")
        points[ioa] = convert(tables[ioa] | lower_keys(changes, f"points.{ioa}"), Point, f"points.{ioa}")
    _require_unique((point.ioa for point in points.values()), "points: two points have the address")
    _require_unique((point.key for point in points.values()), "points: two points stand for")
    return replace(shipped, points=tuple(points.values()))


def profile_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _PROFILES.iterdir())


def warnings_for(station: Station) -> Iterator[str]:
    """What is allowed, but probably not meant."""
    if not 1800 <= station.router.repeat_every <= 10800:
        yield "router.repeat_every is outside 30m to 3h; use such a value only for tests"
    if not any(device.role == "meter" for device in station.devices):
        yield "there is no meter: the plant is driven open loop, and nothing can be proven"
    if not any(device.role == "inverter" for device in station.devices):
        yield "there is no inverter: limits cannot be carried out"
    for name in (Signal.LOCAL_MODE, *Output):
        if not station.wired(name):
            yield f"{name} is not wired to any device"
    for point in station.profile.points:
        largest = station.plant.nominal(point.signal)
        if (
            point.signal
            and point.deadband_percent
            and point.type[:7] != "M_ME_NC"
            and largest > 32767 * abs(point.scale)
        ):
            yield f"point {point.ioa} overflows below its nominal {largest:g}; give it a larger scale under [points]"


@cache
def _profile_table(name: str) -> dict[str, Any]:
    return tomllib.loads((_PROFILES / f"{name}.toml").read_text(encoding="utf-8"))


@cache
def _shipped_profile(name: str) -> Profile:
    return convert({key: value for key, value in _profile_table(name).items() if key != "defaults"}, Profile)


def _check(station: Station) -> None:
    devices, parties = station.devices, station.parties
    _require_unique((device.id for device in devices), "device.id: two devices are called")
    _require_unique((party.id for party in parties), "party.id: two parties are called")
    _require_unique((name for device in devices for name in device.signals), "device.signals: two devices wire")
    _require_unique(
        (f"{device.address} unit {device.unit}" for device in devices if device.role == "inverter"),
        "device.unit: two inverters are at",
    )
    _require_unique(
        (
            f"coil {wiring.coil} of {device.address} unit {device.unit}"
            for device in devices
            for name, wiring in device.signals.items()
            if name in tuple(Output)
        ),
        "device.signals: two outputs share",
    )
    tokens = [party.token_sha256.lower() for party in parties if party.token_sha256]
    if len(set(tokens)) < len(tokens):
        raise BadInputError("party.token_sha256: two parties have the same token; give each its own")
    if sum(device.role == "meter" for device in devices) > 1:
        raise BadInputError("device.role: a station has one meter, the one at its connection point")
    for number, device in enumerate(devices, 1):
        for name, wiring in device.signals.items():
            where = f"device[{number}].signals"
            choose(name, WIRED_NAMES, where, "key")
            if name in tuple(Output) and wiring.coil is None:
                raise BadInputError(f"{where}.{name}: an output must be a coil")
            if wiring.pulse and name != Output.TRIP_BREAKER:
                raise BadInputError(f"{where}.{name}: only trip_breaker has a pulse; the router's is router.off_for")


def _check_apart(station: Station, other: Station, other_file: Path) -> None:
    ours, theirs = station.operator.listen, other.operator.listen
    if station.id.lower() == other.id.lower():
        raise BadInputError(f"id: {other_file} has the id {other.id} too; give each station its own")
    if ours.port == theirs.port and (ours.host == theirs.host or ours.host in _ANY_HOST or theirs.host in _ANY_HOST):
        raise BadInputError(f"operator.listen: {other_file} listens on {theirs} too; give each station its own")


def _require_unique(values: Iterable[object], complaint: str) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise BadInputError(f"{complaint} {value}; change one")
