"""P over a period of any length, in a fixed amount of memory, with every peak kept."""

import numpy as np

from tiepoint.audit.evidence.columns import Floats

_MOST_BUCKETS = 1600


class PowerTrace:
    """The readings of a period, in buckets that widen as it grows."""

    def __init__(self, start_t: float) -> None:
        self.start_t, self.width_s = start_t, 0.05
        self.buckets: dict[int, list[float]] = {}
        """The lowest and the highest kW in each."""

    def add(self, t: float, p_kw: float) -> None:
        index = int((t - self.start_t) / self.width_s)
        bucket = self.buckets.get(index)
        if bucket is None:
            self.buckets[index] = [p_kw, p_kw]
            while index >= _MOST_BUCKETS:
                index //= 2
                self._halve()
        elif p_kw < bucket[0]:
            bucket[0] = p_kw
        elif p_kw > bucket[1]:
            bucket[1] = p_kw

    def add_all(self, t: Floats, p_kw: Floats) -> None:
        """Readings in the order of their times. Only each bucket's lowest and highest count."""
        self.add(float(t[-1]), float(p_kw[-1]))  # First, so that the buckets are as wide as they will be.
        indexes = ((t - self.start_t) / self.width_s).astype(int)
        starts = np.flatnonzero(np.diff(indexes, prepend=indexes[0] - 1))
        for extreme in np.minimum, np.maximum:
            for each_t, each_kw in zip(t[starts].tolist(), extreme.reduceat(p_kw, starts).tolist(), strict=True):
                self.add(each_t, each_kw)

    def _halve(self) -> None:
        merged: dict[int, list[float]] = {}
        for index, (low, high) in self.buckets.items():
            other = merged.get(index // 2, (low, high))
            merged[index // 2] = [min(low, other[0]), max(high, other[1])]
        self.buckets, self.width_s = merged, 2 * self.width_s
