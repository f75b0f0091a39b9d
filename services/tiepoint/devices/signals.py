"""From a device's raw readings to signals in the one convention, leaving out what cannot be true. Pure."""

import math
from collections.abc import Callable, Mapping

from tiepoint_proto.station import Device, Plant
from tiepoint_proto.vocabulary import CONTACTS, METERED, Signal

_LINE_VOLTAGES = {Signal.VOLTAGE_12: (1, 2), Signal.VOLTAGE_23: (2, 3), Signal.VOLTAGE_31: (3, 1)}
_CURRENTS = (Signal.CURRENT_1, Signal.CURRENT_2, Signal.CURRENT_3)
# As multiples of the nominal value. A dead line reads 0, and a fault current is large.
_PLAUSIBLE = {
    **dict.fromkeys((Signal.ACTIVE_POWER, Signal.REACTIVE_POWER), (-5.0, 5.0)),
    **dict.fromkeys(_CURRENTS, (0.0, 50.0)),
    **dict.fromkeys(_LINE_VOLTAGES, (0.0, 2.0)),
    Signal.FREQUENCY: (0.8, 1.2),
}


def signals_of(
    device: Device, readings: Mapping[str, float | None], plant: Plant, complain: Callable[[str], None]
) -> dict[Signal, float]:
    signals = {signal: float(bool(value)) for signal in CONTACTS if (value := readings.get(signal)) is not None}
    if device.role != "meter":
        return signals
    for signal in METERED:
        value = _metered(signal, readings, device)
        low, high = _PLAUSIBLE[signal]
        if value is None or (signal is Signal.FREQUENCY and not value):
            continue
        if low <= value / plant.nominal(signal) <= high:
            signals[signal] = round(value, 4) + 0.0
        else:
            complain(f"{signal} is implausible, and is told invalid; check the register, its scale and word order")
    return signals


def _metered(signal: Signal, readings: Mapping[str, float | None], device: Device) -> float | None:
    value = readings.get(signal)
    if value is None and signal in _LINE_VOLTAGES:
        one, other = (readings.get(f"phase_voltage_{phase}") for phase in _LINE_VOLTAGES[signal])
        return None if one is None or other is None else math.sqrt(one**2 + other**2 + one * other)
    if value is not None and signal in (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER):
        return value if device.positive == "export" else -value
    return abs(value) if value is not None and signal in _CURRENTS else value
