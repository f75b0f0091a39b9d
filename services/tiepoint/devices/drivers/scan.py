"""Asks one endpoint what is behind it, and words the answer as entries for a station file. It only reads."""

import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from tiepoint.devices.drivers import sunspec
from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.device_file import shipped_models
from tiepoint_proto.station import SUNSPEC, Device
from tiepoint_proto.values import Duration, Endpoint

_ROLES = {"inverter": sunspec.INVERTERS, "meter": sunspec.METERS, "storage": sunspec.STORAGE}


@dataclass(frozen=True)
class Found:
    """What answers at one unit id."""

    role: str | None
    model: str | None
    remark: str
    serial: str = ""


async def scan(
    endpoint: Endpoint, units: Iterable[int], timeout: Duration, pause: Duration
) -> AsyncIterator[tuple[int, Found]]:
    line, serials = Line(endpoint, expects_silence=True), dict[str, int]()
    try:
        for number in units:
            device = Device(
                id="scan",
                role="meter",
                model=SUNSPEC,
                address=endpoint,
                unit=number,
                timeout=timeout,
                pause_after_connect=pause,
            )
            try:
                found = await _identify(ModbusUnit(line, device, lambda _: None))
            except DeviceError as error:
                if str(error).startswith("cannot connect"):
                    raise BadInputError(f"{endpoint}: {error}") from None
                continue
            if found.serial and serials.setdefault(f"{found.remark} {found.serial}", number) != number:
                found = Found(None, None, f"the same serial number as unit {serials[f'{found.remark} {found.serial}']}")
            yield number, Found(found.role, found.model, found.remark)
    finally:
        line.close()


def entries(endpoint: Endpoint, found: Sequence[tuple[int, Found]], pause: Duration) -> str:
    """Neighbours that are alike become one entry."""
    texts = []
    for (_, what), run in groupby(enumerate(found), key=lambda each: (each[1][0] - each[0], each[1][1])):
        first, *others = (unit for _, (unit, _) in run)
        units = f"{first}-{others[-1]}" if others else str(first)
        lines = [f"# Unit{'s' * bool(others)} {units}: {what.remark}"]
        if what.role:
            name = what.role if others else f"{what.role}-{first}"
            lines += ["[[device]]", f'id = "{name}"', f'role = "{what.role}"']
            lines += [
                f'model = "{what.model}"',
                f'address = "{endpoint}"',
                f'units = "{units}"' if others else f"unit = {units}",
            ]
            lines += [f'pause_after_connect = "{pause}"'] * bool(pause)
        texts.append("\n".join(lines) + "\n")
    return "\n".join(texts)


async def _identify(unit: ModbusUnit) -> Found:
    try:
        found = await sunspec.find_models(unit)
    except sunspec.NotSunSpecError:
        return await _guess(unit)
    name, serial = await sunspec.nameplate(unit, found)
    role = next((role for role, models in _ROLES.items() if found.models.keys() & models), None)
    remarks = [name or "unnamed", f"SunSpec models {', '.join(map(str, found.models))} at {found.base}"]
    if role == "inverter":
        unit.model = await sunspec.describe(unit, found, role)
        ratings = await unit.read(unit.plan(unit.model.ratings))
        rated_kw = ratings.get("rated_kw") or ratings.get("nameplate_kw")
        remarks += [f"{rated_kw:g} kW" if rated_kw else "no rating, so add rated_kw"]
        remarks += ["it has no register for a limit"] * (not unit.model.limit)
    return Found(role, SUNSPEC, "; ".join(remarks), serial.strip("0"))


async def _guess(unit: ModbusUnit) -> Found:
    for name, model in shipped_models().items():
        unit.model = model
        with contextlib.suppress(RefusedError):
            readings = await unit.read(unit.plan(model.signals | model.ratings))
            if (
                None not in readings.values()
                and 0 < (readings.get("rated_kw") or readings.get("active_power") or 0) < 1e6
            ):
                rating = f"{readings['rated_kw']:g} kW" if "rated_kw" in readings else "add rated_kw"
                return Found("inverter", name, f"a guess: it has the registers of a {model.title}; {rating}")
    return Found(None, None, "it answers, but is not known; describe it with [device.signals] or a device file")
