"""The task that does one inverter's or battery's I/O. Its `InverterMachine` decides what is written."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable

from tiepoint.devices.drivers.errors import DeviceError, RefusedError
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Unit
from tiepoint.devices.equipment import recipes
from tiepoint.devices.equipment.battery_machine import BatteryMachine
from tiepoint.devices.equipment.inverter_machine import Control, InverterMachine, Status, Write
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.process_image import SetPoint
from tiepoint.runtime import clock
from tiepoint_proto.device_model import WATCHDOG, Register, Step
from tiepoint_proto.station import Device, Station

_LEAST_WAIT_FOR_A_POLL_S = 3.0
_CONTROLS = tuple(Control)
_DEEPER_PERCENT = 1.0
"""By how much a cut must be deeper than one that is still waiting for the line, to take its place."""


class _OvertakenError(Exception):
    """A cut has taken this write's place."""


class Inverter(Poller):
    """Polls when asked, and after each poll or new set-point writes what is due."""

    def __init__(
        self, station: Station, device: Device, connect: Callable[[Complain], Unit], say: Callable[[str], None]
    ) -> None:
        super().__init__(station, device, connect, say)
        kind = BatteryMachine if device.is_battery else InverterMachine
        self.machine = kind(device, station.plant.max_power_kw, self.unit.count_is, self.complain)
        self.applied = asyncio.Event()
        """Set once the set-point has been written, found there already, or has failed."""
        self.applied_at = clock.now()
        self.store_the_record: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        """Awaited before each write that a restart must recognise."""
        self._wanted: SetPoint | None = None
        self._under_way: asyncio.Future[None] | None = None
        self._polling: asyncio.Task[None] | None = None
        self._yields_below = math.inf
        """A cut to less than this percentage interrupts the requests that are under way."""
        self._was_overtaken = False
        self._settings_to_make: list[Step] = []

    def want(self, set_point: SetPoint) -> None:
        if set_point == self._wanted:
            return
        self._wanted = set_point
        self.applied.clear()
        if self._under_way and self._is_urgent and (self.machine.percent(set_point) or 0) < self._yields_below:
            self._under_way.cancel()
        self._wake.set()

    async def _serve(self) -> None:
        try:
            await self._poll_and_write()
        finally:
            if self._polling:
                self._polling.cancel()

    async def _poll_and_write(self) -> None:
        tried: SetPoint | None = None
        while True:
            await self._wake.wait()
            self._wake.clear()
            # A cut goes out at once. Anything else waits for a fresh reading, lest it raise a limit just set by others.
            if not self._is_urgent or self._wanted is tried:
                is_awaited = self._wanted and not self.applied.is_set()
                await self._wait_for_a_poll(Priority.WRITE if is_awaited else Priority.POLL)
            elif not self.idle.is_set():
                self._wake.set()
            if (wanted := self._wanted) is None:
                continue
            tried = wanted
            try:
                if not self._failures or self._is_urgent:
                    await self._write_what_is_due(wanted)
            except _OvertakenError:
                continue
            if wanted == self._wanted and not self.applied.is_set():
                self.applied_at = clock.now()
                self.applied.set()

    async def _wait_for_a_poll(self, priority: Priority) -> None:
        """On a crowded line a poll can take longer than the device keeps its limit, which is then renewed meanwhile."""
        while True:
            left_s = self.machine.last_renewal_at - clock.monotonic()
            try:
                async with asyncio.timeout(max(left_s, _LEAST_WAIT_FOR_A_POLL_S) if left_s < math.inf else None):
                    await self._unless_cut_below(math.inf, self._a_poll(priority))
                    return
            except TimeoutError:
                if self.machine.last_renewal_at <= clock.monotonic():
                    with contextlib.suppress(DeviceError, _OvertakenError):
                        await self._write(self.machine.renewal())
                if self._is_urgent or (self._polling and self._polling.done()):
                    return

    def _a_poll(self, priority: Priority) -> asyncio.Future[None]:
        """It goes on behind a cut that overtakes it: its answer may be the only one to show an outside limit."""
        if self._polling is None or self._polling.done():
            self._polling = asyncio.create_task(self._try_to_poll(priority))
        return asyncio.shield(self._polling)

    async def _try_to_poll(self, priority: Priority) -> None:
        with contextlib.suppress(DeviceError):
            await self.poll(priority)

    async def poll(self, priority: Priority = Priority.POLL) -> None:
        try:
            await super().poll(priority)
        except DeviceError:
            if self.problem:
                self.machine.lost()
            raise
        assert self.read_at
        self.machine.read(self.unit.model, self.ratings, self.readings, self.read_at.mono)
        if self.machine.status is Status.UNREACHABLE:
            self._blocks = None  # Its rating is asked for again.

    def polled_registers(self) -> dict[str, Register]:
        model = self.unit.model
        read_back = [Control.LIMIT, Control.REACTIVE, Control.POWER] if model.reads_back else []
        if self.device.fallback_percent is not None:
            read_back.append(Control.FALLBACK)
        return super().polled_registers() | recipes.registers_of(model, read_back)

    async def _meet(self) -> None:
        """A setting that cannot be read is left alone: written blindly at each connection, it would wear the flash."""
        await super()._meet()
        self._settings_to_make = []
        for number, step in enumerate(self.unit.model.setup):
            if (found := self.ratings.get(f"setup.{number}")) is None:
                self.complain(f"{step.place} cannot be read; see to it that it is set to {step.value:g}")
            elif found != step.value:
                self._settings_to_make.append(step)
                self.complain(f"{step.place} is {found:g}, and must be {step.value:g} for it to take a set-point")

    async def _make_the_settings(self) -> None:
        """Before the first set-point, so that a device which is never limited keeps its own."""
        while self._settings_to_make:
            step = self._settings_to_make[0]
            try:
                await self.unit.write(step, float(step.value), Priority.CUT)
            except RefusedError as refusal:
                self.complain(f"{step.place} cannot be set, so its set-points may do nothing: {refusal}")
            self._settings_to_make = [each for each in self._settings_to_make if each is not step]

    @property
    def _is_urgent(self) -> bool:
        return self._wanted is not None and self.machine.is_urgent(self._wanted)

    async def _write_what_is_due(self, wanted: SetPoint) -> None:
        machine = self.machine
        for control in _CONTROLS:
            while write := machine.due(control, self._wanted or wanted, clock.monotonic()):
                try:
                    await self._write(write)
                    break
                except DeviceError as error:
                    if not machine.failed(write, error, clock.monotonic()):
                        return
        machine.all_written()

    async def _write(self, write: Write) -> None:
        """A cut overtakes it, but never twice in a row: a run of cuts must not keep it at the back of the line."""

        async def requests() -> None:
            await self._make_the_settings()
            for step, value in write.requests:
                if step.value == WATCHDOG:
                    await self._watchdog.write(step, write.priority)
                else:
                    await self.unit.write(step, value, write.priority)

        record = self.machine.record
        self.machine.before(write, clock.monotonic())
        if self.machine.record != record:
            await self.store_the_record()
        if self._was_overtaken or self.device.is_battery:
            yields_below = -math.inf
        elif write.priority is Priority.CUT:
            yields_below = (write.amount or 0) - _DEEPER_PERCENT
        else:
            yields_below = math.inf
        self._was_overtaken = False
        if not await self._unless_cut_below(yields_below, asyncio.create_task(requests())):
            self._was_overtaken = True
            self.machine.interrupted()
            raise _OvertakenError
        self.machine.done(write, clock.monotonic())

    async def _unless_cut_below(self, percent: float, requests: asyncio.Future[None]) -> bool:
        """Whether they came to their end."""
        self._yields_below, self._under_way = percent, requests
        try:
            await requests
        except asyncio.CancelledError:
            this_task = asyncio.current_task()
            if this_task and this_task.cancelling():
                raise
            return False
        finally:
            self._under_way = None
        return True
