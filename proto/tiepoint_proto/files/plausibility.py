"""Settings that are allowed, but look like a slip of the unit. `tiepoint check` warns of these."""

import math
from collections.abc import Iterator

from tiepoint_proto.station import Plant, Station

_LOW_VOLTAGE_KV = 1
_LEAST_KW_ABOVE_LOW_VOLTAGE = 30
_USUAL_KV = (0.1, 800)
_MOST_CURRENT_A = 6300
"""The largest rating of usual switchgear."""
_MOST_RATIO = 50
"""Between two powers of one plant. A slip of the unit makes it about 1000."""


def is_implausibly_small(plant: Plant) -> bool:
    return plant.nominal_voltage_kv > _LOW_VOLTAGE_KV and plant.max_power_kw < _LEAST_KW_ABOVE_LOW_VOLTAGE


def implausibilities(station: Station) -> Iterator[str]:
    plant = station.plant
    kw, kv = plant.max_power_kw, plant.nominal_voltage_kv
    if not _USUAL_KV[0] <= kv <= _USUAL_KV[1]:
        yield f"plant.nominal_voltage_kv is {kv:g} kV, which no grid has; check its unit"
    elif is_implausibly_small(plant):
        yield f"plant.max_power_kw is {kw:g} kW, which is very little at plant.nominal_voltage_kv = {kv:g}; check both"
    elif (current_a := kw / (math.sqrt(3) * kv)) > _MOST_CURRENT_A:
        yield f"plant.max_power_kw is {kw:.0f} kW: {current_a:.0f} A at plant.nominal_voltage_kv = {kv:g}; check both"
    if kv in (230, 400, 690) and kw < 5000:
        yield f"plant.nominal_voltage_kv is {kv:g} kV; for {kv:g} V, write {kv / 1000:g}"
    if plant.nominal_frequency_hz not in (50, 60):
        yield f"plant.nominal_frequency_hz is {plant.nominal_frequency_hz:g}; grids have 50 or 60"
    totals = {"plant.pv_peak_kw": plant.pv_peak_kw, "plant.sources": sum(plant.sources.values())}
    if all(device.rated_kw for device in station.devices if device.produces):
        totals["the units' rated_kw"] = sum(device.rated_kw or 0 for device in station.devices if device.produces)
    for what, total_kw in totals.items():
        if total_kw and not 1 / _MOST_RATIO <= total_kw / kw <= _MOST_RATIO:
            yield f"{what} gives {total_kw:g} kW, and plant.max_power_kw is {kw:g}; check their units"
