"""Reads a station's devices as the service would understand them, to check signs and scales on site. It only reads."""

import asyncio
import contextlib
from collections.abc import Mapping

from msgspec import Struct

from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.signals import signals_of
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal

_AGREE_WITHIN = 0.1
"""Of the plant's maximum."""


class Surveyed(Struct):
    """One device's readings, or why there are none."""

    device: str
    role: str
    problem: str | None
    values: dict[str, float | None]
    """In Tiepoint's units, positive into the grid. None is invalid."""


async def survey(station: Station, devices: Mapping[str, Poller]) -> list[Surveyed]:
    async def one(poller: Poller) -> Surveyed:
        with contextlib.suppress(DeviceError):
            await poller.poll()
        device = poller.device
        values = {name: value for name, value in poller.readings.items() if "." not in name and "revert" not in name}
        understood = signals_of(device, poller.readings, station, poller.complain)
        if isinstance(poller, Inverter) and poller.read_at and not poller.problem:
            state = poller.machine.state(station.plant.max_power_kw)
            values |= {
                Signal.ACTIVE_POWER: state.p_kw,
                Signal.REACTIVE_POWER: state.q_kvar,
                "rated_kw": poller.machine.rated_kw,
            }
            values |= {"rated_kvar": state.rated_kvar} | ({} if state.cap_kw is None else {"limit_kw": state.cap_kw})
        else:
            values |= {name: None for name in values if name in tuple(Signal)}
        values |= {name: value for name, value in poller.ratings.items() if name == "capacity_kwh" and value}
        values |= {str(signal): value for signal, value in understood.items()}
        return Surveyed(device.id, device.role, poller.problem, values)

    return list(await asyncio.gather(*map(one, devices.values())))


def mismatch(station: Station, found: list[Surveyed]) -> str | None:
    """A wrong sign or scale at the meter would have the regulator hold the wrong thing."""
    read_kw = {each.device: each.values.get(Signal.ACTIVE_POWER) for each in found}
    meter_kw = next((read_kw.get(each.id) for each in station.devices if each.is_the_meter), None)
    outputs = [read_kw.get(each.id) for each in station.devices if each.produces or each.is_battery]
    if meter_kw is None or not outputs or None in outputs:
        return None
    made_kw, band_kw = sum(filter(None, outputs)), _AGREE_WITHIN * station.plant.max_power_kw
    if abs(made_kw - meter_kw) <= band_kw:
        return None
    advice = (
        "check the meter's `positive`"
        if abs(made_kw + meter_kw) <= band_kw
        else "unless that is site load, check the scales"
    )
    return f"the inverters make {made_kw:.0f} kW, but the meter shows {meter_kw:.0f} kW into the grid; {advice}"
