"""Weather for the simulated plant."""

import csv
import math
import random
from bisect import bisect_right
from datetime import datetime
from pathlib import Path

from tiepoint.testbench.physics import Sky
from tiepoint_proto.errors import BadInputError


def clouds(seed: int, clear: float = 0.95) -> Sky:
    """Passing clouds that take up to 70 % of the sun, different for each seed."""
    chance = random.Random(seed)
    waves = [(period_s * chance.uniform(0.8, 1.2), chance.uniform(0, math.tau)) for period_s in (47, 131, 409)]

    def sky(now: float) -> float:
        cover = sum(math.sin(math.tau * now / period_s + phase) for period_s, phase in waves) / 2
        return clear * (1 - 0.7 * max(0.0, min(cover, 1.0)))

    return sky


def recorded(path: Path) -> Sky:
    """A CSV of ISO 8601 times and powers in any unit, scaled to its peak. It repeats when it ends."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = [row for row in csv.reader(file) if row and row[0][:1].isdigit()]
        stamps = [datetime.fromisoformat(row[0]) for row in rows]
        times = [(stamp - stamps[0]).total_seconds() for stamp in stamps]
        powers = [max(0.0, float(row[1])) for row in rows]
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise BadInputError(f"{path}: expected UTF-8 rows like 2026-06-01T12:00:00Z,1234.5 ({error})") from None
    if len(set(times)) < 2 or times != sorted(set(times)) or not max(powers):
        raise BadInputError(f"{path}: expected at least two rows, in order of time, with some power")
    peak = max(powers)

    def sky(now: float) -> float:
        now %= times[-1]
        index = bisect_right(times, now)
        part = (now - times[index - 1]) / (times[index] - times[index - 1])
        return (powers[index - 1] + part * (powers[index] - powers[index - 1])) / peak

    return sky
