"""The make and serial number of each of a station's devices, for the protocol."""

import asyncio
import contextlib
from collections import Counter
from typing import NamedTuple

from tiepoint.devices.drivers import sunspec
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint_proto.station import SUNSPEC, Device, Station
from tiepoint_proto.values import Endpoint

_WITHIN_S = 60


class Nameplate(NamedTuple):
    """What is known of one device. What is empty is for the engineer to fill in."""

    device: Device
    make: str
    serial_number: str
    is_read: bool = False
    """Whether the device told the serial number itself."""


def from_the_file(station: Station) -> list[Nameplate]:
    """An entry for several `units` gives them all one `serial_number`, which then is nobody's."""
    uses = Counter(device.serial_number for device in station.devices)
    return [
        Nameplate(
            device,
            model.title if (model := station.model_of(device)) else "",
            device.serial_number if device.serial_number and uses[device.serial_number] == 1 else "",
        )
        for device in station.devices
    ]


async def read_nameplates(station: Station) -> list[Nameplate]:
    """SunSpec's common block goes before the file. A serial line is not asked, as the running station is its master."""
    plates = {plate.device.id: plate for plate in from_the_file(station)}
    asked = [device for device in station.devices if device.model == SUNSPEC and device.address.scheme == "tcp"]

    async def ask_at(endpoint: Endpoint) -> None:
        with contextlib.closing(Line(endpoint, expects_silence=True)) as line:
            for device in (each for each in asked if each.address == endpoint):
                with contextlib.suppress(DeviceError):
                    unit = ModbusUnit(line, device, lambda _: None)
                    make, serial = await sunspec.nameplate(unit, await sunspec.find_models(unit))
                    plates[device.id] = Nameplate(device, make, serial or plates[device.id].serial_number, bool(serial))

    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_WITHIN_S):
            await asyncio.gather(*map(ask_at, {device.address for device in asked}))
    return list(plates.values())
