"""Says how many days are left until a disk is full, from how its free room has shrunk."""

import asyncio
import contextlib
import math
import shutil
import statistics
from collections import deque
from pathlib import Path

from tiepoint.runtime import clock

_DAY_S = 86400
_LOOK_EVERY_S, _NOTE_EVERY_S = 5, 300
_LONGEST_TREND_S, _SHORTEST_TREND_S = 3 * _DAY_S, 6 * 3600
"""Packing and trimming free room each hour, so a shorter time shows no trend."""
_STEPS_IN_DAYS = (1, 3, 7, 14, 30)
_CLEARS_AT = 1.2
"""Times the threshold that raised a warning, so that a forecast near one does not raise it again and again."""
_LITTLE_ROOM_BYTES, _LITTLE_ROOM_SHARE = 10**9, 0.25


class Forecast:
    """The warning about one disk. Pure: time is an argument.

    An alarm keeps the text that it was raised with, so each step towards a full disk is a warning of its own.
    """

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}
        self._notes: deque[tuple[float, int]] = deque(maxlen=_LONGEST_TREND_S // _NOTE_EVERY_S)
        self._bytes_a_day = 0.0

    def observe(self, now_s: float, free_bytes: int, total_bytes: int) -> None:
        self._note(now_s, free_bytes)
        days_left = free_bytes / self._bytes_a_day if self._bytes_a_day > 0 else math.inf
        free, warnings = f"{free_bytes / 1e6:,.0f} MB are free", {}
        for days in _STEPS_IN_DAYS:
            if self._is_below(f"disk:{days}d", days_left, days):
                left = f"about {days_left:.0f} days" if days_left >= 2 else f"about {24 * days_left:.0f} hours"
                warnings[f"disk:{days}d"] = f"The disk will be full in {left}: {free}"
                break
        if self._is_below("disk", free_bytes, min(_LITTLE_ROOM_BYTES, _LITTLE_ROOM_SHARE * total_bytes)):
            warnings["disk"] = f"The disk is nearly full: {free}"
        self.warnings = {name: self.warnings.get(name, text) for name, text in warnings.items()}

    def _is_below(self, warning: str, value: float, threshold: float) -> bool:
        return value < threshold * (_CLEARS_AT if warning in self.warnings else 1)

    def _note(self, now_s: float, free_bytes: int) -> None:
        if self._notes and now_s - self._notes[-1][0] < _NOTE_EVERY_S:
            return
        self._notes.append((now_s, free_bytes))
        if now_s - self._notes[0][0] >= _SHORTEST_TREND_S:
            times_s, free = zip(*self._notes, strict=True)
            self._bytes_a_day = -statistics.linear_regression(times_s, free).slope * _DAY_S


async def watch(folder: Path, forecast: Forecast) -> None:
    while True:
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(folder)
            forecast.observe(clock.monotonic(), usage.free, usage.total)
        await asyncio.sleep(_LOOK_EVERY_S)
