"""Writes the reference portfolio, with made-up weather and prices around a given day."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tiepoint.aggregator.forecasting.quantiles import LEVELS, forecast_text
from tiepoint.aggregator.series import Floats, Series
from tiepoint.runtime.sockets import free_port
from tiepoint_proto.plans import STEP_S

_EXAMPLE = Path(__file__).with_name("example")
_PAST_DAYS, _BACKTEST_DAYS, _DAYS_AHEAD, _DAY = 60, 7, 3, 96
_RESERVES = {"fcr": (14, 40), "afrr_up": (7, 30), "afrr_down": (4, 30), "ffr": (2, 10)}
"""The usual price, and the penalty."""


def write_reference(folder: Path, now: float, *, staged: bool = False) -> None:
    """A `staged` one is on free ports, and for the next hour FCR pays a battery better than anything else."""
    ports: dict[str, int] = {}
    for file in sorted(_EXAMPLE.rglob("*.toml")):
        (copy := folder / file.relative_to(_EXAMPLE)).parent.mkdir(parents=True, exist_ok=True)
        text = file.read_text(encoding="utf-8")
        if staged:
            text = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports.setdefault(port[0], free_port())), text)
        copy.write_text(text, encoding="utf-8")
    today, past, chance = now - now % 86400, _PAST_DAYS * _DAY, np.random.default_rng(1)
    starts = today + STEP_S * np.arange(-past, _DAYS_AHEAD * _DAY)

    def drift(hours: float) -> Floats:
        """Noise of size 1 that takes about that long to change."""
        kernel = np.exp(-np.arange(round(24 * hours)) / (4 * hours))
        found = np.convolve(chance.standard_normal(len(starts) + len(kernel) - 1), kernel, "valid")
        return np.asarray(found / np.linalg.norm(kernel))

    hours, wind, cloud = starts % 86400 / 3600, 7.5 + 2.8 * drift(20), drift(12)
    clear = np.maximum(0, np.sin(math.pi * (hours - 6) / 12)) ** 1.5

    def output_kw(name: str, weather: Floats) -> Floats:
        if name == "wind":
            return 12000 * np.clip((weather - 3) / 9, 0, 1) ** 2
        return np.asarray(3000 * clear * np.clip(0.7 - 0.25 * weather, 0.1, 0.95))

    columns: dict[str, Floats] = {}
    for name, forecast, error in ("wind", wind, 1.0), ("pv", cloud, 0.5):
        columns |= {name: output_kw(name, forecast + error * drift(3)), f"weather:{name}": forecast}
        spread = error * 0.59 * np.log(LEVELS / (1 - LEVELS))
        quantiles = np.sort([output_kw(name, forecast + each) for each in spread], axis=0)
        ahead = Series(today, STEP_S, np.vstack([quantiles.mean(axis=0), quantiles]).T[past:])
        (folder / f"forecast-{name}.csv").write_text(forecast_text(ahead, today))
    columns |= {"frequency": 50 + 0.02 * drift(0.25), "afrr": np.clip(0.2 * drift(0.25), -1, 1)}
    columns["out:battery"] = ((starts - today + 3 * 86400) // 7200 == 5) * 1.0
    rows = [[_iso(t), *(f"{each[index]:.3f}" for each in columns.values())] for index, t in enumerate(starts[:past])]
    (folder / "series.csv").write_text("".join(",".join(row) + "\n" for row in [["start", *columns], *rows]))

    energy = 75 - 22 * np.cos(2 * math.pi * (hours - 1.5) / 12) - 25 * clear - 5 * (wind - 7.5) + 10 * drift(2)
    prices = {"energy": (energy, 15)} | {
        name: (eur * np.exp(0.3 * drift(4)), fine) for name, (eur, fine) in _RESERVES.items()
    }
    if staged:
        soon = np.abs(starts - now) <= 3600
        prices["fcr"][0][soon] = np.maximum(energy[soon] - 1, 30)
    for name, first, last in ("prices", past, len(starts)), ("past-prices", past - _BACKTEST_DAYS * _DAY, past):
        lines = (
            f"{_iso(starts[index])},{service},{price[index]:.2f},{penalty}\n"
            for index in range(first, last, 4)
            for service, (price, penalty) in prices.items()
        )
        (folder / f"{name}.csv").write_text("start,service,price,penalty\n" + "".join(lines))


def _iso(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H:%MZ}"
