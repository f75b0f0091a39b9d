"""Shows a device that its controller is alive, by a value that is another with each write."""

import asyncio
import contextlib

from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Unit
from tiepoint.runtime import clock
from tiepoint_proto.device_model import Register

_HIGHEST = 30000
"""It fits every type of register."""
_EVERY_S = 5.0


class Watchdog:
    """One device's count. It starts from the time of day, so that a restart does not begin with the same value."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._count = int(clock.now().at.timestamp()) % _HIGHEST

    async def write(self, register: Register, priority: Priority) -> None:
        """A register counts, and a coil or a bit changes over."""
        self._count = self._count % _HIGHEST + 1
        if register.table == "coil" or register.mask:
            await self._unit.switch(register, priority, on=bool(self._count % 2))
        else:
            await self._unit.write(register, self._count, priority)

    async def keep_writing(self, register: Register, complain: Complain) -> None:
        """A device that is silent is reported by its poll."""
        while True:
            with contextlib.suppress(DeviceError):
                try:
                    await self.write(register, Priority.WRITE)
                except RefusedError as refusal:
                    complain(f"its watchdog cannot be written: {refusal}")
            await asyncio.sleep(min(self._unit.model.keep_alive or _EVERY_S, _EVERY_S))
