"""Keeps one device read: finds its model, polls it when asked, and says once what is wrong with it."""

import contextlib
from collections.abc import Callable

from tiepoint.devices.drivers import sunspec
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint.devices.drivers.registers import Block
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Readings, Unit
from tiepoint.runtime import clock, observe
from tiepoint.runtime.flag import Flag
from tiepoint_proto.device_model import Register
from tiepoint_proto.events import Moment
from tiepoint_proto.station import Device, Station
from tiepoint_proto.vocabulary import Output

_FAILURES_BEFORE_UNREACHABLE = 2
_RETRY_S = (0, 0, 1, 2, 5)


class Poller:
    """A device that is only read, and the base of those that are written too."""

    def __init__(
        self, station: Station, device: Device, connect: Callable[[Complain], Unit], say: Callable[[str], None]
    ) -> None:
        self.device, self._model, self._say = device, station.model_of(device), say
        self._station = station.id
        self.unit = connect(self.complain)
        self.readings: Readings = {}
        self.ratings: Readings = {}
        self.read_at: Moment | None = None
        self.problem: str | None = None
        self.idle = Flag()
        """Set once the poll that was asked for is over, well or not."""
        self._blocks: list[Block] | None = None
        self._wake = Flag()
        self._said: set[str] = set()
        self._failures = 0
        self._retry_at = 0.0
        if self._model:
            self.unit.model = self._model

    @property
    def tried(self) -> bool:
        return self.read_at is not None or self.problem is not None

    def ask(self) -> None:
        if clock.monotonic() >= self._retry_at:
            self.idle.clear()
            self._wake.set()

    def complain(self, complaint: str) -> None:
        if complaint not in self._said:
            self._said.add(complaint)
            self._say(f"device {self.device.id}: {complaint}")

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            with contextlib.suppress(DeviceError):
                await self.poll()

    async def poll(self, priority: Priority = Priority.METER) -> None:
        try:
            if self._blocks is None:
                await self._meet()
            assert self._blocks is not None
            readings = await self.unit.read(self._blocks, priority)
        except DeviceError as error:
            self._failed(error)
            self.idle.set()
            raise
        self.readings, self.read_at, self.problem, self._failures = readings, clock.now(), None, 0
        self.idle.set()

    def polled_registers(self) -> dict[str, Register]:
        # Outputs are read too: on a module that has nothing else, that is how a failure shows.
        wanted = self.unit.model.signals | self.device.signals
        inputs = {name: register for name, register in wanted.items() if name not in tuple(Output)}
        return inputs or wanted

    async def _meet(self) -> None:
        unit, found = self.unit, None
        async with contextlib.AsyncExitStack() as stack:
            if self._model is None:
                assert isinstance(unit, ModbusUnit)
                await stack.enter_async_context(unit.reading_ahead())
                role = "battery" if self.device.is_battery else self.device.role
                found = await sunspec.find_models(unit)
                unit.model = await sunspec.describe(unit, found, role)
            self.ratings = await unit.read(unit.plan(unit.model.ratings))
        if found and isinstance(unit, ModbusUnit):
            await sunspec.require_it_was_whole(unit, found)  # Not from what was read ahead.
        self._blocks = unit.plan(self.polled_registers())

    def _failed(self, error: DeviceError) -> None:
        observe.measure("poll.errors", 1, station=self._station, device=self.device.id)
        self._failures += 1
        self._retry_at = clock.monotonic() + _RETRY_S[min(self._failures, len(_RETRY_S) - 1)]
        if self._failures >= _FAILURES_BEFORE_UNREACHABLE or self.read_at is None:
            self.problem = self.problem or f"{self.device.address} unit {self.device.unit}: {error}"
            # What comes back may have other firmware, or be another device.
            self._blocks, self.readings = None, {}
