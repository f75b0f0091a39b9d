"""What really happened in a run: the physics twice a second, and who wrote what. The oracle sees nothing else."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from tiepoint.runtime import clock
from tiepoint.testbench.devices import SunSpecInverter
from tiepoint.testbench.mapped import MappedInverter
from tiepoint.testbench.physics import SimulatedBattery
from tiepoint.testbench.registers import SimulatedDevice
from tiepoint.testbench.scenarios.world import METER
from tiepoint.testbench.site import SimulatedSite

_HEADROOM = 0.0101
"""Of its rating. A unit below its cap needs this much room to show that it could make more."""
_SHOWS_ITS_EXCESS = 0.003
_ANSWER_ARRIVES_S = 0.002
_COARSEST_STEP = 10.0
_FRAMES_OF_SKY = 90


class Frame(NamedTuple):
    """The plant at one instant. Powers are at the connection point."""

    at_s: float
    p_kw: float
    q_kvar: float
    load_kw: float
    least_kw: float
    """What no controller could take it below."""
    most_kw: float
    """What the sky and others' limits allow."""
    reserved_kw: float
    """What a controller must keep free, for units that could make more at any moment."""
    unsettled_kw: float
    """By how much the units' skies have changed in the last 45 s."""
    able_kvar: float
    """The reactive rating of the units that run and answer."""
    all_answer: bool
    meter_kw: float
    """What the meter would read, but for its lag and noise."""
    limited: bool
    """Whether a limit of Tiepoint's acts in any unit that it can reach."""


@dataclass
class UnitTruth:
    """Who has written what to one inverter."""

    device: SunSpecInverter | MappedInverter
    outside: float | None = None
    """The percentage that someone else has written, until they lift it or the device restarts."""
    ever_outside: set[float] = field(default_factory=set)
    unread_since: float | None = None
    """When it was last changed by someone else, if no read has shown that yet."""
    written_at: float | None = None
    """The same for Tiepoint's last write."""
    shown_at: float = -math.inf
    """When the answer that showed someone else's change arrived."""
    is_in_doubt: bool = False
    """Tiepoint overwrote that change before it could see it, or had just written nearly the same itself."""
    raised: list[tuple[float, float | None]] = field(default_factory=list)
    """Each write that took it above the outside limit."""
    sky_kw: deque[float] = field(default_factory=lambda: deque(maxlen=_FRAMES_OF_SKY))
    has_shown_its_excess: bool = False
    had_room_at: float = -math.inf


class Truth:
    """It watches the simulated site."""

    def __init__(self, site: SimulatedSite) -> None:
        self._site = site
        self.frames: list[Frame] = []
        self.units = {name: UnitTruth(device) for name, device in site.inverters.items()}
        self.surprises: list[float] = []
        """When a unit dropped its limit by itself, or first showed that it rests above its cap."""
        self._by_device = {id(unit.device): unit for unit in self.units.values()}

    def changed_by_another(self, name: str, percent: float | None) -> None:
        """Just before it is."""
        unit = self.units[name]
        if percent is not None:
            unit.ever_outside.add(percent)
            ours = unit.device.inverter.limit_percent
            may_be_ours_altered = (
                ours is not None and unit.written_at is not None and abs(percent - ours) < _COARSEST_STEP
            )
            unit.is_in_doubt |= percent == ours or may_be_ours_altered
        if percent != unit.outside:
            unit.outside, unit.unread_since = percent, clock.monotonic()

    def served(self, device: SimulatedDevice, span: range, is_a_write: bool) -> None:
        unit, now = self._by_device.get(id(device)), clock.monotonic()
        if unit is None or not any(address in span for address in device.controls[:2]):
            return
        percent = unit.device.inverter.limit_percent
        if not is_a_write:
            if unit.unread_since is not None and now - unit.unread_since >= device.quirks.reads_back_after_s:
                unit.unread_since, unit.shown_at = None, now + device.quirks.answers_after_s + _ANSWER_ARRIVES_S
            if unit.written_at is not None and now - unit.written_at >= device.quirks.reads_back_after_s:
                unit.written_at = None
            return
        unit.written_at = now
        unit.is_in_doubt |= unit.unread_since is not None or now < unit.shown_at
        if unit.outside is not None and not unit.is_in_doubt and (percent is None or percent > unit.outside + 0.005):
            unit.raised.append((now, percent))

    def step(self, seconds: float) -> None:
        plant, now = self._site.plant, clock.monotonic()
        limits_before = [unit.device.inverter.limit_percent for unit in self.units.values()]
        self._site.step(seconds)
        least_kw = most_kw = reserved_kw = unsettled_kw = 0.0
        is_limited = False
        for unit, limit_before in zip(self.units.values(), limits_before, strict=True):
            inverter, quirks = unit.device.inverter, unit.device.quirks
            unit.sky_kw.append(inverter.possible_kw)
            if unit.sky_kw[0] != inverter.possible_kw or unit.sky_kw[len(unit.sky_kw) // 2] != inverter.possible_kw:
                unsettled_kw += max(unit.sky_kw) - min(unit.sky_kw)
            if limit_before is not None and inverter.limit_percent is None and quirks.hides_its_timer:
                self.surprises.append(now)
            self._watch_for_a_surprise(unit, now)
            if quirks.silent or inverter.ignores_limit:
                least_kw += inverter.p_kw
                most_kw += inverter.p_kw
                reserved_kw += inverter.rated_kw - inverter.p_kw
            elif isinstance(inverter, SimulatedBattery):
                most_kw += min(0.0, inverter.p_kw)
            else:
                floor_percent = max(quirks.floor_percent, quirks.refuses_under_percent)
                floor_kw = inverter.percent_under(floor_percent) * inverter.rated_kw / 100
                least_kw += min(max(inverter.possible_kw, inverter.p_kw), floor_kw)
                most_kw += min(inverter.possible_kw, inverter.percent_under(unit.outside) * inverter.rated_kw / 100)
                reserved_kw += self._reserved_kw(unit, floor_percent)
                is_limited |= inverter.limit_percent not in (None, 100, unit.outside) and not unit.is_in_doubt
        least_kw, most_kw, p_kw = plant.at_meter(least_kw), plant.at_meter(most_kw), plant.p_kw
        readout = self._site.devices[METER].readout
        meter_kw = readout.held_kw if readout.frozen else readout.gain * p_kw
        answering = [unit.device.inverter for unit in self.units.values() if not unit.device.quirks.silent]
        able_kvar = sum(each.rated_kvar for each in answering if each.is_running)
        if len(answering) < len(self.units):
            reserved_kw += plant.losses * plant.rated_kw
        bounds = least_kw, most_kw, reserved_kw, unsettled_kw, able_kvar, len(answering) == len(self.units)
        self.frames.append(Frame(now, p_kw, plant.q_kvar, plant.load_kw, *bounds, meter_kw, is_limited))

    def _reserved_kw(self, unit: UnitTruth, floor_percent: float) -> float:
        inverter = unit.device.inverter
        floor_kw = max(floor_percent, inverter.percent_under(floor_percent)) * inverter.rated_kw / 100
        if inverter.p_kw < inverter.possible_kw - _HEADROOM * inverter.rated_kw:
            return max(0.0, floor_kw - inverter.p_kw)
        room_kw = (_HEADROOM + unit.device.quirks.step_percent / 100) * inverter.rated_kw
        return max(room_kw, floor_kw - inverter.p_kw)

    def _watch_for_a_surprise(self, unit: UnitTruth, now: float) -> None:
        """A unit that makes more than it is told shows that only once it is given room, by its sky or its cap."""
        inverter = unit.device.inverter
        told_percent = 100 if inverter.limit_percent is None else inverter.limit_percent
        told_kw = told_percent * inverter.rated_kw / 100
        if inverter.possible_kw <= told_kw or told_kw > inverter.p_kw + _HEADROOM * inverter.rated_kw:
            unit.had_room_at = now
        is_above = inverter.p_kw > told_kw + _SHOWS_ITS_EXCESS * inverter.rated_kw
        rests_above = inverter.percent_under(told_percent) > told_percent
        if is_above and rests_above and now - unit.had_room_at < 5 and not unit.has_shown_its_excess:
            unit.has_shown_its_excess = True
            self.surprises.append(now)
