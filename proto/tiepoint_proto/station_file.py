"""Turns station files into `Station`s: profile defaults under the file, point overrides over the profile."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import encode
from tiepoint_proto.files.device_file import OF_THE_STATION, input_of, model_files, parse_devices, signals_read
from tiepoint_proto.files.faults import Faults, naming
from tiepoint_proto.files.leniency import leniencies
from tiepoint_proto.files.plant_profile import fit, misfits
from tiepoint_proto.files.plausibility import implausibilities, is_implausibly_small
from tiepoint_proto.files.profile_file import profile_files, read_profile
from tiepoint_proto.files.shortcomings import shortcomings
from tiepoint_proto.files.toml_file import MaybeThousands, convert, lower_keys, read_toml
from tiepoint_proto.profile import Profile
from tiepoint_proto.station import SHED, Device, Station
from tiepoint_proto.values import Duration, HostPort
from tiepoint_proto.vocabulary import UNITS, WEATHER, Output, Signal, ripple_step

_UNFITTED = Profile(
    name="", title="", deadlines={}, reactive_deadline=Duration(0), breaker_deadline=Duration(0), clauses={}, points=()
)
_ANY_HOST = ("0.0.0.0", "::")

_MOST_BYTES = 700_000
"""The settings travel as one message, and NATS takes 1 MiB by default."""


def load_stations(path: Path) -> list[Station]:
    """The station in a file, or those of every `*.toml` in a folder but the models and profiles that they name."""
    return list(load_station_files(path).values())


def load_station_files(path: Path) -> dict[Path, Station]:
    """An error has a line for each fault of each file."""
    loaded, faults = survey(path)
    faults.raise_any()
    return loaded


def survey(path: Path) -> tuple[dict[Path, Station], Faults]:
    """The stations that are in order, and the faults of the others."""
    files = sorted(file for file in path.glob("[!.]*") if file.suffix.lower() == ".toml") if path.is_dir() else [path]
    tables, loaded, faults = {}, dict[Path, Station](), Faults()
    for file in files:
        with faults.gathering(), naming(file):
            tables[file] = read_toml(file)
    named: set[Path] = set()
    for file, table in tables.items():
        named |= model_files(table, file.parent) | profile_files(table, file.parent)
        named |= profile_files(table, file.parent, "extends")
    some_are_unread = len(tables) < len(files)
    for file, table in tables.items():
        # A file that could not be read may be the station that names this one as its model or profile.
        may_be_named = some_are_unread and not {"plant", "profile"} & set(map(str.lower, table))
        if file.resolve() not in named and not may_be_named:
            with faults.gathering(), naming(file):
                loaded[file] = parse_station(table, file.parent)
    if not loaded and not faults.lines:
        faults.add(f"{path}: there is no station file (*.toml) in this folder")
    with faults.gathering():
        check_apart({str(file): station for file, station in loaded.items()})
    return loaded, faults


def check_apart(stations: dict[str, Station]) -> None:
    """No two may have the same id or listen at the same place. Each is keyed by what a message is to call it."""
    Faults(_overlaps(stations)).raise_any()


def _overlaps(stations: dict[str, Station]) -> Iterator[str]:
    ids: dict[str, tuple[str, str]] = {}
    serials: dict[str, str] = {}
    ports: dict[int, list[tuple[str, HostPort]]] = {}
    for name, station in stations.items():
        first_name, first_id = ids.setdefault(station.id.lower(), (name, station.id))
        if first_name != name:
            yield (f"{name}: id: {first_name} has the id {first_id} too; give each station its own")
        if serial := station.operator.serial:
            first_name = serials.setdefault(serial.settings[0], name)
            if first_name != name:
                yield (f"{name}: operator.serial: {first_name} is on that port too; give each station its own")
        for key, ours in listeners(station).items():
            for other, theirs in ports.setdefault(ours.port, []):
                if _clash(ours, theirs):
                    yield (f"{name}: {key}: {other} listens on {theirs} too; give each station its own")
            ports[ours.port].append((name, ours))


def parse_station(table: dict[str, Any], folder: Path = Path()) -> Station:
    station = unchecked(table, folder)
    Faults([*_clashes(station), *misfits(station)]).raise_any()
    if (size := len(encode(station))) > _MOST_BYTES:
        raise BadInputError(
            f"with every unit written out, these settings take {size // 1000} kB, "
            f"and at most {_MOST_BYTES // 1000} fit; move signals that devices share into a device model"
        )
    return station


def stand_in(profile: object) -> Station:
    """A profile's every point, on a plant of 2,000 kW. It is not checked, and its addresses may clash."""
    defaults = read_profile(profile, Path())["defaults"]
    plant = {"technology": "pv", "max_power_kw": 2000, "nominal_voltage_kv": 20} | defaults.get("plant", {})
    operator = {"common_address": 1} | defaults.get("operator", {})
    return unchecked(
        {"id": "example", "profile": profile, "plant": plant, "operator": operator}, Path(), every_point=True
    )


def listeners(station: Station) -> dict[str, HostPort]:
    """By the key that sets each."""
    ports = {f"party {party.id}: modbus.listen": party.modbus.listen for party in station.parties if party.modbus}
    return ports if station.operator.serial else {"operator.listen": station.operator.listen} | ports


def warnings_for(station: Station) -> Iterator[str]:
    """What is allowed, but probably not meant."""
    clauses, points = station.profile.clauses, station.profile.points
    yield from implausibilities(station)
    yield from leniencies(station)
    yield from shortcomings(station)
    if not 1800 <= station.router.repeat_every <= 10800:
        yield "router.repeat_every is outside 30m to 3h; use such a value only for tests"
    if not any(device.is_the_meter for device in station.devices):
        yield "there is no meter: the plant is driven open loop, and nothing can be proven"
    if any(point.control for point in points) and not any(each.produces or each.is_battery for each in station.devices):
        yield "there is no inverter: limits cannot be carried out"
    for name, clause in (
        (Signal.LOCAL_MODE, "local_mode"),
        (Output.TRIP_BREAKER, "breaker"),
        (Output.ROUTER_POWER_OFF, "router"),
    ):
        if clauses.get(clause) and not station.wired(name):
            yield f"{name} is not wired to any device"
    inputs = {point.input for point in points if point.input}
    fed = {input_of(name, inputs) for device in station.devices for name in station.signals_of(device)}
    if unwired := sorted(inputs - fed):
        yield f"these inputs are not wired, and are sent as invalid: {', '.join(unwired)}"


def unchecked(table: dict[str, Any], folder: Path = Path(), *, every_point: bool = False) -> Station:
    table = lower_keys(table, "")
    if "profile" not in table:
        raise BadInputError('the key profile is missing; add a line such as profile = "hedno" at the top')
    try:
        profile = read_profile(table.pop("profile"), folder)
    except BadInputError as error:
        raise BadInputError("\n".join([str(error), *_faults_without_a_profile(table)])) from None
    changes = lower_keys(table.pop("points", {}), "points")
    for section, defaults in _defaults(profile, table).items():
        table[section] = lower_keys(defaults, f"defaults.{section}") | lower_keys(table.get(section, {}), section)
    if "models" in table:
        raise BadInputError('models: put a device model in a file of its own, and name it with model = "FILE.toml"')
    points = (*profile["points"], *(lower_keys(change, f"points.{name}") for name, change in changes.items()))
    inputs = [str(point["input"]) for point in points if "input" in point]
    entries, faults = table.pop("device", []), Faults()
    with faults.gathering():
        station = convert(table | {"profile": _UNFITTED}, Station)
        _refuse_thousands(lower_keys(table["plant"], "plant")["max_power_kw"], station)
    with faults.gathering():
        devices, models = _devices(entries, folder, inputs)
    faults.raise_any()
    station = replace(station, devices=tuple(devices), models=models)
    if tls := station.operator.tls:
        files = {key: str((folder / name).absolute()) for key, name in asdict(tls).items()}
        station = replace(station, operator=replace(station.operator, tls=replace(tls, **files)))
    return replace(station, profile=fit(profile, changes, station, every_point=every_point))


def _faults_without_a_profile(table: dict[str, Any]) -> list[str]:
    """The profile could have given a key that is missing, and names the points and the devices' inputs."""
    faults = Faults()
    with faults.gathering():
        own = {key: value for key, value in table.items() if key not in ("points", "device")}
        convert(own | {"profile": _UNFITTED}, Station)
    return [line for line in faults.lines if "is missing" not in line]


def _refuse_thousands(typed_kw: object, station: Station) -> None:
    """Tiepoint holds the plant to this figure, so a warning is not enough."""
    if isinstance(typed_kw, MaybeThousands) and is_implausibly_small(station.plant):
        raise BadInputError(
            f"plant.max_power_kw: {typed_kw:.3f} is ambiguous at {station.plant.nominal_voltage_kv:g} kV; "
            f"write {1000 * typed_kw:.0f} or {typed_kw:g}"
        )


def _devices(entries: object, folder: Path, inputs: list[str]) -> tuple[list[Device], dict[str, DeviceModel]]:
    """If one is faulty, each is read by itself, so that the others' faults are found too."""
    try:
        return parse_devices(entries, folder, inputs)
    except BadInputError:
        faults = Faults()
        for number, entry in enumerate(entries if isinstance(entries, list) else [], 1):
            try:
                parse_devices([entry], folder, inputs)
            except BadInputError as error:
                faults.add(str(error).replace("device[1]", f"device[{number}]"))
        faults.raise_any()
        raise


def _defaults(profile: dict[str, Any], table: dict[str, Any]) -> dict[str, Any]:
    """The profile's, and over them those that it has for the station's options."""
    defaults = dict(profile["defaults"])
    options = lower_keys(table.get("operator", {}), "operator").get("options")
    chosen = [str(each).strip().lower() for each in options] if isinstance(options, list) else []
    for option, sections in lower_keys(profile.get("defaults_with", {}), "defaults_with").items():
        if option not in chosen:
            continue
        for name, keys in lower_keys(sections, f"defaults_with.{option}").items():
            usual = lower_keys(defaults.get(name, {}), f"defaults.{name}")
            defaults[name] = usual | lower_keys(keys, f"defaults_with.{option}.{name}")
    return defaults


def _clashes(station: Station) -> Iterator[str]:
    """What is wrong between the parts of a station that are each in order."""
    devices, parties = station.devices, station.parties
    inputs = {point.input for point in station.profile.points if point.input}
    yield from _repeated((device.id for device in devices), "device.id: two devices are called")
    yield from _repeated((party.id for party in parties), "party.id: two parties are called")
    yield from _repeated(
        (
            f"{name} of {device.part}" if device.part and name in WEATHER else name
            for device in devices
            for name in station.signals_of(device)
            if name in OF_THE_STATION or input_of(name, inputs) or ripple_step(name) is not None
        ),
        "device.signals: two devices wire",
    )
    yield from _repeated(
        (f"{device.address} unit {device.unit}" for device in devices if device.produces),
        "device.unit: two inverters are at",
    )
    yield from _repeated(
        (
            f"{wiring.place} of {device.address} unit {device.unit}"
            for device in devices
            for name, wiring in station.signals_of(device).items()
            if name in (*Output, SHED)
        ),
        "device.signals: two outputs share",
    )
    tokens = [party.token_sha256.lower() for party in parties if party.token_sha256]
    if len(set(tokens)) < len(tokens):
        yield ("party.token_sha256: two parties have the same token; give each its own")
    if sum(device.is_the_meter for device in devices) > 1:
        yield ("device.role: a station has one meter at its connection point; give any other a part")
    yield from _repeated((each.part for each in devices if each.role == "meter"), "device.part: two meters measure")
    yield from _repeated((rule.id for rule in station.all_rules), "rule.id: two rules are called")
    yield from _clashes_of_limits(station)
    for number, rule in enumerate(station.rules, 1):
        if rule.signal not in signals_read(station):
            yield (f"rule[{number}].signal: no device of this station gives {rule.signal}")
        if rule.signal in UNITS and rule.above is None and rule.below is None:
            yield (f"rule[{number}]: {rule.signal} is a measurement; give above or below")
        if rule.shed and all((device.id, device.role) != (rule.shed, "load") for device in devices):
            yield (f"rule[{number}].shed: there is no device {rule.shed} with role load")
    if station.services and station.plant.poll_every > 1:
        yield ("plant.poll_every: a station with [services] must be read at least every 1s")
    if station.plant.outside_party not in (None, *(party.id for party in parties)):
        yield (f"plant.outside_party: there is no party {station.plant.outside_party}")
    for (key, ours), (other_key, theirs) in combinations(listeners(station).items(), 2):
        if _clash(ours, theirs):
            yield (f"{other_key}: {key} is on {ours} too; give each its own")


def _clashes_of_limits(station: Station) -> Iterator[str]:
    names = [rule.id for rule in station.all_rules] + [limit.id for limit in station.limits]
    yield from _repeated(names, "limit.id: two limits, or a limit and a rule, are called")
    for limit in station.limits:
        if not limit.is_permanent and station.plant.time_zone is None:
            yield (
                f"plant.time_zone: the limit {limit.id} follows the plant's own clock and calendar; "
                'add a line such as time_zone = "Europe/Athens" under [plant]'
            )


def _clash(ours: HostPort, theirs: HostPort) -> bool:
    return ours.port == theirs.port and (ours.host == theirs.host or ours.host in _ANY_HOST or theirs.host in _ANY_HOST)


def _repeated(values: Iterable[object], complaint: str) -> Iterator[str]:
    for value, count in Counter(values).items():
        if count > 1:
            yield (f"{complaint} {value}; change one")
