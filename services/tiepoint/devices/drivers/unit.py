"""One device, read and written by the names in its model, whatever protocol it speaks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.registers import Block
from tiepoint.devices.drivers.schedule import Priority
from tiepoint_proto.device_model import DeviceModel, Register
from tiepoint_proto.station import Device

Readings = dict[str, float | None]
Complain = Callable[[str], None]


class Unit(ABC):
    """One device, whatever it speaks. Its methods raise `DeviceError`."""

    def __init__(self, device: Device, complain: Complain) -> None:
        self.device, self._complain = device, complain
        self.model = DeviceModel()

    def plan(self, wanted: Mapping[str, Register]) -> list[Block]:
        return registers.plan(wanted, self.model)

    def count_is(self, register: Register) -> float | None:
        """What one count is worth, as last read."""
        return register.scale

    @abstractmethod
    async def read(self, blocks: list[Block], priority: Priority = Priority.POLL) -> Readings: ...

    @abstractmethod
    async def write(self, register: Register, value: float, priority: Priority) -> None: ...

    @abstractmethod
    def hang_up(self, reason: str) -> None:
        """So that nothing which is still on its way can arrive later."""
