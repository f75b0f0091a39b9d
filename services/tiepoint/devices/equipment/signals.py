"""From a device's raw readings to signals in the one convention, leaving out what cannot be true. Pure."""

import math
from collections.abc import Callable, Mapping

from tiepoint_proto.device_model import EXPORT_ENERGY, IMPORT_ENERGY, DeviceModel
from tiepoint_proto.station import Device, Plant, Station
from tiepoint_proto.vocabulary import CONTACTS, METERED, REFERENCE, WEATHER, Signal

_LINE_VOLTAGES = {Signal.VOLTAGE_12: (1, 2), Signal.VOLTAGE_23: (2, 3), Signal.VOLTAGE_31: (3, 1)}
_CURRENTS = (Signal.CURRENT_1, Signal.CURRENT_2, Signal.CURRENT_3)
_POWERS = (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER)
_OF_ANY_DEVICE = (*WEATHER, Signal.STATE_OF_CHARGE)
_OF_A_METER = (*METERED, *_OF_ANY_DEVICE)
# As multiples of the nominal value. A dead line reads 0, and a fault current is large.
_PLAUSIBLE = {
    **dict.fromkeys(_POWERS, (-5.0, 5.0)),
    **dict.fromkeys(_CURRENTS, (0.0, 50.0)),
    **dict.fromkeys(_LINE_VOLTAGES, (0.0, 2.0)),
    Signal.FREQUENCY: (0.8, 1.2),
}
_PLAUSIBLE_AS_READ = {
    Signal.IRRADIANCE: (-20.0, 2000.0),
    **dict.fromkeys((Signal.AMBIENT_TEMPERATURE, Signal.MODULE_TEMPERATURE), (-70.0, 120.0)),
    Signal.WIND_SPEED: (0.0, 120.0),
    Signal.WIND_DIRECTION: (0.0, 360.0),
    Signal.AIR_PRESSURE: (500.0, 1200.0),
    Signal.STATE_OF_CHARGE: (0.0, 100.0),
}
METERED_POWER_FACTOR = "metered_power_factor"
_MOST_KWH = 4.5e9
"""The record packs numbers up to this, with up to six decimals."""
_PERFORMANCE, _PER_KELVIN = 0.9, -0.004
"""Usual figures for crystalline modules: what reaches the meter at 25 °C, and how that changes as they warm."""


def signals_of(
    device: Device, readings: Mapping[str, float | None], station: Station, complain: Callable[[str], None]
) -> dict[Signal, float]:
    signals = {signal: float(bool(value)) for signal in CONTACTS if (value := readings.get(signal)) is not None}
    for signal in _OF_A_METER if device.role == "meter" else _OF_ANY_DEVICE:
        if signal not in readings and signal not in _LINE_VOLTAGES:
            continue
        value = metered(signal, readings, device)
        if value is None or (not value and signal is Signal.FREQUENCY):
            continue
        low, high = _PLAUSIBLE_AS_READ.get(signal) or _plausible(signal, device, station)
        if low <= value <= high:
            signals[signal] = round(value, 4) + 0.0
        else:
            complain(f"{signal} is implausible, and is told invalid; check the register, its scale and word order")
    return signals


def of_the_minute(
    device: Device,
    model: DeviceModel,
    readings: Mapping[str, float | None],
    q_kvar: float | None,
    complain: Callable[[str], None],
) -> dict[str, float]:
    """A meter's counters in kWh, and its power factor with the sign of Q, as makers differ on theirs."""
    found = {}
    is_reversed = model.positive not in (None, device.positive)
    for name, opposite in (IMPORT_ENERGY, EXPORT_ENERGY), (EXPORT_ENERGY, IMPORT_ENERGY):
        if (count := readings.get(opposite if is_reversed else name)) is None:
            continue
        kwh = count * device.current_ratio * device.voltage_ratio
        if 0 <= kwh < _MOST_KWH:
            found[name] = round(kwh, 3) + 0.0
        else:
            complain(f"{name} is implausible, and is not recorded; check the register, its scale and word order")
    if (factor := readings.get(Signal.POWER_FACTOR)) is not None and abs(factor) <= 1:
        found[METERED_POWER_FACTOR] = round(math.copysign(factor, q_kvar or 1), 4) + 0.0
    return found


def pv_kw(signals: Mapping[Signal, float], plant: Plant) -> float | None:
    """What the modules could give."""
    if not plant.pv_peak_kw or Signal.IRRADIANCE not in signals:
        return None
    warmth = 1 + _PER_KELVIN * (signals.get(Signal.MODULE_TEMPERATURE, 25) - 25)
    return max(0.0, plant.pv_peak_kw * _PERFORMANCE * warmth * signals[Signal.IRRADIANCE] / 1000)


def _plausible(signal: Signal, device: Device, station: Station) -> tuple[float, float]:
    is_the_reference = device.part == REFERENCE and signal in _LINE_VOLTAGES
    nominal = station.reference_voltage_kv if is_the_reference else station.plant.nominal(signal)
    low, high = _PLAUSIBLE[signal]
    return low * nominal, high * nominal


def metered(signal: Signal, readings: Mapping[str, float | None], device: Device) -> float | None:
    """On the primary side of its transformers, whether or not it is plausible."""
    value = _as_it_reads(signal, readings, device)
    if value is None or not (device.current_transformer or device.voltage_transformer):
        return value
    if signal in _POWERS or signal in _CURRENTS:
        value *= device.current_ratio
    if signal in _POWERS or signal in _LINE_VOLTAGES:
        value *= device.voltage_ratio
    return value


def _as_it_reads(signal: Signal, readings: Mapping[str, float | None], device: Device) -> float | None:
    value = readings.get(signal)
    if value is None and signal in _LINE_VOLTAGES:
        one, other = (readings.get(f"phase_voltage_{phase}") for phase in _LINE_VOLTAGES[signal])
        return None if one is None or other is None else math.sqrt(one**2 + other**2 + one * other)
    if value is not None and signal in _POWERS:
        return value if device.positive == "export" else -value
    return abs(value) if value is not None and signal in _CURRENTS else value
