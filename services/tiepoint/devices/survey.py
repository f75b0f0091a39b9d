"""Reads a station's devices as the service would understand them, to check signs and scales on site. It only reads."""

import asyncio
import contextlib
from collections.abc import Mapping

from msgspec import Struct

from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.signals import METERED_POWER_FACTOR, of_the_minute, signals_of
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal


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
            poller.of_the_minute = {}
            await poller.poll()
            if not poller.of_the_minute:
                await poller.read_the_minute()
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
        values |= {name: kv * device.voltage_ratio for name, kv in values.items() if kv and "phase_voltage" in name}
        values |= _of_the_minute(poller, understood.get(Signal.REACTIVE_POWER))
        values |= {str(signal): value for signal, value in understood.items()}
        return Surveyed(device.id, device.role, poller.problem, values)

    return list(await asyncio.gather(*map(one, devices.values())))


def _of_the_minute(meter: Poller, q_kvar: float | None) -> dict[str, float | None]:
    found = of_the_minute(meter.device, meter.unit.model, meter.of_the_minute, q_kvar, meter.complain)
    if METERED_POWER_FACTOR in found:
        found[Signal.POWER_FACTOR.value] = found.pop(METERED_POWER_FACTOR)
    return {**dict.fromkeys(meter.of_the_minute), **found}
