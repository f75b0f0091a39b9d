"""Turns station files into `Station`s: profile defaults under the file, point overrides over the profile."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from tiepoint_proto.device_file import OF_THE_STATION, model_files, parse_devices, signals_read
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.profile import Point, Profile
from tiepoint_proto.station import SHED, Station
from tiepoint_proto.toml_file import choose, convert, lower_keys, read_toml
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import UNITS, Output, Signal

_PROFILES = resources.files("tiepoint_proto") / "profiles"
_ANY_HOST = ("0.0.0.0", "::")


def load_stations(path: Path) -> list[Station]:
    """The station in a file, or those of every `*.toml` in a folder but the device files that they name."""
    return list(load_station_files(path).values())


def load_station_files(path: Path) -> dict[Path, Station]:
    files = sorted(file for file in path.glob("[!.]*") if file.suffix.lower() == ".toml") if path.is_dir() else [path]
    tables, loaded = {}, dict[Path, Station]()
    file = path
    try:
        for file in files:
            tables[file] = read_toml(file)
        devices = {each for file, table in tables.items() for each in model_files(table, file.parent)}
        for file in (file for file in files if file.resolve() not in devices):
            loaded[file] = parse_station(tables[file], file.parent)
    except BadInputError as error:
        raise BadInputError(f"{file}: {error}") from None
    if not loaded:
        raise BadInputError(f"{path}: there is no station file (*.toml) in this folder")
    check_apart({str(file): station for file, station in loaded.items()})
    return loaded


def check_apart(stations: dict[str, Station]) -> None:
    """No two may have the same id or listen at the same place. Each is keyed by what a message is to call it."""
    ids: dict[str, tuple[str, str]] = {}
    ports: dict[int, list[tuple[str, HostPort]]] = {}
    for name, station in stations.items():
        if (first := ids.setdefault(station.id.lower(), (name, station.id)))[0] != name:
            raise BadInputError(f"{name}: id: {first[0]} has the id {first[1]} too; give each station its own")
        for key, ours in listeners(station).items():
            for other, theirs in ports.setdefault(ours.port, []):
                if _clash(ours, theirs):
                    raise BadInputError(f"{name}: {key}: {other} listens on {theirs} too; give each station its own")
            ports[ours.port].append((name, ours))


def parse_station(table: dict[str, Any], folder: Path = Path()) -> Station:
    table = lower_keys(table, "")
    if "profile" not in table:
        raise BadInputError('the key profile is missing; add a line such as profile = "hedno" at the top')
    name = table.pop("profile")
    profile = load_profile(name, table.pop("points", {}))
    for section, defaults in _profile_table(profile.name)["defaults"].items():
        table[section] = defaults | lower_keys(table.get(section, {}), section)
    if "models" in table:
        raise BadInputError('models: put a device model in a file of its own, and name it with model = "FILE.toml"')
    devices, models = parse_devices(table.pop("device", []), folder)
    station = replace(convert(table | {"profile": profile}, Station), devices=tuple(devices), models=models)
    if tls := station.operator.tls:
        files = {key: str((folder / name).absolute()) for key, name in asdict(tls).items()}
        station = replace(station, operator=replace(station.operator, tls=replace(tls, **files)))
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
    return sorted(file.name.removesuffix(".toml") for file in _PROFILES.iterdir() if file.is_file())


def shipped_steps(profile: str) -> dict[str, Any]:
    """The profile's acceptance test, which only commissioning reads."""
    return _profile_table(f"steps/{profile}")


def listeners(station: Station) -> dict[str, HostPort]:
    """By the key that sets each."""
    ports = {f"party {party.id}: modbus.listen": party.modbus.listen for party in station.parties if party.modbus}
    return {"operator.listen": station.operator.listen} | ports


def warnings_for(station: Station) -> Iterator[str]:
    """What is allowed, but probably not meant."""
    if not 1800 <= station.router.repeat_every <= 10800:
        yield "router.repeat_every is outside 30m to 3h; use such a value only for tests"
    if not any(device.role == "meter" for device in station.devices):
        yield "there is no meter: the plant is driven open loop, and nothing can be proven"
    if not any(device.produces for device in station.devices):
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
    _require_unique(
        (name for device in devices for name in station.signals_of(device) if name in OF_THE_STATION),
        "device.signals: two devices wire",
    )
    _require_unique(
        (f"{device.address} unit {device.unit}" for device in devices if device.produces),
        "device.unit: two inverters are at",
    )
    _require_unique(
        (
            f"coil {wiring.coil} of {device.address} unit {device.unit}"
            for device in devices
            for name, wiring in station.signals_of(device).items()
            if name in (*Output, SHED)
        ),
        "device.signals: two outputs share",
    )
    tokens = [party.token_sha256.lower() for party in parties if party.token_sha256]
    if len(set(tokens)) < len(tokens):
        raise BadInputError("party.token_sha256: two parties have the same token; give each its own")
    if sum(device.role == "meter" for device in devices) > 1:
        raise BadInputError("device.role: a station has one meter, the one at its connection point")
    _require_unique((rule.id for rule in station.all_rules), "rule.id: two rules are called")
    for number, rule in enumerate(station.rules, 1):
        if rule.signal not in signals_read(station):
            raise BadInputError(f"rule[{number}].signal: no device of this station gives {rule.signal}")
        if rule.signal in UNITS and rule.above is None and rule.below is None:
            raise BadInputError(f"rule[{number}]: {rule.signal} is a measurement; give above or below")
        if rule.shed and all((device.id, device.role) != (rule.shed, "load") for device in devices):
            raise BadInputError(f"rule[{number}].shed: there is no device {rule.shed} with role load")
    if station.plant.outside_party not in (None, *(party.id for party in parties)):
        raise BadInputError(f"plant.outside_party: there is no party {station.plant.outside_party}")
    for (key, ours), (other_key, theirs) in combinations(listeners(station).items(), 2):
        if _clash(ours, theirs):
            raise BadInputError(f"{other_key}: {key} is on {ours} too; give each its own")


def _clash(ours: HostPort, theirs: HostPort) -> bool:
    return ours.port == theirs.port and (ours.host == theirs.host or ours.host in _ANY_HOST or theirs.host in _ANY_HOST)


def _require_unique(values: Iterable[object], complaint: str) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise BadInputError(f"{complaint} {value}; change one")
