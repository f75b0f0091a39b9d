"""The devices of a station file: ranges of units spelled out, and each model found, read and checked."""

import re
from collections.abc import Collection
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from tiepoint_proto.device_model import READ_EACH_MINUTE, WATCHDOG, DeviceModel, Register
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import naming
from tiepoint_proto.files.toml_file import choose, convert, file_named, lower_keys, read_toml
from tiepoint_proto.station import SHED, SUNSPEC, Device, Station
from tiepoint_proto.values import parse_units
from tiepoint_proto.vocabulary import CONTACTS, METERED, REFERENCE, WEATHER, Output, Signal, ripple_step

_SHIPPED = Path(str(resources.files("tiepoint_proto") / "devices"))
_MOST_DEVICES = 1000

OF_THE_STATION = (*CONTACTS, *WEATHER, *Output)
"""Any one device may have each of these."""
_STATES = ("state", "relay_state")
_OF_A_PRODUCER = (
    *(Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.AVAILABLE_POWER, Signal.STATE_OF_CHARGE),
    *(*_STATES, "revert_s", "q_revert_s"),
)
_OF_THE_DEVICE: dict[str, tuple[str, ...]] = {
    "inverter": _OF_A_PRODUCER,
    "generator": _OF_A_PRODUCER,
    "meter": (*METERED, "phase_voltage_1", "phase_voltage_2", "phase_voltage_3", *READ_EACH_MINUTE),
    "storage": _OF_A_PRODUCER,
    "load": (SHED,),
}
_RATINGS = ("rated_kw", "rated_kvar", "capacity_kwh")
_MEASURED = (*WEATHER, *_OF_A_PRODUCER, *_OF_THE_DEVICE["meter"])
_WRITTEN = (*Output, SHED, WATCHDOG)


@cache
def shipped_models() -> dict[str, DeviceModel]:
    return {file.stem: read_model(file) for file in sorted(_SHIPPED.glob("*.toml"))}


def read_model(path: Path) -> DeviceModel:
    with naming(path):
        model = convert(_extended(read_toml(path)), DeviceModel)
        if not model.registers:
            raise BadInputError("it names no register")
        for name in model.ratings:
            choose(name, _RATINGS, "ratings", "key")
    return model


def _shipped_names() -> list[str]:
    return [file.stem for file in sorted(_SHIPPED.glob("*.toml"))]


def _extended(table: dict[str, Any]) -> dict[str, Any]:
    """With the keys of the shipped model that it `extends`. Signals and ratings are replaced one by one."""
    table = lower_keys(table, "")
    if "extends" not in table:
        return table
    name = choose(table["extends"], _shipped_names(), "extends", "model")
    base = _extended(read_toml(_SHIPPED / f"{name}.toml"))
    by_name = {key: base.get(key, {}) | lower_keys(table.get(key, {}), key) for key in ("signals", "ratings")}
    return base | table | by_name


def model_files(table: dict[str, Any], folder: Path) -> set[Path]:
    """The device files that a station's table names, however wrong the rest of it is."""
    names: list[object] = []
    for key, entries in table.items():
        if key.lower() == "device" and isinstance(entries, list):
            for entry in entries:
                if isinstance(entry, dict):
                    names += [value for name, value in entry.items() if name.lower() == "model"]
    return {path.resolve() for name in names if (path := file_named(name, folder))}


def input_of(name: str, inputs: Collection[str]) -> str | None:
    """Which of a profile's inputs a device's signal feeds: as itself, as a switch's contact, or as one of a group."""
    return next((each for each in (name, re.sub(r"_(open|closed|\d+)$", "", name)) if each in inputs), None)


def parse_devices(
    entries: object, folder: Path, inputs: Collection[str] = ()
) -> tuple[list[Device], dict[str, DeviceModel]]:
    """Model files are looked for from `folder`."""
    if not isinstance(entries, list):
        raise BadInputError("device: start each device with [[device]], in double brackets")
    devices: list[Device] = []
    models: dict[str, DeviceModel] = {}
    for number, entry in enumerate(entries, 1):
        where = f"device[{number}]"
        table, units = lower_keys(entry, where), None
        if "units" in table:
            if "unit" in table:
                raise BadInputError(f"{where}: give unit or units, not both")
            try:
                units = parse_units(str(table.pop("units")).strip("[]"))
            except ValueError as error:
                raise BadInputError(f"{where}.units: {error}") from None
        device = convert(table, Device, where)
        if device.model:
            device = replace(device, model=_load(device.model, folder, models, f"{where}.model"))
        model = models.get(device.model or "", DeviceModel())
        if model.positive and "positive" not in table:
            device = replace(device, positive=model.positive)
        _check(device, model, inputs, where)
        devices += [replace(device, id=f"{device.id}-{unit}", unit=unit) for unit in units] if units else [device]
        if len(devices) > _MOST_DEVICES or len(devices[-1].id) > 63:
            raise BadInputError(
                f"{where}: a station has at most {_MOST_DEVICES} devices, with ids of at most 63 letters"
            )
    return devices, models


def signals_read(station: Station) -> set[str]:
    """What a rule can watch."""
    roles = {device.role for device in station.devices}
    wired = (name for device in station.devices if not device.part for name in station.signals_of(device))
    read = {name for name in wired if name in (*OF_THE_STATION, Signal.AVAILABLE_POWER)}
    read |= {Signal.LINK_DOWN, Signal.DEVICE_UNREACHABLE, Signal.CAPACITY_PERCENT}
    if any(device.is_the_meter for device in station.devices):
        read.update(METERED)
    if roles & {"inverter", "generator", "storage"}:
        read.add(Signal.STATE_OF_CHARGE)
    if Signal.IRRADIANCE in read and station.plant.pv_peak_kw:
        read.add(Signal.AVAILABLE_POWER)
    return read - {*Output}


def _load(name: str, folder: Path, models: dict[str, DeviceModel], where: str) -> str:
    if not (path := file_named(name, folder)):
        name = choose(name, (SUNSPEC, *_shipped_names(), "FILE.toml"), where, "model")
        path = _SHIPPED / f"{name}.toml"
    # As a key it has one spelling, whatever the file's name has.
    key = name.strip().lower()
    if key != SUNSPEC and key not in models:
        with naming(where):
            models[key] = read_model(path)
    return key


def _check(device: Device, model: DeviceModel, inputs: Collection[str], where: str) -> None:
    signals, over_104 = model.signals | device.signals, device.address.scheme == "iec104"
    if device.unit > 255 and not over_104:
        raise BadInputError(f"{where}.unit: a Modbus unit is from 0 to 255")
    if model.role == "meter" != device.role or (model.role in ("weather", "io") and device.produces):
        raise BadInputError(f'{where}.role: {device.model} is no {device.role}; write role = "{model.role}"')
    for name, register in signals.items():
        place = f"{where}.signals" if name in device.signals else f"{where}.model: signals"
        # An inverter's model may serve as the meter of a part. Its states then mean nothing.
        is_unused = device.role == "meter" and name in _STATES and name not in device.signals
        if not input_of(name, inputs) and ripple_step(name) is None and not is_unused:
            choose(name, (*_OF_THE_DEVICE.get(device.role, ()), *OF_THE_STATION, WATCHDOG, *inputs), place, "key")
        if complaint := _fault_of(name, register, signals):
            raise BadInputError(f"{place}.{name}: {complaint}")
    parts = [part for register in signals.values() for part in register.parts]
    sunspec, rated = device.model == SUNSPEC, device.rated_kw or "rated_kw" in model.ratings
    measures_power = device.role == "meter" and device.part != REFERENCE
    for wrong, complaint in (
        (
            any(bool(each.ioa) != over_104 for each in (*model.registers, *signals.values(), *parts))
            or (sunspec and over_104),
            "an iec104 address needs a model whose points are all ioa, and only it can have those",
        ),
        (sunspec and not device.produces and device.role not in ("meter", "storage"), f"SunSpec has no {device.role}"),
        (device.produces and not sunspec and not rated, "its model does not read the rating; give rated_kw"),
        (measures_power and not sunspec and Signal.ACTIVE_POWER not in signals, "a meter needs active_power"),
        (device.role == "load" and SHED not in signals, "a load needs the signal shed, an output that switches it off"),
        (device.fallback_percent is not None and not sunspec and not model.fallback, "its model has no fallback"),
        (device.is_battery and not sunspec and not model.power, "its model has no steps for power; leave out rated_kw"),
        (
            device.is_battery and not sunspec and not signals.keys() >= {Signal.ACTIVE_POWER, Signal.STATE_OF_CHARGE},
            "a battery needs active_power and state_of_charge",
        ),
        (device.steps_percent and not device.produces, "only an inverter or a generator has steps_percent"),
        (
            (device.current_transformer or device.voltage_transformer) and device.role != "meter",
            "only a meter has a current_transformer or a voltage_transformer",
        ),
        (device.voltage_ratio < 1, "voltage_transformer is the primary and then the secondary, both in V"),
        (device.sunspec_meter > 1 and not (sunspec and device.role == "meter"), "sunspec_meter is for a SunSpec meter"),
    ):
        if wrong:
            raise BadInputError(f"{where}: {complaint}")


def _fault_of(name: str, register: Register, signals: dict[str, Register]) -> str | None:
    """What is wrong with wiring that signal to that register."""
    is_written, is_the_trip = name in _WRITTEN, name == Output.TRIP_BREAKER
    neighbours = [key for key, each in signals.items() if key in _WRITTEN and each.holding == register.holding]
    takes_a_shared_word = register.table == "holding" and not register.mask and len(neighbours) > 1
    for wrong, complaint in (
        (is_written and register.table not in ("coil", "holding"), "an output must be a coil or a holding register"),
        (is_written and (register.bits or register.parts), "an output has no `bits`, `or` or `invalid_if`"),
        (is_written and takes_a_shared_word, "another output is in the same register; give each its bit"),
        (name == WATCHDOG and register.on is not None, "a watchdog counts, and has no `on`"),
        (register.pulse and not is_the_trip, "only trip_breaker has a pulse; the router's is router.off_for"),
        (register.off == "nothing" and not is_the_trip, 'only trip_breaker can have off = "nothing"'),
        (name in _MEASURED and (register.bits or register.others), "only a contact has `bits` or `or`"),
    ):
        if wrong:
            return complaint
    return None
