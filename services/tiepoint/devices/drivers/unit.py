"""One device, read and written by the names in its model, whatever protocol it speaks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.registers import Block
from tiepoint.devices.drivers.schedule import Priority
from tiepoint_proto.device_model import DeviceModel, Register, WordOrder
from tiepoint_proto.station import Device

Readings = dict[str, float | None]
Complain = Callable[[str], None]


class Unit(ABC):
    """One device, whatever it speaks. Its methods raise `DeviceError`."""

    def __init__(self, device: Device, complain: Complain) -> None:
        self.device, self._complain = device, complain
        self.model = DeviceModel()
        self.told_word_order: WordOrder | None = None
        """Where that is a setting which the device shows."""

    @property
    def word_order(self) -> WordOrder:
        return self.device.word_order or self.told_word_order or self.model.word_order

    def plan(self, wanted: Mapping[str, Register]) -> list[Block]:
        return registers.plan(wanted, self.model)

    def count_is(self, register: Register) -> float | None:
        """What one count is worth, as last read."""
        return register.scale

    @abstractmethod
    async def read(self, blocks: list[Block], priority: Priority = Priority.POLL) -> Readings: ...

    @abstractmethod
    async def write(self, register: Register, value: float, priority: Priority) -> None: ...

    async def ask_for_its_word_order(self) -> None:
        setting = self.model.high_first_if
        if setting and not self.device.word_order:
            (is_high_first,) = (await self.read(self.plan({"its word order": setting.as_register()}))).values()
            if is_high_first is None:
                raise DeviceError("it does not tell its word order; give word_order")
            self.told_word_order = "high_first" if is_high_first else "low_first"

    async def switch(self, output: Register, priority: Priority, *, on: bool) -> None:
        await self.write(output, on, priority)

    @abstractmethod
    def hang_up(self, reason: str) -> None:
        """So that nothing which is still on its way can arrive later."""
