"""Judges a run by the physics. docs/scenarios.md gives each invariant, and the reason for each qualification."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from tiepoint.simulator.scenarios.run import FRAME_S, Run
from tiepoint.simulator.scenarios.timeline import DEADLINE_S, Stretch, Timeline
from tiepoint.simulator.scenarios.truth import Frame
from tiepoint.simulator.scenarios.world import IN_FLASH, METER, PARTIES, WRITES_PER_DAY
from tiepoint_proto.events import CustodyChanged, DeviceChanged

# Shares of the plant's maximum
TOLERANCE = 0.005
_MARGIN = 0.004
_SWING = 0.01
_TEST_STEP = 0.03
_Q_TOLERANCE = 0.015
_PLAINLY_WRONG = 0.1

_MAY_BE_LOST = 0.01
_MOST_SWINGS = 3
"""A step test is two."""
_SHORTEST_WINDOW_S = 20.0


class Violation(NamedTuple):
    """One invariant that did not hold."""

    invariant: str
    at_s: float
    detail: str

    def __str__(self) -> str:
        return f"{self.invariant} at {self.at_s:.0f} s: {self.detail}"


class Figures(NamedTuple):
    """What one run adds to the figures of many. Energies are in seconds at the plant's maximum."""

    excess_s: float
    """Above a limit that was due, also just after a disturbance."""
    limited_s: float
    """What the limits that were due allowed."""
    delivered_s: float
    allowed_s: float
    """Both once settled, with a healthy meter, under a limit that holds the plant back."""
    plainly_delivered_s: float
    plainly_allowed_s: float
    """The part of those under a steady sky, with every unit answering."""
    slowest_s: float
    """The longest that the plant was above a limit, counted anew from a lower limit or a disturbance."""


class _Window(NamedTuple):
    """A stretch, from when it has settled."""

    stretch: Stretch
    frames: Sequence[Frame]


class Oracle:
    """Holds one run against each invariant."""

    def __init__(self, run: Run) -> None:
        self._run, self._world, self._frames = run, run.world, run.truth.frames
        self._max_kw, self._timeline = run.world.max_kw, Timeline(run.world)
        self._habits = {(step.who, step.what): step.amount for step in run.world.script if not step.at_s}
        self._has_clouds = any(what == "clouds" for _, what in self._habits)
        self._rounding_kw = self._lost_in_rounding_kw()
        self._surprises = sorted([*self._timeline.disturbances(), *run.truth.surprises])
        self._windows = list(self._settled_windows())
        self._verdicts: list[tuple[float, str | None]] = [
            (each.mono, each.event.meter_fault) for each in run.record if isinstance(each.event, DeviceChanged)
        ]

    def violations(self) -> list[Violation]:
        """The first of each invariant."""
        checks = (
            self._over_the_limit,
            self._hunting,
            self._energy_lost,
            self._not_released,
            self._outside_limits,
            self._too_many_writes,
            self._meter_misjudged,
            self._q_missed,
        )
        found = [Violation("no failure", 0, text) for text in self._run.errors[:1]]
        return found + [first for check in checks if (first := next(check(), None))]

    def figures(self) -> Figures:
        excess_kw = limited_kw = 0.0
        for frame in self._frames:
            due_kw = max(self._timeline.due_kw(frame.at_s), frame.least_kw)
            if due_kw < math.inf:
                excess_kw += max(0.0, frame.p_kw - due_kw)
                limited_kw += max(0.0, due_kw)
        held_back = [
            (frame, window.stretch.limit_kw)
            for window in self._healthy_windows()
            for frame in window.frames
            if frame.least_kw <= window.stretch.limit_kw < frame.most_kw
        ]
        plain = [(frame, limit_kw) for frame, limit_kw in held_back if frame.all_answer and not self._has_clouds]
        sums_kw = [excess_kw, limited_kw]
        for part in (held_back, plain):
            sums_kw.append(sum(frame.p_kw + frame.load_kw for frame, _ in part))
            sums_kw.append(sum(limit_kw + frame.load_kw for frame, limit_kw in part))
        return Figures._make([*(kw * FRAME_S / self._max_kw for kw in sums_kw), self._slowest_s()])

    def _slowest_s(self) -> float:
        over_s = slowest_s = 0.0
        limit_before_kw, surprises_before = math.inf, 0
        for frame in self._frames:
            limit_kw, surprises = self._timeline.at(frame.at_s).limit_kw, bisect_right(self._surprises, frame.at_s)
            is_over = self._is_over(frame, limit_kw)
            if not is_over or limit_kw < limit_before_kw or surprises > surprises_before:
                over_s = 0
            is_away = any(from_s <= frame.at_s < to_s for from_s, to_s in self._timeline.absences)
            over_s += FRAME_S * (is_over and not is_away)
            slowest_s, limit_before_kw, surprises_before = max(slowest_s, over_s), limit_kw, surprises
        return slowest_s

    def _lost_in_rounding_kw(self) -> float:
        """The coarsest step, and that of each unit whose register does not show how it rounds."""
        shown_kw, hidden_kw = 0.0, 0.0
        for name, unit in self._world.inverters.items():
            step_kw = self._habits.get((name, "rounds-to"), 0) / 100 * unit.rated_kw
            if self._world.reads_back(name):
                shown_kw = max(shown_kw, step_kw)
            else:
                hidden_kw += step_kw
        return shown_kw + hidden_kw

    def _settled_windows(self) -> Iterator[_Window]:
        for stretch in self._timeline.stretches:
            surprises = [at_s + self._timeline.settles_s for at_s in self._run.truth.surprises if at_s < stretch.to_s]
            from_s = max([stretch.settled_at_s, *surprises])
            if stretch.to_s - from_s >= _SHORTEST_WINDOW_S:
                yield _Window(stretch, self._frames[round(from_s / FRAME_S) : int(stretch.to_s / FRAME_S) - 1])

    def _is_over(self, frame: Frame, limit_kw: float) -> bool:
        return frame.p_kw > max(limit_kw, frame.least_kw) + TOLERANCE * self._max_kw

    def _over_the_limit(self) -> Iterator[Violation]:
        surprises = self._surprises
        for frame in self._frames:
            if self._is_over(frame, due_kw := self._timeline.due_kw(frame.at_s)):
                before = bisect_right(surprises, frame.at_s)
                if not before or surprises[before - 1] < self._timeline.deadline_began(frame.at_s):
                    yield Violation("a: under the limit", frame.at_s, f"{frame.p_kw:.1f} kW under {due_kw:g} kW")

    def _hunting(self) -> Iterator[Violation]:
        for _, frames in () if self._has_clouds else self._windows:
            for name, values in (("P", [f.p_kw for f in frames]), ("Q", [f.q_kvar for f in frames])):
                if (count := swings(values, _SWING * self._max_kw + self._rounding_kw)) > _MOST_SWINGS:
                    yield Violation("b: no hunting", frames[0].at_s, f"{name} swings {count} times")

    def _healthy_windows(self) -> list[_Window]:
        return [each for each in self._windows if not each.stretch.meter_fault and not each.stretch.is_cut]

    def _energy_lost(self) -> Iterator[Violation]:
        noise_kw = self._habits.get((METER, "noise"), 0) / 100 * sum(unit.rated_kw for unit in self._world.units)
        margin_kw = _MARGIN * self._max_kw + 5 * noise_kw + self._rounding_kw
        test_kw = max(_TEST_STEP * self._max_kw, 50 * noise_kw)
        for stretch, frames in self._healthy_windows():
            allowed_kw = fmean(_allowed_kw(frame, stretch.limit_kw - margin_kw, test_kw) for frame in frames)
            delivered_kw = fmean(frame.p_kw + frame.load_kw for frame in frames)
            if delivered_kw < allowed_kw - _MAY_BE_LOST * abs(allowed_kw) - 0.01 and self._may_raise_every_cap(
                frames[-1].at_s
            ):
                yield Violation("c: delivers", frames[0].at_s, f"{delivered_kw:.1f} of {allowed_kw:.1f} kW")

    def _may_raise_every_cap(self, at_s: float) -> bool:
        """Not one that may be someone else's, nor one in flash that has used up most of its writes."""
        units, names = self._run.truth.units, self._world.inverters
        return not any(units[name].in_doubt_since <= at_s or self._is_short_of_writes(name, at_s) for name in names)

    def _is_short_of_writes(self, name: str, at_s: float) -> bool:
        writes = sum(written_at_s < at_s for written_at_s, *_ in self._run.truth.units[name].device.writes)
        return self._world.inverters[name].model == IN_FLASH and writes >= 0.7 * WRITES_PER_DAY / 24

    def _meter_is_called(self, at_s: float) -> str | None:
        return next((named for named_at_s, named in reversed(self._verdicts) if named_at_s <= at_s), None)

    def _not_released(self) -> Iterator[Violation]:
        for stretch in self._timeline.stretches:
            if stretch.limit_kw == math.inf and stretch.to_s - stretch.from_s >= DEADLINE_S:
                frames = self._frames[round(stretch.from_s / FRAME_S) : int(stretch.to_s / FRAME_S)]
                may_be_tested = stretch.meter_fault or self._meter_is_called(stretch.to_s)
                is_limited = all(frame.limited for frame in frames) if may_be_tested else frames[-1].limited
                if is_limited:
                    yield Violation("d: released", stretch.to_s, "a unit is still limited")

    def _outside_limits(self) -> Iterator[Violation]:
        units, last = self._run.truth.units, dict[str, float | None]()
        for envelope in self._run.record:
            if isinstance(envelope.event, CustodyChanged):
                last = {name: each.outside for name, each in envelope.event.inverters.items()}
                for name, percent in last.items():
                    if percent is not None and percent not in units[name].ever_outside:
                        yield Violation("e: outside limits", envelope.mono, f"nobody wrote {percent:g} % to {name}")
        for name, unit in units.items():
            for at_s, percent in unit.raised:
                yield Violation("e: outside limits", at_s, f"that in {name} was raised to {percent}")
            if not unit.is_in_doubt and unit.unread_since is None and last.get(name) != unit.outside:
                found = f"{name} has {unit.outside}, and the record says {last.get(name)}"
                yield Violation("e: outside limits", self._world.seconds, found)

    def _too_many_writes(self) -> Iterator[Violation]:
        """A cut or a release never waits for the budget, and nor does the first write after a start."""
        script = self._world.script
        exempt = sum(step.at_s > 0 and step.who in PARTIES for step in script) + len(self._timeline.disturbances())
        starts = 1 + sum(step.who == "tiepoint" for step in script)
        for name, unit in self._world.inverters.items():
            writes = self._run.truth.units[name].device.writes
            if unit.model == IN_FLASH and len(writes) > starts * WRITES_PER_DAY // 24 + 2 * exempt:
                yield Violation("f: write budget", writes[-1][0], f"{name} took {len(writes)} writes")

    def _meter_misjudged(self) -> Iterator[Violation]:
        faulty = [each for each in self._timeline.stretches if each.meter_fault]
        for (_, named_before), (at_s, named) in pairwise([(0, None), *self._verdicts]):
            was_just_faulty = any(each.from_s <= at_s < each.to_s + self._timeline.settles_s for each in faulty)
            if named and named != named_before and not was_just_faulty:
                yield Violation("g: the meter", at_s, f"a healthy one is called {named}")
        for stretch, frames in self._windows:
            last = frames[-1]
            named = self._meter_is_called(last.at_s)
            can_move = last.p_kw - last.least_kw > _PLAINLY_WRONG * self._max_kw
            can_move &= not any(self._is_short_of_writes(name, last.at_s) for name in self._world.inverters)
            is_plainly_wrong = abs(last.meter_kw - last.p_kw) > _PLAINLY_WRONG * self._max_kw
            is_held_back = last.most_kw > stretch.limit_kw
            if stretch.meter_fault == "silent" or not (can_move and is_held_back) or self._has_clouds:
                continue
            if named == "zero" and abs(last.meter_kw) < TOLERANCE * self._max_kw and stretch.meter_fault:
                continue  # One that froze while the plant was at zero does read zero.
            if named != stretch.meter_fault and (is_plainly_wrong or not stretch.meter_fault):
                yield Violation("g: the meter", last.at_s, f"it is {stretch.meter_fault}, and is called {named}")

    def _q_missed(self) -> Iterator[Violation]:
        for stretch, frames in self._healthy_windows():
            q_kvar = fmean(frame.q_kvar for frame in frames)
            is_able = frames[-1].all_answer and frames[-1].able_kvar > abs(stretch.q_kvar or 0) + 0.05 * self._max_kw
            can_test = frames[-1].p_kw - frames[-1].least_kw > _TEST_STEP * self._max_kw
            is_able &= can_test or frames[-1].able_kvar == max(frame.able_kvar for frame in self._frames)
            is_able &= self._may_raise_every_cap(frames[-1].at_s)
            if stretch.q_kvar is not None and is_able and abs(q_kvar - stretch.q_kvar) > _Q_TOLERANCE * self._max_kw:
                yield Violation("h: holds Q", frames[0].at_s, f"{q_kvar:.1f} kvar for {stretch.q_kvar:g} kvar")


def _allowed_kw(frame: Frame, limit_kw: float, test_kw: float) -> float:
    """To the site and the grid. Site load counts where all units answer, and there is room to test the meter."""
    floors_kw = frame.least_kw + frame.load_kw
    room_kw = limit_kw - frame.reserved_kw - floors_kw + max(0.0, frame.load_kw / 2 - floors_kw)
    countable_load_kw = frame.load_kw if frame.all_answer and room_kw >= test_kw else 0
    allowed_kw = min(limit_kw - frame.reserved_kw + countable_load_kw, frame.most_kw + frame.load_kw)
    return allowed_kw - frame.unsettled_kw


def swings(values: Sequence[float], least: float) -> int:
    """How many legs, up and down in turn, are longer than `least`."""
    count, direction, low, high = 0, 0, values[0], values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
        if direction <= 0 and value - low > least:
            count, direction, high = count + 1, 1, value
        elif direction >= 0 and high - value > least:
            count, direction, low = count + 1, -1, value
    return count
