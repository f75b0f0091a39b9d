"""The devices of a station file: ranges of units spelled out, and each model found, read and checked."""

import re
from collections.abc import Collection
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose, convert, file_named, lower_keys, read_toml
from tiepoint_proto.station import SHED, SUNSPEC, Device, Station
from tiepoint_proto.values import parse_units
from tiepoint_proto.vocabulary import CONTACTS, METERED, REFERENCE, WEATHER, Output, Signal, ripple_step

_SHIPPED = Path(str(resources.files("tiepoint_proto") / "devices"))
_MOST_DEVICES = 1000

OF_THE_STATION = (*CONTACTS, *WEATHER, *Output)
"""Any one device may have each of these."""
_OF_A_PRODUCER = (
    *(Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.AVAILABLE_POWER, Signal.STATE_OF_CHARGE),
    *("state", "revert_s", "q_revert_s"),
)
_OF_THE_DEVICE: dict[str, tuple[str, ...]] = {
    "inverter": _OF_A_PRODUCER,
    "generator": _OF_A_PRODUCER,
    "meter": (*METERED, "phase_voltage_1", "phase_voltage_2", "phase_voltage_3"),
    "storage": _OF_A_PRODUCER,
    "load": (SHED,),
}
_RATINGS = ("rated_kw", "rated_kvar", "capacity_kwh")


@cache
def shipped_models() -> dict[str, DeviceModel]:
    return {file.stem: read_model(file) for file in sorted(_SHIPPED.glob("*.toml"))}


def read_model(path: Path) -> DeviceModel:
    try:
        model = convert(read_toml(path), DeviceModel)
        if not model.registers:
            raise BadInputError("it names no register")
        for name in model.ratings:
            choose(name, _RATINGS, "ratings", "key")
    except BadInputError as error:
        raise BadInputError(f"{path}: {error}") from None
    return model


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
        _check(device, models.get(device.model or "", DeviceModel()), inputs, where)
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
        name = choose(
            name, (SUNSPEC, *(file.stem for file in sorted(_SHIPPED.glob("*.toml"))), "FILE.toml"), where, "model"
        )
        path = _SHIPPED / f"{name}.toml"
    # As a key it has one spelling, whatever the file's name has.
    key = name.strip().lower()
    if key != SUNSPEC and key not in models:
        try:
            models[key] = read_model(path)
        except BadInputError as error:
            raise BadInputError(f"{where}: {error}") from None
    return key


def _check(device: Device, model: DeviceModel, inputs: Collection[str], where: str) -> None:
    signals, over_104 = model.signals | device.signals, device.address.scheme == "iec104"
    if device.unit > 255 and not over_104:
        raise BadInputError(f"{where}.unit: a Modbus unit is from 0 to 255")
    for name, register in signals.items():
        place = f"{where}.signals" if name in device.signals else f"{where}.model: signals"
        if not input_of(name, inputs) and ripple_step(name) is None:
            choose(name, (*_OF_THE_DEVICE.get(device.role, ()), *OF_THE_STATION, *inputs), place, "key")
        if name in (*Output, SHED) and register.coil is None:
            raise BadInputError(f"{place}.{name}: an output must be a coil")
        if register.pulse and name != Output.TRIP_BREAKER:
            raise BadInputError(f"{place}.{name}: only trip_breaker has a pulse; the router's is router.off_for")
    sunspec, rated = device.model == SUNSPEC, device.rated_kw or "rated_kw" in model.ratings
    measures_power = device.role == "meter" and device.part != REFERENCE
    for wrong, complaint in (
        (
            any(bool(each.ioa) != over_104 for each in (*model.registers, *signals.values())) or (sunspec and over_104),
            "an iec104 address needs a model whose points are all ioa, and only it can have those",
        ),
        (sunspec and not device.produces and device.role not in ("meter", "storage"), f"SunSpec has no {device.role}"),
        (device.produces and not sunspec and not rated, "its model does not read the rating; give rated_kw"),
        (measures_power and not sunspec and Signal.ACTIVE_POWER not in signals, "a meter needs active_power"),
        (device.role == "load" and SHED not in signals, "a load needs the signal shed, a coil that switches it off"),
        (device.fallback_percent is not None and not sunspec and not model.fallback, "its model has no fallback"),
        (device.is_battery and not sunspec and not model.power, "its model has no steps for power; leave out rated_kw"),
        (
            device.is_battery and not sunspec and not signals.keys() >= {Signal.ACTIVE_POWER, Signal.STATE_OF_CHARGE},
            "a battery needs active_power and state_of_charge",
        ),
        (device.steps_percent and not device.produces, "only an inverter or a generator has steps_percent"),
    ):
        if wrong:
            raise BadInputError(f"{where}: {complaint}")
