"""Measures a unit's delay: from a write to the first reading that shows it."""

from collections import deque
from typing import NamedTuple

_LONGEST_S = 22.0


class _Step(NamedTuple):
    """One that is being timed."""

    at: float
    from_kw: float
    is_a_rise: bool


class DelayTimer:
    """Times a unit's answers to new set-points. It keeps the last three times, and gives the longest."""

    def __init__(self) -> None:
        self._step: _Step | None = None
        self._answered: _Step | None = None
        self._times_s: deque[float] = deque(maxlen=3)

    @property
    def measured_s(self) -> float | None:
        return max(self._times_s) if self._times_s else None

    @property
    def is_running(self) -> bool:
        return self._step is not None

    def start(self, at: float, from_kw: float, direction: float) -> None:
        """The next move of the output from `from_kw` will be the unit's answer, if it has the sign of `direction`."""
        self._step, self._answered = _Step(at, from_kw, direction > 0), None

    def countermand(self, direction: float) -> None:
        """A step the other way may arrive first."""
        if self._step and self._step.is_a_rise != (direction > 0):
            self.stop()

    def reopen(self, p_kw: float, at: float) -> None:
        """The output rests far above its new cap. So a cloud moved it, and the answer is yet to come."""
        if (step := self._answered) and not step.is_a_rise and at - step.at < _LONGEST_S:
            self._times_s.pop()
            self.start(step.at, p_kw, -1)

    def stop(self) -> None:
        self._step = None

    def see(self, p_kw: float, at: float, clear_step_kw: float) -> None:
        if (step := self._step) is None:
            return
        has_moved = abs(p_kw - step.from_kw) > clear_step_kw
        if has_moved and (p_kw > step.from_kw) == step.is_a_rise:
            self._times_s.append(max(0.0, at - step.at))
            self._answered = step
        if has_moved or at - step.at > _LONGEST_S:
            self.stop()
