"""Tells a meter's noise from an excess over a limit.

Nothing is taken on the producer's word: the noise is measured from the readings themselves, and counts only up to the
accuracy that the grid code asks of the meter. A meter that reads steadily gets no allowance at all.
"""

import math
from collections import deque
from itertools import islice
from statistics import fmean, median

import numpy as np

from tiepoint.audit.evidence.columns import Floats

_KEPT, _ENOUGH = 40, 3
_RENEWED_WITHIN_S = 12.0
"""Until then, the same value again may be the same reading."""
_MEDIAN_SECOND_DIFFERENCE = 1.65
"""Of white noise, in standard deviations. A ramp does not show in it."""
_DEVIATIONS = 5


class Noise:
    """The latest readings of one meter."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque(maxlen=_KEPT)
        self._last, self._renewed_by = math.nan, -math.inf

    def add(self, t: float, value: float) -> None:
        if value != self._last or t > self._renewed_by:
            self._last, self._renewed_by = value, t + _RENEWED_WITHIN_S
            self._readings.append((t, value))

    def add_all(self, times: Floats, values: Floats) -> None:
        """Each change is kept, so those before the last few would be pushed out anyway."""
        changes = np.flatnonzero(np.diff(values)) + 1
        start = changes[-_KEPT] - 1 if len(changes) >= _KEPT else 0
        for t, value in zip(times[start:].tolist(), values[start:].tolist(), strict=True):
            self.add(t, value)

    def explains(self, ceiling: float, since_t: float, accuracy: float) -> bool:
        """Whether the last reading, and the mean of those since `since_t`, are above `ceiling` only by chance."""
        scatter = _DEVIATIONS * self._deviation(accuracy)
        values = [value for t, value in self._readings if t >= since_t] or [self._readings[-1][1]]
        last_is_within = values[-1] <= ceiling + min(scatter, accuracy)
        return last_is_within and fmean(values) <= ceiling + min(scatter / math.sqrt(len(values)), accuracy)

    def _deviation(self, accuracy: float) -> float:
        values = [value for _, value in self._readings]
        triples = zip(values, islice(values, 1, None), islice(values, 2, None), strict=False)
        bends = [bend for first, second, third in triples if (bend := abs(first - 2 * second + third)) <= 4 * accuracy]
        return median(bends) / _MEDIAN_SECOND_DIFFERENCE if len(bends) >= _ENOUGH else 0
