"""Weather for the simulated plant."""

import csv
import math
import random
import re
from bisect import bisect_right
from datetime import UTC, datetime
from pathlib import Path

from tiepoint.simulator.physics import Sky
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import read_text

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
_MAX_BYTES = 64 << 20
_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")


def steady(percent: float) -> Sky:
    return lambda _: percent / 100


def clouds(seed: int, clear: float = 0.95) -> Sky:
    """Passing clouds that take up to 70 % of the sun, different for each seed."""
    chance = random.Random(seed)
    waves = [(period_s * chance.uniform(0.8, 1.2), chance.uniform(0, math.tau)) for period_s in (47, 131, 409)]

    def sky(now: float) -> float:
        cover = sum(math.sin(math.tau * now / period_s + phase) for period_s, phase in waves) / 2
        return clear * (1 - 0.7 * max(0.0, min(cover, 1.0)))

    return sky


def recorded(path: Path) -> Sky:
    """A CSV of times and powers in any unit, scaled to its peak. It repeats when it ends."""
    try:
        times, powers = _series(read_text(path, _MAX_BYTES))
    except BadInputError as error:
        raise BadInputError(f"{path}: {error}") from None
    peak = max(powers)

    def sky(now: float) -> float:
        now %= times[-1]
        index = bisect_right(times, now)
        part = (now - times[index - 1]) / (times[index] - times[index - 1])
        return (powers[index - 1] + part * (powers[index] - powers[index - 1])) / peak

    return sky


def _series(text: str) -> tuple[list[float], list[float]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _DATE.search(line) and ":" in line]
    separator = next((each for each in "\t;|" if lines and each in lines[0][1]), ",")
    rows = []
    for number, line in lines:
        cells = [cell.strip() for cell in next(csv.reader([line.strip()], delimiter=separator, skipinitialspace=True))]
        try:
            (stamp,), (power,) = filter(_DATE.match, cells), filter(_NUMBER.fullmatch, cells)
            if separator == "," and "," in power:
                raise ValueError
            rows.append((_time(stamp), float(power.replace(",", ".").replace("\N{MINUS SIGN}", "-"))))
            if not math.isfinite(rows[-1][1]):
                raise ValueError
        except ValueError:
            raise BadInputError(
                f"line {number}: expected one time and one number, like 2026-06-01T12:00:00Z,1234.5"
            ) from None
    rows.sort()
    times, powers = [time - rows[0][0] for time, _ in rows], [max(0.0, power) for _, power in rows]
    if len(times) < 2 or len(set(times)) < len(times) or not max(powers):
        raise BadInputError(
            "expected at least two rows like 2026-06-01T12:00:00Z,1234.5, each at its own time, with some power"
        )
    return times, powers


def _time(text: str) -> float:
    """Only differences count, so a time without a zone may be taken as UTC."""
    iso = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text.replace("/", "-").upper())
    time = datetime.fromisoformat(iso)
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
