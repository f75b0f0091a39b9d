"""Asks a SunSpec device what it has, and describes it as a `DeviceModel` like any other."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import resources
from typing import Any

from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint_proto.device_model import EXPORT_ENERGY, IMPORT_ENERGY, DeviceModel, Quantity, Register, Step

BASES = (40000, 0, 50000, 4096)
INVERTERS = (701, 103, 102, 101, 113, 112, 111)
METERS = (203, 204, 202, 201, 213, 214, 212, 211)
STORAGE = (713, 802, 124)

_MARKER = [0x5375, 0x6E53]
_COMMON = 1
_MAX_MODELS = 100
_KILO = 0.001
_TYPES = {"enum16": "uint16", "bitfield16": "uint16", "bitfield32": "uint32", "sunssf": "int16", "acc32": "uint32"}

# Each name: the models that may have it, best first; its spellings in them; the scale to Tiepoint's unit.
_Sources = dict[str, tuple[tuple[int, ...], str, float]]


def _electrical(models: tuple[int, ...]) -> _Sources:
    return {"active_power": (models, "W", _KILO), "reactive_power": (models, "VAr VAR Var", _KILO)}


_AT_METER = (*METERS, 701)
_SIGNALS: dict[str, _Sources] = {
    "inverter": {
        **_electrical(INVERTERS),
        "state": (INVERTERS, "InvSt St", 1),
        "revert_s": ((704, 123), "WMaxLimPctRvrtTms WMaxLimPct_RvrtTms", 1),
        "q_revert_s": ((704, 123), "VarSetRvrtTms VArPct_RvrtTms", 1),
        "state_of_charge": (STORAGE, "SoC ChaState", 1),
    },
    "storage": {"state_of_charge": (STORAGE, "SoC ChaState", 1)},
    "meter": {
        **_electrical(_AT_METER),
        **{f"current_{n}": (_AT_METER, f"Aph{a} AL{n}", 1) for n, a in enumerate("ABC", 1)},
        **{f"phase_voltage_{n}": (_AT_METER, f"PhVph{a} VL{n}", _KILO) for n, a in enumerate("ABC", 1)},
        **{
            f"voltage_{m}{n}": (_AT_METER, f"PPVph{ab} PhVph{ab} VL{m}L{n}", _KILO)
            for m, n, ab in ((1, 2, "AB"), (2, 3, "BC"), (3, 1, "CA"))
        },
        "frequency": (_AT_METER, "Hz", 1),
        IMPORT_ENERGY: (METERS, "TotWhImp", _KILO),
        EXPORT_ENERGY: (METERS, "TotWhExp", _KILO),
    },
}
# A percentage refers to the setting where there is one, and to the nameplate otherwise.
_RATINGS: _Sources = {
    "rated_kw": ((702, 121), "WMax", _KILO),
    "nameplate_kw": ((702, 120), "WMaxRtg WRtg", _KILO),
    "rated_kvar": ((702, 121), "VarMaxInj VArMaxQ1", _KILO),
    "nameplate_kvar": ((702, 120), "VarMaxInjRtg VArRtgQ1", _KILO),
    "capacity_kwh": ((713, 802, 120), "WHRtg", _KILO),
}
# Writes in their order. A new percentage counts on some devices only once it is enabled again.
_Recipe = dict[str, float | Quantity]
_LIMITS: dict[int, tuple[_Recipe, _Recipe]] = {
    704: ({"WMaxLimPct": "percent", "WMaxLimPctEna": 1}, {"WMaxLimPctEna": 0}),
    123: ({"WMaxLimPct": "percent", "WMaxLim_Ena": 1}, {"WMaxLim_Ena": 0}),
}
_REACTIVE: tuple[tuple[int, _Recipe, _Recipe], ...] = (
    (704, {"VarSetPct": "q_percent", "VarSetMod": 0, "VarSetEna": 1}, {"VarSetEna": 0}),
    (123, {"VArWMaxPct": "q_percent", "VArPct_Mod": 1, "VArPct_Ena": 1}, {"VArPct_Ena": 0}),
    (123, {"VArMaxPct": "q_percent_of_kvar", "VArPct_Mod": 2, "VArPct_Ena": 1}, {"VArPct_Ena": 0}),
)
_POWER: _Recipe = {"WSetPct": "percent", "WSetMod": 0, "WSetEna": 1}
_FALLBACK: _Recipe = {"WMaxLimPctRvrt": "percent", "WMaxLimPctEnaRvrt": 1, "WMaxLimPctRvrtTms": 60}


class NotSunSpecError(DeviceError):
    """The device answers, but has no SunSpec marker."""


@dataclass(frozen=True)
class Map:
    """Where a device's models are: for each, its addresses from its id to its end."""

    base: int
    chain: tuple[tuple[int, range], ...]
    ends_in_ones: bool = False
    """Its end marker has all ones for a length. Some devices end like that, and so does any that restarts meanwhile."""

    @cached_property
    def models(self) -> dict[int, range]:
        """The first of each number."""
        first: dict[int, range] = {}
        for model, span in self.chain:
            first.setdefault(model, span)
        return first

    @property
    def meters(self) -> list["Map"]:
        """Each meter alone, with the last nameplate before it. An inverter may carry several behind its own models."""
        meters, nameplate = [], list[tuple[int, range]]()
        for model, span in self.chain:
            if model == _COMMON:
                nameplate = [(model, span)]
            elif model in METERS:
                meters.append(replace(self, chain=(*nameplate, (model, span))))
        return meters

    def place(self, model: int, point: str, scale: float = 1) -> dict[str, Any] | None:
        found, span = points_of(model).get(point), self.models.get(model)
        if found is None or span is None or found["offset"] + found["size"] > len(span):
            return None
        place = {"holding": span.start + found["offset"], "type": _TYPES.get(found["type"], found["type"])}
        if isinstance(factor := found.get("sf"), str):
            place["scale_factor"] = span.start + points_of(model)[factor]["offset"]
        if found["type"] == "acc32":
            place["invalid"] = (0, 0xFFFFFFFF)  # A counter that is not implemented reads 0.
        return place | {"scale": scale}

    def registers(self, sources: _Sources) -> dict[str, Register]:
        found = {}
        for name, (models, spellings, scale) in sources.items():
            places = (self.place(model, point, scale) for model in models for point in spellings.split())
            if place := next(filter(None, places), None):
                found[name] = Register(**place)
        return found

    def steps(self, model: int, recipe: _Recipe) -> tuple[Step, ...]:
        steps = [Step(**place, value=value) for point, value in recipe.items() if (place := self.place(model, point))]
        return tuple(steps) if len(steps) == len(recipe) else ()


@cache
def points_of(model: int) -> dict[str, dict[str, Any]]:
    """pysunspec2's definition of a model's fixed points, each with its offset from the model's id."""
    definition = json.loads((resources.files("sunspec2") / "models" / "json" / f"model_{model}.json").read_bytes())
    points, offset = {}, 0
    for point in definition["group"]["points"]:
        points[point["name"]] = point | {"offset": offset}
        offset += point["size"]
    return points


async def find_models(unit: ModbusUnit) -> Map:
    bases = BASES if unit.device.sunspec_base is None else (unit.device.sunspec_base,)
    for base in bases:
        try:
            if await unit.words("holding", range(base, base + 2)) == _MARKER:
                return await _walk(unit, base)
        except RefusedError:
            continue
    raise NotSunSpecError(f"no SunSpec marker at {', '.join(map(str, bases))}; check the unit, or give sunspec_base")


async def require_it_was_whole(unit: ModbusUnit, found: Map) -> None:
    """A map that a restart has cut short lacks the controls, and the device would never be limited."""
    if found.ends_in_ones and await unit.words("holding", range(found.base, found.base + 2)) != _MARKER:
        raise DeviceError("it began to answer with all ones while its models were being read, as in a restart")


async def _walk(unit: ModbusUnit, base: int) -> Map:
    address = base + 2
    chain: list[tuple[int, range]] = []
    for _ in range(_MAX_MODELS):
        try:
            model, length = await unit.words("holding", range(address, address + 2))
        except RefusedError:
            break  # Some devices just end, without the end marker.
        if model in (0, 0xFFFF) or address + length + 4 > 65536:
            return Map(base, tuple(chain), ends_in_ones=model == length == 0xFFFF)
        chain.append((model, range(address, address + 2 + length)))
        address += 2 + length
    return Map(base, tuple(chain))


async def nameplate(unit: ModbusUnit, found: Map) -> tuple[str, str]:
    """Maker and product, and the serial number."""
    words = await unit.words("holding", found.models[1][2:66]) if 1 in found.models else []
    text = struct.pack(f">{len(words)}H", *words).decode("latin-1")
    parts = (part.partition("\0")[0] for part in (text[:32], text[32:64], text[96:]))
    maker, product, serial = ("".join(filter(str.isprintable, part)).strip() for part in parts)
    return f"{maker} {product}".strip(), serial


async def describe(unit: ModbusUnit, found: Map, role: str) -> DeviceModel:
    if role == "meter":
        found = _the_meter(found, unit.device.sunspec_meter)
    sources = _SIGNALS.get(role, _SIGNALS["inverter"])
    signals = found.registers(sources)
    if next(iter(sources)) not in signals:
        raise DeviceError(f"it is no SunSpec {role}: its models are {', '.join(map(str, found.models))}")
    common: dict[str, Any] = {"max_gap": 123, "blocks": tuple(sorted(span.start for span in found.models.values()))}
    if role in ("meter", "storage"):
        return DeviceModel(
            signals=signals, ratings=found.registers({"capacity_kwh": _RATINGS["capacity_kwh"]}), **common
        )
    # 701 numbers its states one lower than the older models.
    shift = 701 in found.models
    controls = next((model for model in _LIMITS if model in found.models), 123)
    reactive, reactive_off = await _implemented(unit, _reactive_recipes(found))
    limit, release = _LIMITS[controls]
    recipes = {"limit": (controls, limit), "release": (controls, release), "fallback": (704, _FALLBACK)}
    if role == "battery":
        recipes = {"power": (704, _POWER)}
        if not found.steps(704, _POWER):
            raise DeviceError("it has no model 704 to set its power by; give it a model file, or leave out rated_kw")
    common |= {key: found.steps(*recipe) for key, recipe in recipes.items()}
    return DeviceModel(
        signals=signals,
        ratings=found.registers(_RATINGS),
        fault_states=(7 - shift,),
        idle_states=tuple(state - shift for state in (1, 2, 8)),
        reactive=reactive,
        reactive_off=reactive_off,
        **common,
    )


def _the_meter(found: Map, number: int) -> Map:
    """Where the chain has no meter's model, the measurements of model 701 may serve."""
    meters = found.meters or [found]
    if number > len(meters):
        raise DeviceError(f"sunspec_meter is {number}, but its chain has {len(found.meters)} meters")
    return meters[number - 1]


_Pair = tuple[tuple[Step, ...], tuple[Step, ...]]


def _reactive_recipes(found: Map) -> Iterator[_Pair]:
    for model, on, off in _REACTIVE:
        if steps := found.steps(model, on):
            yield steps, found.steps(model, off)


async def _implemented(unit: ModbusUnit, recipes: Iterator[_Pair]) -> _Pair:
    """The first whose set-point register holds a value; failing that, the first that cannot be read."""
    unreadable: _Pair = (), ()
    for on, off in recipes:
        try:
            if await unit.words("holding", range(on[0].address, on[0].address + 1)) != [0x8000]:
                return on, off
        except RefusedError:
            unreadable = unreadable if unreadable[0] else (on, off)
    return unreadable
