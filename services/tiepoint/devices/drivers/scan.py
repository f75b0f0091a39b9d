"""Asks one endpoint what is behind it, and words the answer as entries for a station file. It only reads."""

import textwrap
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from tiepoint.devices.drivers import sunspec
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.makes import Fit, recognise
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import SUNSPEC, Device
from tiepoint_proto.values import Duration, Endpoint
from tiepoint_proto.vocabulary import Signal

_ROLES = {"inverter": sunspec.INVERTERS, "meter": sunspec.METERS, "storage": sunspec.STORAGE}
_SECONDARY_KV = 0.15
"""A voltage transformer gives 100 to 120 V."""
_LINE_WIDTH = 110


@dataclass(frozen=True)
class Found:
    """A device that answers at one unit id. There may be several."""

    role: str | None
    model: str | None
    remark: str
    serial: str = ""
    notes: tuple[str, ...] = ()
    sunspec_meter: int = 1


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
                devices = await _identify(ModbusUnit(line, device, lambda _: None))
            except DeviceError as error:
                if str(error).startswith("cannot connect"):
                    raise BadInputError(f"{endpoint}: {error}") from None
                continue
            first = devices[0]
            if first.serial and (twin := serials.setdefault(f"{first.remark} {first.serial}", number)) != number:
                devices = [Found(None, None, f"the same serial number as unit {twin}")]
            for found in devices:
                yield number, replace(found, serial="")
    finally:
        line.close()


def entries(endpoint: Endpoint, found: Sequence[tuple[int, Found]], pause: Duration, prefix: str = "") -> str:
    """Neighbours that are alike become one entry. What would be counted twice is commented out."""
    has_inverters = any(what.role == "inverter" for _, what in found)
    texts, has_a_meter, start = [], False, f"{prefix}-" if prefix else ""
    for units, what in _runs(found):
        span = f"{units[0]}-{units[-1]}" if units[1:] else str(units[0])
        comments, lines = [f"Unit{'s' * bool(units[1:])} {span}: {what.remark}", *what.notes], []
        if what.role:
            name = what.role if units[1:] else f"{what.role}-{span}"
            name += f"-{what.sunspec_meter}" * (what.sunspec_meter > 1)
            lines = ["[[device]]", f'id = "{start}{name}"', f'role = "{what.role}"', f'model = "{what.model}"']
            lines += [f'address = "{endpoint}"', f'units = "{span}"' if units[1:] else f"unit = {span}"]
            lines += [f"sunspec_meter = {what.sunspec_meter}"] * (what.sunspec_meter > 1)
            lines += [f'pause_after_connect = "{pause}"'] * bool(pause)
        if what.role == "meter" and has_a_meter:
            comments += ["A station has one meter without a part: the one at the connection point."]
            lines += [f'part = "{name}"']
        has_a_meter |= what.role == "meter"
        if what.role == "generator" and has_inverters:
            comments += ["It stands for the inverters behind it. Use either this entry or theirs."]
            lines = [f"# {line}" for line in lines]
        wrapped = [f"# {line}" for comment in comments for line in textwrap.wrap(comment, _LINE_WIDTH)]
        texts.append("\n".join([*wrapped, *lines]) + "\n")
    return "\n".join(texts)


def _runs(found: Sequence[tuple[int, Found]]) -> Iterable[tuple[list[int], Found]]:
    """Meters are never joined, as each needs a part of its own."""

    def run_of(place: tuple[int, tuple[int, Found]]) -> tuple[int, Found]:
        index, (unit, what) = place
        return unit if what.role == "meter" else unit - index, what

    for (_, what), run in groupby(enumerate(found), key=run_of):
        yield [unit for _, (unit, _) in run], what


async def _identify(unit: ModbusUnit) -> list[Found]:
    try:
        chain = await sunspec.find_models(unit)
    except sunspec.NotSunSpecError:
        unknown = Found(None, None, "it answers, but is not known; describe it with [device.signals] or a device file")
        return [_guessed(*fits) for fits in await recognise(unit)] or [unknown]
    devices = [await _in_the_chain(unit, chain)]
    for number, meter in enumerate(chain.meters, 1):
        if number > 1 or devices[0].role != "meter":
            devices.append(replace(await _in_the_chain(unit, meter), sunspec_meter=number))
    return devices


async def _in_the_chain(unit: ModbusUnit, found: sunspec.Map) -> Found:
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


def _guessed(fit: Fit, *alike: Fit) -> Found:
    model, readings = fit.model, fit.readings
    is_sure = model.identity and model.identity.text
    remarks = [model.title if is_sure else f"a guess: it has the registers of this model: {model.title}"]
    if model.role in ("inverter", "generator"):
        remarks += [f"{readings['rated_kw']:g} kW" if "rated_kw" in readings else "add rated_kw"]
    notes = [f"Sourcing: {model.sourcing} Not tried on hardware.", model.note]
    notes += [f"If it is a {other.model.title}, the model is {other.name}." for other in alike]
    if 0 < (readings.get(Signal.VOLTAGE_12) or 0) < _SECONDARY_KV:
        notes += [
            "It reads secondary values: add current_transformer and voltage_transformer, as [primary, secondary]."
        ]
    return Found(model.role, fit.name, "; ".join(remarks), notes=tuple(filter(None, notes)))
