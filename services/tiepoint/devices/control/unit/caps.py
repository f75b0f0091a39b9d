"""The cap that an inverter has accepted, and the earlier ones that may still be acting."""

import math
from collections import deque


class Caps:
    """The recent caps of one inverter. No limit is a cap at the rating."""

    def __init__(self, cap_kw: float) -> None:
        self.cap_kw = cap_kw
        self.changed_at = -math.inf
        self.previous_kw = cap_kw
        self.earlier: deque[tuple[float, float]] = deque()
        """Higher caps, each with the time at which it was replaced."""

    @property
    def highest_kw(self) -> float:
        return max(self.cap_kw, *(cap_kw for _, cap_kw in self.earlier)) if self.earlier else self.cap_kw

    def change(self, cap_kw: float, now: float) -> None:
        if cap_kw < self.cap_kw:
            self.earlier.append((now, self.cap_kw))
        self.previous_kw, self.cap_kw, self.changed_at = self.cap_kw, cap_kw, now

    def expire(self, replaced_before: float) -> None:
        while self.earlier and self.earlier[0][0] < replaced_before:
            self.earlier.popleft()
