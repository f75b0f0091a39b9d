"""What one cycle of the regulator knows, frozen before it computes."""

from collections import deque
from dataclasses import dataclass


@dataclass(frozen=True)
class InverterState:
    rated_kw: float
    rated_kvar: float = 0
    controllable: bool = True
    """False while it is unreachable or will not take a limit."""
    read_at: float = 0
    p_kw: float | None = None
    q_kvar: float | None = None
    cap_kw: float | None = None
    """The limit that it is known to have taken."""
    outside_kw: float | None = None
    step_kw: float = 0
    levels_kw: tuple[float, ...] = ()
    running: bool = True
    charge_percent: float | None = None
    told_kw: float | None = None
    """A battery's set-point, as far as it is known to have taken it."""


class Trace:
    """The recent readings of one quantity at the meter."""

    _KEPT_S = 60.0

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque()

    def add(self, at: float, value: float) -> None:
        self._readings.append((at, value))
        while at - self._readings[0][0] > self._KEPT_S:
            self._readings.popleft()

    def steady_since(self, since: float, band: float) -> bool:
        """Whether it has stayed within `band`, from a reading at or before `since` until now."""
        low, high = float("inf"), float("-inf")
        for at, value in reversed(self._readings):
            low, high = min(low, value), max(high, value)
            if at <= since or high - low > band:
                return high - low <= band
        return False
