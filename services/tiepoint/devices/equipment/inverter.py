"""Keeps one inverter at its set-point: writes on a change, checks by reading back, and renews in time."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from msgspec.structs import replace

from tiepoint.devices.control.regulator import SetPoint
from tiepoint.devices.drivers.line import DeviceError, Priority
from tiepoint.devices.drivers.unit import Complain, Unit
from tiepoint.devices.equipment import limit_register as custody
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.process_image import InverterState
from tiepoint.runtime.clock import now
from tiepoint_proto.device_model import Register, Step
from tiepoint_proto.events import Custody
from tiepoint_proto.station import Device, Station

_DAY_S = 86400
_BLIND_RENEWAL_S = 60.0
"""How often a set-point that does not read back is written again, in case the device has restarted."""
_REWRITE_EVERY_S = 2.0
_DOUBT_EVERY_S = 10.0
_PLAUSIBLE_RATING = 5
"""A rating above this many times the plant's maximum is a wrong reading."""
_PLAUSIBLE = 1.5
"""An output above this many times the rating is a wrong reading."""
_DEEPER_PERCENT = 1.0
"""By how much a cut must be deeper than one that is still waiting for the line, to take its place."""


class _OvertakenError(Exception):
    """A cut has taken this write's place."""


class Inverter(Poller):
    def __init__(
        self, station: Station, device: Device, connect: Callable[[Complain], Unit], say: Callable[[str], None]
    ) -> None:
        super().__init__(station, device, connect, say)
        self.custody = Custody()
        self.write_problem: str | None = None
        self.applied = asyncio.Event()
        """Set once the set-point has been written, found there already, or has failed."""
        self.applied_at = now()
        self.record_custody: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        """Awaited before each write that a restart must recognise."""
        self._largest_kw = _PLAUSIBLE_RATING * station.plant.max_power_kw
        self._starting, self._doubted = True, False
        self._wanted: SetPoint | None = None
        self._rated_kw = device.rated_kw
        self._under_way: asyncio.Task[None] | None = None
        self._yields_below = math.inf
        """A cut to less than this percentage interrupts the requests that are under way."""
        self._was_overtaken = False
        self._held: float | None = None
        """The limit in the device, in percent, as last read or written."""
        self._held_kvar: float | None = None
        self._just_written: float | None = None
        self._told: float | None = None
        self._limit_at = self._reactive_at = -math.inf
        self._rewritten_at = -math.inf
        self._writes: deque[float] = deque()
        self._armed: dict[str, tuple[float, float]] = {}
        """What each of its own functions was last set to, and when."""

    def state(self, assumed_kw: float) -> InverterState:
        """`assumed_kw` stands in for a rating that has never been read."""
        rated_kw, model = self._rated_kw or assumed_kw, self.unit.model
        p_kw, state = self.readings.get("active_power"), self.readings.get("state")
        running = state not in (*model.fault_states, *model.idle_states)
        if p_kw is not None and abs(p_kw) > _PLAUSIBLE * rated_kw:
            self.complain("active_power is implausible for its rating; check the register, its scale and word order")
            p_kw = None
        q_kvar = self.readings.get("reactive_power")
        return InverterState(
            rated_kw=rated_kw,
            rated_kvar=self._rated_kvar() if model.reactive else 0,
            controllable=self._ready and bool(model.limit) and not self.write_problem,
            read_at=self.read_at.mono if self.read_at else 0,
            p_kw=0 if p_kw is None and not running else p_kw,
            q_kvar=q_kvar if q_kvar is not None and abs(q_kvar) <= _PLAUSIBLE * rated_kw else None,
            cap_kw=None if self._held is None else self._held * rated_kw / 100,
            outside_kw=None if self.custody.outside is None else self.custody.outside * rated_kw / 100,
            step_kw=self._step_percent() * rated_kw / 100,
            levels_kw=tuple(percent * rated_kw / 100 for percent in self.device.steps_percent),
            running=running,
        )

    @property
    def rated_kw(self) -> float | None:
        return self._rated_kw

    @property
    def in_service(self) -> bool:
        return self._ready and self.readings.get("state") not in self.unit.model.fault_states

    def want(self, set_point: SetPoint) -> None:
        if set_point == self._wanted:
            return
        self._wanted = set_point
        self.applied.clear()
        if self._under_way and self._ready and self._lowers() and (self._percent() or 0) < self._yields_below:
            self._under_way.cancel()
        self._wake.set()

    def doubt(self) -> None:
        """Its limit reads back, but the output says otherwise: after a restart some only show it."""
        if now().mono - self._rewritten_at >= _DOUBT_EVERY_S:
            self._doubted, self._rewritten_at = True, now().mono

    async def poll(self, priority: Priority = Priority.POLL) -> None:
        if self._blocks is None and not self.unit.model.reads_back:
            self._held = self._told = self._held_kvar = None  # It was away, and may have forgotten.
        await super().poll(priority)
        self._read_back()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            # A cut goes out at once. Anything else waits for a fresh reading, lest it raise a limit just set by others.
            if not (self._ready and self._lowers() and not self.write_problem):
                with contextlib.suppress(DeviceError):
                    urgent = self._wanted and not self.applied.is_set()
                    await self._unless_cut_below(math.inf, self.poll(Priority.WRITE if urgent else Priority.POLL))
            elif not self.idle.is_set():
                self._wake.set()
            wanted = self._wanted
            if wanted is None:
                continue
            if self._ready and (not self._failures or self._lowers()):
                try:
                    await self._apply(wanted)
                    self.write_problem = None
                except _OvertakenError:
                    continue
                except DeviceError as error:
                    self.write_problem = f"it did not take its set-point: {error}"
            if wanted == self._wanted and not self.applied.is_set():
                self.applied_at = now()
                self.applied.set()

    async def _unless_cut_below(self, percent: float, requests: Coroutine[Any, Any, None]) -> bool:
        """Whether they came to their end."""
        self._yields_below = percent
        self._under_way = task = asyncio.create_task(requests)
        try:
            await asyncio.wait([task])
        finally:
            self._under_way = None
            task.cancel()
        if not task.cancelled():
            task.result()
        return not task.cancelled()

    def polled_registers(self) -> dict[str, Register]:
        model = self.unit.model
        recipes = {"limit": model.limit, "reactive": model.reactive, "power": model.power} if model.reads_back else {}
        if self.device.fallback_percent is not None:
            recipes["fallback"] = model.fallback
        steps = {f"{name}.{index}": step for name, recipe in recipes.items() for index, step in enumerate(recipe)}
        return super().polled_registers() | steps

    @property
    def _ready(self) -> bool:
        return self._blocks is not None and self.read_at is not None and not self.problem and bool(self._rated_kw)

    def _read_back(self) -> None:
        model = self.unit.model
        self._rated_kw = self.device.rated_kw or self._rating("kw") or self._rated_kw
        if not self._rated_kw:
            self.complain("it does not tell its rating, so it cannot be limited; give rated_kw")
            self._blocks = None
            return
        if self.device.fallback_percent is not None and not model.fallback:
            self.complain("it has no fallback limit, so fallback_percent does nothing")
        if not model.limit and not model.power:
            self.complain("it has no register for a limit; the others make room for all that it could produce")
        known, found = self._found("limit", model.limit)
        if known and found is not None and found < 0:
            self.complain("its limit reads below zero, and is not believed; check the register and its type")
        elif known:
            self._held = found
            if self._starting:
                self.custody = custody.after_a_start(self.custody, found)
            if found is not None and custody.same(found, self._found("fallback", model.fallback)[1]):
                self._just_written = found  # It fell back by itself, to the value that it was given for that.
            self.custody = custody.after_reading(self.custody, found, self._just_written, first=self._starting)
            self._just_written, self._starting = None, False
        known, found = self._found("reactive", model.reactive)
        if known:
            self._held_kvar = found

    def _found(self, name: str, recipe: Sequence[Step]) -> tuple[bool, float | None]:
        """Whether the recipe's registers could be read, and the set-point in them if it is switched on."""
        found = None
        for index, step in enumerate(recipe):
            value = self.readings.get(f"{name}.{index}")
            if value is not None and not isinstance(step.value, str) and value != step.value:
                return True, None
            if value is not None and isinstance(step.value, str):
                found = value / self._per_unit(step)
        complete = bool(recipe) and all(self.readings.get(f"{name}.{i}") is not None for i in range(len(recipe)))
        return complete, found

    async def _apply(self, wanted: SetPoint) -> None:
        model, time = self.unit.model, now().mono
        if model.limit:
            await self._apply_limit(time)
        if model.reactive and self._rated_kvar():
            await self._apply_reactive(wanted.q_kvar, time)
        for name, share in (("ffr", wanted.ffr_percent), ("dynamic_reactive", wanted.dynamic_percent)):
            told, at = self._armed.get(name, (None, time))
            if getattr(model, name) and (share != told or (share and time - at >= _BLIND_RENEWAL_S)):
                await self._write(getattr(model, name), share, Priority.WRITE)
                self._armed[name] = share, time
        percent = self.device.fallback_percent
        if percent is not None and model.fallback:
            # Never above the limit in force: a dead controller must not lift it.
            percent = min(percent, 100 if self._held is None else self._held)
            known, found = self._found("fallback", model.fallback)
            if known and (found is None or not -1 < found - percent < 0.01):
                await self._write(model.fallback, percent, Priority.WRITE)

    async def _apply_limit(self, time: float) -> None:
        model, percent = self.unit.model, self._percent()
        if percent is None:
            if self.custody.ours:
                await self._write(model.release or model.limit, 100, Priority.WRITE)
                self._held = self._told = None
                if not self._found("limit", model.limit)[0]:
                    self.custody = replace(self.custody, ours=())
            return
        theirs, last = custody.same(percent, self.custody.outside), self.custody.ours[-1:]
        # A device may round what it is given: what it then read back is the same limit.
        there = custody.same(percent, self._held) or (
            bool(last) and custody.same(last[0], self._held) and custody.same(percent, self._told)
        )
        lowers = self._lowers()
        doubted, self._doubted = self._doubted and not self._out_of_writes(time), False
        if there and not doubted and (theirs or time - self._limit_at < self._renew_after_s("revert_s")):
            return
        if not there and custody.same(percent, self._told):
            if time - self._rewritten_at < _REWRITE_EVERY_S:
                return
            self._rewritten_at = time
        if not lowers and not there and self._out_of_writes(time):
            return
        if not theirs:
            self.custody = custody.before_writing(self.custody, percent)
            await self.record_custody()
        self._told = self._just_written = percent
        await self._write(model.limit, percent, Priority.CUT if lowers else Priority.WRITE)
        self._held, self._limit_at = percent, time

    async def _apply_reactive(self, q_kvar: float | None, time: float) -> None:
        model = self.unit.model
        if q_kvar is None:
            if self.custody.reactive:
                await self._write(model.reactive_off or model.reactive, 0, Priority.WRITE)
                self.custody, self._held_kvar = replace(self.custody, reactive=False), None
            return
        step = next(step for step in model.reactive if isinstance(step.value, str))
        resolution = abs((self.unit.count_is(step) or 0) / self._per_unit(step))
        there = self._held_kvar is not None and abs(self._held_kvar - q_kvar) <= resolution + 1e-6
        if (there and time - self._reactive_at < self._renew_after_s("q_revert_s")) or self._out_of_writes(time):
            return
        if not self.custody.reactive:
            self.custody = replace(self.custody, reactive=True)
            await self.record_custody()
        await self._write(model.reactive, q_kvar, Priority.WRITE)
        self._held_kvar, self._reactive_at = q_kvar, time

    async def _write(self, recipe: Sequence[Step], amount: float, priority: Priority) -> None:
        """A cut overtakes it, but never twice in a row: a run of cuts must not keep it at the back of the line."""

        async def steps() -> None:
            for step in recipe:
                value = amount * self._per_unit(step) if isinstance(step.value, str) else step.value
                await self.unit.write(step, value, priority)

        if self.unit.model.writes_per_day:
            self._writes.append(now().mono)
        below = amount - _DEEPER_PERCENT if priority is Priority.CUT else math.inf
        stands, self._was_overtaken = self._was_overtaken or self.device.is_battery, False
        if not await self._unless_cut_below(-math.inf if stands else below, steps()):
            self._was_overtaken = self._doubted = True  # A part of it may have arrived.
            raise _OvertakenError

    def _percent(self) -> float | None:
        """What belongs in the limit register, rounded down to what it can hold."""
        # A device falls back only from a limit, so one that is to fall back is always given one.
        wanted = 100.0 if self.device.fallback_percent is not None and self.unit.model.fallback else None
        if self._wanted and self._wanted.limit_kw is not None and self._rated_kw:
            wanted, step = min(100.0, 100 * self._wanted.limit_kw / self._rated_kw), self._step_percent()
            wanted = round(math.floor(wanted / step + 1e-6) * step, 6) if step else wanted
        return custody.to_hold(self.custody, wanted)

    def _lowers(self) -> bool:
        percent = self._percent() if self.unit.model.limit else None
        if percent is None or custody.same(percent, self._told):
            return False
        return self._held is None or percent < self._held

    def _step_percent(self) -> float:
        step = next((step for step in self.unit.model.limit if isinstance(step.value, str)), None)
        if step is None or not step.is_whole or not self._rated_kw:
            return 0
        return abs((self.unit.count_is(step) or 0) / self._per_unit(step))

    def _per_unit(self, step: Step) -> float:
        """The register's quantity for one percent of a limit, or for one kvar."""
        rated_kw = self._rated_kw or 1
        return {
            "percent": 1,
            "kw": rated_kw / 100,
            "kvar": 1,
            "q_percent": 100 / rated_kw,
            "q_percent_of_kvar": 100 / (self._rated_kvar() or 1),
        }[str(step.value)]

    def _renew_after_s(self, revert: str) -> float:
        model = self.unit.model
        blind = not self._found("limit", model.limit)[0] and not model.writes_per_day
        return min(
            model.keep_alive or (_BLIND_RENEWAL_S if blind else math.inf), (self.readings.get(revert) or math.inf) / 3
        )

    def _out_of_writes(self, time: float) -> bool:
        """A setting in flash wears it. The budget is spread over the day, and never holds back a cut or a release."""
        budget = self.unit.model.writes_per_day
        while self._writes and time - self._writes[0] > _DAY_S / 24:
            self._writes.popleft()
        return budget is not None and len(self._writes) >= max(1, budget // 24)

    def _rating(self, unit: str) -> float | None:
        found = self.ratings.get(f"rated_{unit}") or self.ratings.get(f"nameplate_{unit}")
        if found and not 0.1 <= abs(found) <= self._largest_kw:
            self.complain(f"its rated_{unit} is implausible, and is not used; check the register, or give the rating")
            return None
        return abs(found) if found else None

    def _rated_kvar(self) -> float:
        return self.device.rated_kvar or self._rating("kvar") or 0
