"""What really happened in a run: the physics twice a second, and who wrote what. The oracle sees nothing else."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from tiepoint.runtime import clock
from tiepoint.simulator.devices.mapped import MappedInverter
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint.simulator.devices.sunspec import SunSpecInverter
from tiepoint.simulator.physics import SimulatedBattery
from tiepoint.simulator.scenarios.world import METER
from tiepoint.simulator.site import SimulatedSite

_HEADROOM = 0.0101
"""Of its rating. A unit below its cap needs this much room to show that it could make more."""
_SHOWS_ITS_EXCESS = 0.003
_SHOWS_AFTER_S = 10.0
"""Until then it looks like any unit that is on its way down."""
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
    last_read: float | None = None
    """The limit as of the last read that no write of Tiepoint's was waiting to show in."""
    shown_at: float = -math.inf
    """When the answer that showed someone else's change arrived."""
    in_doubt_since: float = math.inf
    """When Tiepoint overwrote that change before it could see it, or had just written nearly the same itself."""
    raised: list[tuple[float, float | None]] = field(default_factory=list)
    """Each write that took it above the outside limit."""
    sky_kw: deque[float] = field(default_factory=lambda: deque(maxlen=_FRAMES_OF_SKY))
    has_shown_its_excess: bool = False
    above_since: float = math.inf
    had_room_at: float = -math.inf

    @property
    def is_in_doubt(self) -> bool:
        return self.in_doubt_since < math.inf


@dataclass
class _Bounds:
    """The sums over the units that a `Frame` holds, before losses and site load."""

    least_kw: float = 0
    most_kw: float = 0
    reserved_kw: float = 0
    is_limited: bool = False


class Truth:
    """The frames of one run, and the history of each limit register."""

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
                ours is not None and unit.written_at is not None and abs(percent - ours) <= _COARSEST_STEP
            )
            undoes_ours_unseen = unit.written_at is not None and percent == unit.last_read
            if percent == ours or may_be_ours_altered or undoes_ours_unseen:
                unit.in_doubt_since = min(unit.in_doubt_since, clock.monotonic())
        if percent != unit.outside:
            unit.outside, unit.unread_since = percent, clock.monotonic()

    def served(self, device: SimulatedDevice, span: range, is_a_write: bool) -> None:
        unit, now = self._by_device.get(id(device)), clock.monotonic()
        if unit is None or not any(address in span for address in device.controls[:2]):
            return
        percent = unit.device.inverter.limit_percent
        if not is_a_write and device.quirks.all_ones:
            return
        if not is_a_write:
            if unit.unread_since is not None and now - unit.unread_since >= device.quirks.reads_back_after_s:
                unit.unread_since, unit.shown_at = None, now + device.quirks.answers_after_s + _ANSWER_ARRIVES_S
            if unit.written_at is not None and now - unit.written_at >= device.quirks.reads_back_after_s:
                unit.written_at = None
            if unit.written_at is None:
                unit.last_read = percent
            return
        unit.written_at = now
        if unit.unread_since is not None or now < unit.shown_at:
            unit.in_doubt_since = min(unit.in_doubt_since, now)
        if unit.outside is not None and not unit.is_in_doubt and (percent is None or percent > unit.outside + 0.005):
            unit.raised.append((now, percent))

    def step(self, seconds: float) -> None:
        """Lets that much time pass in the plant, and keeps a frame of it."""
        now = clock.monotonic()
        limits_before = [unit.device.inverter.limit_percent for unit in self.units.values()]
        self._site.step(seconds)
        for unit, limit_before in zip(self.units.values(), limits_before, strict=True):
            inverter = unit.device.inverter
            unit.sky_kw.append(inverter.possible_kw)
            if limit_before is not None and inverter.limit_percent is None and unit.device.quirks.hides_its_timer:
                self.surprises.append(now)
            self._watch_for_a_surprise(unit, now)
        self.frames.append(self._frame(now))

    def _frame(self, now: float) -> Frame:
        plant, bounds, readout = self._site.plant, self._bounds(), self._site.devices[METER].readout
        answering = [unit.device.inverter for unit in self.units.values() if not unit.device.quirks.silent]
        all_answer, p_kw = len(answering) == len(self.units), plant.p_kw
        return Frame(
            now,
            p_kw,
            plant.q_kvar,
            plant.load_kw,
            least_kw=plant.at_meter(bounds.least_kw),
            most_kw=plant.at_meter(bounds.most_kw),
            reserved_kw=bounds.reserved_kw + (0 if all_answer else plant.losses * plant.rated_kw),
            unsettled_kw=sum(_change_kw(unit.sky_kw) for unit in self.units.values()),
            able_kvar=sum(each.rated_kvar for each in answering if each.is_running),
            all_answer=all_answer,
            meter_kw=readout.held_kw if readout.frozen else readout.gain * p_kw,
            limited=bounds.is_limited,
        )

    def _bounds(self) -> _Bounds:
        sums = _Bounds()
        for unit in self.units.values():
            inverter, quirks = unit.device.inverter, unit.device.quirks
            if quirks.silent or inverter.ignores_limit:
                sums.least_kw += inverter.p_kw
                sums.most_kw += inverter.p_kw
                sums.reserved_kw += inverter.rated_kw - inverter.p_kw
            elif isinstance(inverter, SimulatedBattery):
                sums.most_kw += min(0.0, inverter.p_kw)
            else:
                floor_percent = max(quirks.floor_percent, quirks.refuses_under_percent)
                floor_kw = inverter.percent_under(floor_percent) * inverter.rated_kw / 100
                outside_kw = inverter.percent_under(unit.outside) * inverter.rated_kw / 100
                sums.least_kw += min(max(inverter.possible_kw, inverter.p_kw), floor_kw)
                sums.most_kw += min(inverter.possible_kw, outside_kw)
                sums.reserved_kw += self._reserved_kw(unit, floor_percent)
                sums.is_limited |= inverter.limit_percent not in (None, 100, unit.outside) and not unit.is_in_doubt
        return sums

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
        if not (is_above and rests_above):
            unit.above_since = math.inf
        elif unit.above_since == math.inf and now - unit.had_room_at < 5 and not unit.has_shown_its_excess:
            unit.above_since = now
            self.surprises.append(now)
        unit.has_shown_its_excess |= told_kw > 0 and now - unit.above_since >= _SHOWS_AFTER_S


def _change_kw(sky_kw: deque[float]) -> float:
    is_steady = sky_kw[0] == sky_kw[len(sky_kw) // 2] == sky_kw[-1]
    return 0 if is_steady else max(sky_kw) - min(sky_kw)
