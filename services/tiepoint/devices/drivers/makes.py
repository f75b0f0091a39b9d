"""Tells which shipped model a Modbus unit has. It only reads.

Theory of operation
-------------------
Few devices say what they are, and many answer any address with zeros, or with what they keep there of their own. So a
model *fits* only if three things hold: its identity, if it has one, is there; the device has every register that the
model polls; and what those hold makes sense for the role. For a meter that is a mains frequency, and line voltages
that are √3 times the phase voltages. For an inverter it is a rating, a known state, and an output within the rating.
Zeros alone never make sense.

Several models may fit, as a family shares most of its map. The one with the most telling identity wins, and then the
one of whose registers the most hold a value. If that leaves several, all are named.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint.devices.drivers.unit import Readings
from tiepoint_proto.device_model import READ_EACH_MINUTE, DeviceModel, Identity
from tiepoint_proto.files.device_file import shipped_models
from tiepoint_proto.vocabulary import LINE_VOLTAGES, WEATHER, Signal

_MAINS_HZ, _LINE_KV, _RATED_KW = (45, 65), (0.05, 500), (0.1, 1e6)
_BRIGHTEST_W_M2, _WARMEST_C = 2000, 120


class Fit(NamedTuple):
    """A model that fits, and what it read."""

    name: str
    model: DeviceModel
    readings: Readings

    @property
    def rank(self) -> tuple[int, int]:
        identity = self.model.identity
        return 1 + len(identity.text) if identity else 0, sum(value is not None for value in self.readings.values())


async def recognise(unit: ModbusUnit) -> list[list[Fit]]:
    """The models that fit best, the plainest first. A logger may be a meter too, and then has two such lists."""
    fits = []
    for name, model in shipped_models().items():
        try:
            readings = await _read_as(unit, model)
        except DeviceError:
            continue
        if readings is not None and _MAKES_SENSE[model.role](model, readings):
            fits.append(Fit(name, model, readings))
    meters = [fit for fit in fits if fit.model.role == "meter"]
    weather = [fit for fit in fits if fit.model.role == "weather"]
    others = [fit for fit in fits if fit not in meters + weather]
    # Almost any five numbers pass for the weather, so that comes last.
    kinds = [others, meters] if others or meters else [weather]
    return [_best(kind) for kind in kinds if kind]


def _best(fits: list[Fit]) -> list[Fit]:
    best = max(fit.rank for fit in fits)
    return sorted((fit for fit in fits if fit.rank == best), key=lambda fit: bool(fit.model.extends))


async def _read_as(unit: ModbusUnit, model: DeviceModel) -> Readings | None:
    """None if the device is not of this make. Most models are ruled out by one request."""
    unit.model, unit.told_word_order = model, None
    if model.identity and not await _has(unit, model.identity):
        return None
    polled = {name: register for name, register in model.signals.items() if name not in READ_EACH_MINUTE}
    for register in list(polled.values())[:1]:
        await unit.words(register.table, register.span)
    await unit.ask_for_its_word_order()
    readings = await unit.read(unit.plan(model.signals | model.ratings))
    return None if unit.refused & polled.keys() else readings


async def _has(unit: ModbusUnit, identity: Identity) -> bool:
    words = await unit.words(identity.table, identity.span)
    if identity.text:
        return identity.text in registers.text_of(words)
    return registers.decode(identity, words, identity.address, unit.word_order) is not None


def _is_within(value: float | None, bounds: tuple[float, float]) -> bool:
    return value is not None and bounds[0] <= value <= bounds[1]


def _is_a_meter(model: DeviceModel, readings: Readings) -> bool:
    if readings[Signal.ACTIVE_POWER] is None:
        return False
    if Signal.FREQUENCY in readings and not _is_within(readings[Signal.FREQUENCY], _MAINS_HZ):
        return False
    if Signal.VOLTAGE_12 not in readings:
        return model.identity is not None and any(readings.values())
    line_kv, phase_kv = readings[Signal.VOLTAGE_12] or 0, readings["phase_voltage_1"]
    # With three wires there is no phase voltage.
    is_in_step = not phase_kv or math.isclose(line_kv, math.sqrt(3) * phase_kv, rel_tol=0.2)
    return is_in_step and all(_is_within(readings[name], _LINE_KV) for name in LINE_VOLTAGES)


def _is_a_producer(model: DeviceModel, readings: Readings) -> bool:
    p_kw, state = readings[Signal.ACTIVE_POWER], readings.get("state")
    if "state" in readings and state not in (*model.running_states, *model.idle_states, *model.fault_states):
        return False
    if "rated_kw" not in readings:
        return _is_within(p_kw, (0, _RATED_KW[1]))
    rated_kw = readings["rated_kw"] or 0
    is_asleep = p_kw is None and state is not None
    return _is_within(rated_kw, _RATED_KW) and (is_asleep or _is_within(p_kw, (-rated_kw, 1.5 * rated_kw)))


def _is_a_weather_station(_: DeviceModel, readings: Readings) -> bool:
    """A sensor that is not fitted may read anything, so the irradiance and one temperature decide."""
    temperatures = [readings.get(name) for name in WEATHER if name.endswith("temperature")]
    is_mild = any(each and abs(each) <= _WARMEST_C for each in temperatures)
    return is_mild and _is_within(readings[Signal.IRRADIANCE], (0, _BRIGHTEST_W_M2))


_MAKES_SENSE: dict[str | None, Callable[[DeviceModel, Readings], bool]] = {
    "meter": _is_a_meter,
    "inverter": _is_a_producer,
    "generator": _is_a_producer,
    "weather": _is_a_weather_station,
    "io": lambda model, _: model.identity is not None,
}
