"""Moves the plant down a little on purpose, when only a move can answer a question. Never up: that could break a limit.

A test holds each unit below what it was making until the plant is at rest again, and then lets it go. Those are two
moves for `meter_check` to judge. A test that settles nothing is repeated with a larger step, after twice the pause.
"""

import math
from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

from tiepoint.devices.control.steady_state import Move, SteadyState
from tiepoint.devices.control.unit.rounding import rounded_down

_LARGEST_STEP = 0.2
"""Of the plant's maximum."""
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 4.0, 300.0
_GIVES_UP_AFTER_S = 60.0
_WAITS_FOR_REST_S, _LONGEST_WAIT_S = 40.0, 60.0
"""After the caps last changed, and however often clouds change them."""


class Purpose(Enum):
    """Why a test is made. The value is its first step, as a share of the plant's maximum."""

    IS_THE_METER_ALIVE = 0.004
    DOES_THE_METER_FOLLOW = 0.02


class Testable(NamedTuple):
    """One unit, as a test sees it."""

    p_kw: float | None
    """None if it is not to be moved."""
    floor_kw: float
    step_kw: float
    allotted_kw: float
    is_held_back: bool
    is_at_its_cap: bool = True
    is_being_identified: bool = False

    @property
    def movable_kw(self) -> float:
        return max(0.0, (self.p_kw or 0) - self.floor_kw)

    def drop_kw(self, wanted_kw: float) -> float:
        """How far it falls when it is to fall by that much, as its cap is rounded down to its step."""
        p_kw = self.p_kw or 0
        return p_kw - rounded_down(p_kw - wanted_kw, self.step_kw)


class _Running(NamedTuple):
    """A test that is under way."""

    purpose: Purpose
    began_at: float
    units_kw: float
    step_kw: float


class StepTest:
    """Begins, follows and ends the tests of one station's meter, one at a time."""

    def __init__(self, max_kw: float, steady: SteadyState) -> None:
        self._max_kw, self._steady = max_kw, steady
        self.ceilings_kw: dict[str, float] = {}
        """What each unit is held to while a test runs."""
        self.ended_at = -math.inf
        """When the last test or question came to its end, unless the plant has been given a new target since."""
        self._running: _Running | None = None
        self._unsettled = 0
        """How many tests in a row have settled nothing."""
        self._not_before = self._abandoned_at = -math.inf
        self._wanted_since: float | None = None

    @property
    def purpose(self) -> Purpose | None:
        return self._running.purpose if self._running else None

    def step_kw(self, purpose: Purpose) -> float:
        first_kw: float = purpose.value * self._max_kw
        if purpose is Purpose.IS_THE_METER_ALIVE:
            return first_kw
        above_the_noise_kw = 1.5 * self._steady.telling_move_kw
        step_kw = max(first_kw * 2.0**self._unsettled, above_the_noise_kw * math.sqrt(2) ** self._unsettled)
        return min(step_kw, max(above_the_noise_kw, _LARGEST_STEP * self._max_kw))

    def offer(self, purpose: Purpose | None, units: Mapping[str, Testable], now: float) -> bool:
        """Begins a test if this is a good moment, and returns whether it did."""
        if purpose is None or self._running:
            self._wanted_since = None
            return False
        self._wanted_since = now if self._wanted_since is None else self._wanted_since
        # Under a restless sky there is no operating point until a test holds the units below what they could make.
        is_restless = now - max(self._wanted_since, self._steady.commanded_at) > _WAITS_FOR_REST_S
        is_restless |= now - max(self._wanted_since, self._abandoned_at) > _LONGEST_WAIT_S
        is_calm = self._steady.has_settled(now) and not any(unit.is_being_identified for unit in units.values())
        if now < self._not_before or not (is_calm or is_restless):
            return False
        moved = {name: unit for name, unit in units.items() if unit.movable_kw}
        if purpose is Purpose.IS_THE_METER_ALIVE:
            moved = _least_disturbing(moved, self.step_kw(purpose))
        movable_kw = sum(unit.movable_kw for unit in moved.values())
        step_kw = min(self.step_kw(purpose), movable_kw)
        if step_kw < min(self.step_kw(purpose), 1.1 * self._steady.least_move_kw):
            return False
        # The others stay as they are, or they would be given what the test frees.
        self.ceilings_kw = {name: unit.allotted_kw for name, unit in units.items()}
        for name, unit in moved.items():
            self.ceilings_kw[name] = (unit.p_kw or 0) - unit.movable_kw * step_kw / movable_kw
        self._running = _Running(purpose, now, self._steady.units_kw, step_kw)
        return True

    def follow(self, move: Move | None, now: float) -> bool:
        """Ends a test that has its answer. Returns True if that is that the meter gave no sign of life."""
        if not (test := self._running):
            return False
        enough_kw = max(0.6 * test.step_kw, min(self._steady.least_move_kw, 0.9 * test.step_kw))
        has_stepped = move is not None and abs(test.units_kw - move.end.units_kw) >= enough_kw
        if test.purpose is not Purpose.IS_THE_METER_ALIVE:
            if has_stepped or now - test.began_at > _GIVES_UP_AFTER_S:
                self._unsettled, self.ended_at = min(self._unsettled + 1, 10), now
                self._end(now + min(_FIRST_PAUSE_S * 2.0**self._unsettled, _LONGEST_PAUSE_S))
            return False
        is_alive = self._steady.refresh.changed_at > test.began_at
        if is_alive or has_stepped or now - test.began_at > self._steady.lag_s + _WAITS_FOR_REST_S / 2:
            self._end(now)
            return not is_alive
        return False

    def step_further(self) -> None:
        """A step was too small to tell a wrong ratio from noise. The next is large enough at once."""
        self._unsettled = max(self._unsettled, 2)

    def settled(self, now: float) -> None:
        """The question has its answer, so the next one starts afresh."""
        self._unsettled, self.ended_at = 0, now
        self._end(min(self._not_before, now + _FIRST_PAUSE_S))

    def abandon(self, now: float) -> None:
        """No other begins until the plant has shown whether it is about to move."""
        self.ended_at, self._abandoned_at = -math.inf, now
        self._end(max(self._not_before, now + _FIRST_PAUSE_S))

    def _end(self, not_before: float) -> None:
        self._running, self.ceilings_kw, self._not_before = None, {}, not_before


def _least_disturbing(units: Mapping[str, Testable], step_kw: float) -> dict[str, Testable]:
    """For a small step: those that can take it finely, or else the one that loses least. Capped ones first."""
    capped = {name: unit for name, unit in units.items() if unit.is_held_back and unit.is_at_its_cap}
    if not capped and any(unit.is_held_back for unit in units.values()):
        return {}  # They are on their way up, which will tell as much.
    for candidates in (capped, units):
        fine = {name: unit for name, unit in candidates.items() if unit.step_kw <= step_kw / 2}
        if sum(unit.movable_kw for unit in fine.values()) >= step_kw:
            return fine
    for candidates in (capped, units):
        if able := sorted(
            (unit.drop_kw(step_kw), name) for name, unit in candidates.items() if unit.movable_kw >= step_kw
        ):
            return {able[0][1]: units[able[0][1]]}
    return dict(units)
