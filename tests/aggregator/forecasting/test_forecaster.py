import json

import numpy as np
import pytest

from tests.aggregator.portfolios import T0, iso
from tests.system.stack import tiepoint
from tiepoint.aggregator.forecasting.forecaster import Forecaster
from tiepoint.aggregator.forecasting.quantiles import read_forecast
from tiepoint.aggregator.series import Series
from tiepoint_proto.errors import BadInputError


def made_up(days):
    """By the hour: a weather forecast, and an output that follows it with an error."""
    chance = np.random.default_rng(3)
    weather = np.repeat(chance.uniform(0.1, 0.9, 4 * (days + 2)), 6)
    return weather, 1000 * (weather + chance.normal(0, 0.04, len(weather)))[: 24 * days]


def test_it_beats_persistence_on_unseen_days_and_writes_a_file_that_the_planner_reads(tmp_path):
    weather, output = made_up(40)
    for name, heading, values in ("past", "kW", output), ("weather", "speed", weather):
        rows = (f"{iso(hour)},{value:.4f}\n" for hour, value in enumerate(values) if not 100 < hour < 110)
        (tmp_path / f"{name}.csv").write_text(f"Time,{heading}\n" + "".join(rows))
    arguments = ("past.csv", "--weather", "weather.csv", "--power-kw", 1000, "--output", "ahead.csv", "--json")
    scores = json.loads(tiepoint("forecast", *arguments, cwd=tmp_path).stdout)["scores"]
    assert [each["error_percent"] < each["persistence_percent"] / 2 for each in scores] == [True] * 3
    assert [80 < each["within_90_percent"] < 99 for each in scores] == [True] * 3
    ahead = read_forecast(tmp_path / "ahead.csv", pytest.fail)
    assert (ahead.start, len(ahead.values)) == (T0 + 40 * 86400, 192)
    assert np.abs(ahead.values[::4, 0] - 1000 * weather[-48:]).mean() < 40


def test_a_forecast_knows_nothing_of_its_own_future():
    output, start = made_up(20)[1], T0 + 16 * 86400
    changed = np.where(np.arange(len(output)) < 16 * 24, output, 0)
    one, other = (Forecaster(Series(T0, 3600, each[:, None]), 1000, None, start) for each in (output, changed))
    assert np.array_equal(one.forecast(start).values, other.forecast(start).values)


def test_too_short_a_history_is_refused():
    with pytest.raises(BadInputError, match=r"3\.0 days of output to learn from"):
        Forecaster(Series(T0, 3600, made_up(3)[1][:, None]), 1000)
