"""Small observers of one sampled quantity: whether it is at rest, how often it is renewed, and how noisy it is."""

import math
from collections import deque
from statistics import median, median_high

SLOWEST_REFRESH_S = 10.0
"""What a device is taken to need until it has been measured."""
_MEDIAN_SECOND_DIFFERENCE, _LOWER_THIRD_OF_STEPS = 1.65, 0.6
"""Of white noise, in standard deviations."""
_NEXT_TO_NOTHING, _LARGEST_STEP, _LARGEST_BEND = 0.005, 3, 8
"""Times the largest deviation. What is larger is a real change, or a wild reading."""
_ENOUGH_STEPS, _ENOUGH_BENDS = 5, 7
_NOTABLY_DIFFERENT = 0.2
"""The margin under a limit follows the noise, and should not wander with each reading."""


class Rest:
    """Since when a quantity has stayed within a band around one value."""

    def __init__(self) -> None:
        self.since = math.inf
        self._around = math.inf

    def add(self, now: float, value: float, band: float) -> None:
        if abs(value - self._around) > band:
            self.since, self._around = now, value


class Span:
    """The least and the most that a quantity has been."""

    def __init__(self) -> None:
        self._least, self._most = math.inf, -math.inf

    def add(self, value: float) -> None:
        self._least, self._most = min(self._least, value), max(self._most, value)

    @property
    def is_one_value(self) -> bool:
        return self._least == self._most

    def beyond(self, start: float, end: float) -> float:
        """How far it has been from the straight way between these."""
        return max(0.0, min(start, end) - self._least, self._most - max(start, end))


class History:
    """The readings of the last minute and a half."""

    _KEPT_S = 90.0

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque()

    def add(self, now: float, value: float) -> None:
        self._readings.append((now, value))
        while now - self._readings[0][0] > self._KEPT_S:
            self._readings.popleft()

    def since(self, start: float) -> list[float]:
        """The newest first, back to the one that was current at `start`."""
        values = []
        for at, value in reversed(self._readings):
            values.append(value)
            if at <= start:
                break
        return values


class SpikeFilter:
    """The median of the last three readings. One wild reading never passes, and a real step is one reading late."""

    def __init__(self) -> None:
        self._readings: deque[float] = deque(maxlen=3)

    def add(self, value: float) -> float:
        self._readings.append(value)
        return sorted(self._readings)[1] if len(self._readings) == 3 else self._readings[0]


class RefreshTimer:
    """Measures how often a device renews a register, from the times between its changes.

    A value that stands still proves nothing, so longer pauses than any device needs are left out.
    """

    def __init__(self, stated_s: float | None = None) -> None:
        self._is_stated = stated_s is not None
        self.measured_s = stated_s
        self.changed_at = -math.inf
        self._value: float | None = None
        self._first_at = -math.inf
        self._intervals: deque[float] = deque(maxlen=7)

    @property
    def period_s(self) -> float:
        return SLOWEST_REFRESH_S if self.measured_s is None else self.measured_s

    def add(self, now: float, value: float) -> bool:
        """Returns whether the value is a new one."""
        if value == self._value:
            return False
        interval_s = now - self.changed_at
        if self._value is None:
            self._first_at = now  # It was renewed at some time before this first reading.
        elif self.changed_at > self._first_at and interval_s <= 1.2 * SLOWEST_REFRESH_S:
            self._intervals.append(interval_s)
            if len(self._intervals) >= 2 and not self._is_stated:
                self.measured_s = median_high(self._intervals)
        self._value, self.changed_at = value, now
        return True


class NoiseGauge:
    """Estimates a standard deviation from second differences, whose median neither a ramp nor a step disturbs."""

    def __init__(self, most: float) -> None:
        self._most = most
        self._readings: deque[float] = deque(maxlen=3)
        self._bends: deque[float] = deque(maxlen=31)
        self._steps: deque[float] = deque(maxlen=12)
        self.deviation = 0.0

    def add(self, value: float, explained: float = 0) -> None:
        """`explained` is how much of a bend may have another cause. One with much of that is left out."""
        if self._readings and abs(value - self._readings[-1]) <= _LARGEST_STEP * self._most:
            self._steps.append(abs(value - self._readings[-1]))
        self._readings.append(value)
        if len(self._readings) == 3:
            first, second, third = self._readings
            bend = abs(first - 2 * second + third)
            is_noise = explained <= 2 * max(self.deviation, self.at_most or 0, _NEXT_TO_NOTHING * self._most)
            if is_noise and bend <= _LARGEST_BEND * self._most:
                self._bends.append(bend)
        if len(self._bends) >= 3:
            deviation = min(median(self._bends) / _MEDIAN_SECOND_DIFFERENCE, self._most)
            if abs(deviation - self.deviation) > _NOTABLY_DIFFERENT * self.deviation:
                self.deviation = deviation

    @property
    def is_measured(self) -> bool:
        return len(self._bends) >= _ENOUGH_BENDS

    @property
    def at_most(self) -> float | None:
        """A rough bound that is there sooner. Other causes only widen the steps between readings, so all count."""
        if self.is_measured:
            return self.deviation
        if len(self._steps) < _ENOUGH_STEPS:
            return None
        return min(self._most, sorted(self._steps)[len(self._steps) // 3] / _LOWER_THIRD_OF_STEPS)

    def forget(self) -> None:
        """The readings so far were not all new ones."""
        self._bends.clear()
        self._steps.clear()

    def interrupt(self) -> None:
        """The next reading does not continue the last ones."""
        self._readings.clear()
