"""Keeps one device read: finds its model, polls it when asked, and says once what is wrong with it."""

import asyncio
import contextlib
from collections.abc import Callable

from tiepoint.devices.drivers import sunspec
from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint.devices.drivers.registers import Block, join_the_parts, with_their_parts
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Readings, Unit
from tiepoint.devices.equipment.recipes import registers_of
from tiepoint.devices.equipment.watchdog import Watchdog
from tiepoint.runtime import clock, observe
from tiepoint.runtime.flag import Flag
from tiepoint_proto.device_model import READ_EACH_MINUTE, WATCHDOG, Register
from tiepoint_proto.events import Moment
from tiepoint_proto.station import Device, Station
from tiepoint_proto.vocabulary import Output

_FAILURES_BEFORE_UNREACHABLE = 2
_RETRY_S = (0, 0, 1, 2, 5)
_NOT_POLLED = frozenset({*READ_EACH_MINUTE, WATCHDOG})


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
        """With what its model's `setup` registers held. Both are read once after each connection."""
        self.of_the_minute: Readings = {}
        """A meter's counters and power factor, from when they are read until they are taken for a sample."""
        self.read_at: Moment | None = None
        self.problem: str | None = None
        self.idle = Flag()
        """Set once the poll that was asked for is over, well or not."""
        self._blocks: list[Block] | None = None
        self._with_parts: dict[str, Register] = {}
        self._minute_blocks: list[Block] = []
        self._minute: int | None = None
        self._watchdog = Watchdog(self.unit)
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
        if (register := self.wiring.get(WATCHDOG)) is None:
            await self._serve()
            return
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watchdog.keep_writing(register, self.complain))
            await self._serve()

    async def _serve(self) -> None:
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
        for name, register in self._with_parts.items():
            join_the_parts(name, register, readings)
        self.readings, self.read_at, self.problem, self._failures = readings, clock.now(), None, 0
        self.idle.set()
        if self._minute_blocks and self.read_at.at.minute != self._minute:
            self._minute = self.read_at.at.minute
            await self.read_the_minute()

    @property
    def wiring(self) -> dict[str, Register]:
        return self.unit.model.signals | self.device.signals

    def polled_registers(self) -> dict[str, Register]:
        # On a module that has no inputs, its outputs are read, or else its name: that is how a failure shows.
        wanted = {name: register for name, register in self.wiring.items() if name not in _NOT_POLLED}
        inputs = {name: register for name, register in wanted.items() if name not in tuple(Output)}
        identity = self.unit.model.identity
        if identity and not wanted:
            return {"identity.0": Register(holding=identity.holding, input=identity.input)}
        return inputs or wanted

    async def read_the_minute(self) -> None:
        """After the poll is over, so that no control waits for it."""
        wanted = {name: register for name, register in self.wiring.items() if name in READ_EACH_MINUTE}
        try:
            readings = await self.unit.read(self._minute_blocks)
        except DeviceError:
            readings = dict.fromkeys(wanted)
        for name, register in wanted.items():
            join_the_parts(name, register, readings)
        self.of_the_minute = readings

    async def _meet(self) -> None:
        unit, found = self.unit, None
        async with contextlib.AsyncExitStack() as stack:
            if self._model is None:
                assert isinstance(unit, ModbusUnit)
                await stack.enter_async_context(unit.reading_ahead())
                role = "battery" if self.device.is_battery else self.device.role
                found = await sunspec.find_models(unit)
                unit.model = await sunspec.describe(unit, found, role)
            await unit.ask_for_its_word_order()
            await self._read_the_ratings()
        if found and isinstance(unit, ModbusUnit):
            await sunspec.require_it_was_whole(unit, found)  # Not from what was read ahead.
        polled = self.polled_registers()
        each_minute = {name: register for name, register in self.wiring.items() if name in READ_EACH_MINUTE}
        self._with_parts = {name: register for name, register in polled.items() if register.parts}
        self._minute_blocks = unit.plan(with_their_parts(each_minute))
        self._blocks = unit.plan(with_their_parts(polled))

    async def _read_the_ratings(self) -> None:
        """A device that refuses them is of use all the same, if the station file has its rating."""
        model = self.unit.model
        try:
            self.ratings = await self.unit.read(self.unit.plan(model.ratings | registers_of(model, ["setup"])))
        except RefusedError:
            if not self.device.rated_kw and self.device.role != "meter":
                raise
            self.ratings = {}

    def _failed(self, error: DeviceError) -> None:
        observe.measure("poll.errors", 1, station=self._station, device=self.device.id)
        self._failures += 1
        self._retry_at = clock.monotonic() + _RETRY_S[min(self._failures, len(_RETRY_S) - 1)]
        if self._failures >= _FAILURES_BEFORE_UNREACHABLE or self.read_at is None:
            self.problem = self.problem or f"{self.device.address} unit {self.device.unit}: {error}"
            # What comes back may have other firmware, or be another device.
            self._blocks, self.readings = None, {}
