import json

import numpy as np
import pytest

from tests.aggregator.portfolios import T0, iso
from tests.system.stack import tiepoint
from tiepoint.aggregator.forecasting.quantiles import forecast_text
from tiepoint.aggregator.series import Series

PORTFOLIO = """
[[resource]]
id = "wind"
kind = "wind"
power_kw = 2000
services = ["fcr_up"]

[[resource]]
id = "battery"
kind = "battery"
power_kw = 1000
energy_kwh = 1000
cost_eur_mwh = 50
"""


@pytest.fixture
def run(tmp_path):
    """Four hours of 1,000 kW that were forecast as 1,200. The battery is out in the third."""
    prices = (f"{iso(hour)},{rest}\n" for hour in range(4) for rest in ("energy,50,10", "fcr_up,20,100"))
    (tmp_path / "prices.csv").write_text("start,service,price,penalty\n" + "".join(prices))
    (tmp_path / "forecast.csv").write_text(forecast_text(Series(T0, 3600, np.full((4, 22), 1200)), T0))
    (tmp_path / "portfolio.toml").write_text(PORTFOLIO)

    def run(*more, wind=(1000, 1000, 1000, 1000)):
        rows = (f"{iso(hour)},{kw},{int(hour == 2)}\n" for hour, kw in enumerate(wind))
        (tmp_path / "series.csv").write_text("start,wind,out:battery\n" + "".join(rows))
        files = "--prices", "prices.csv", "--series", "series.csv", "--forecast", "forecast.csv"
        return tiepoint("backtest", "portfolio.toml", *files, *more, cwd=tmp_path)

    return run


def test_the_six_indicators_of_a_case_worked_out_by_hand(run, tmp_path):
    found = json.loads(run("--json", "--html", "report.html").stdout)
    stochastic, deterministic, usual, perfect = found["runs"]
    assert (found["forecast_error_percent"], found["link_availability_percent"]) == ({"wind": 10}, 87.5)
    # Three hours of energy and four of FCR. In the third the wind holds the reserve, so what it sold is missing.
    # For the fourth it has then sold nothing, and delivers all the same.
    assert perfect["revenue_eur"] == pytest.approx(150 + 80 - 10 - 10, abs=0.1)
    # The live output mends the forecast for an hour in two, and it plans three times.
    assert 200 - 4 * 2 < usual["revenue_eur"] < 200
    assert deterministic["revenue_eur"] == pytest.approx(stochastic["revenue_eur"], abs=0.1)
    assert 95 < deterministic["scheduling_performance_percent"] < 100
    assert perfect["revenue_increase_percent"] == pytest.approx(100 * (210 / usual["revenue_eur"] - 1), abs=0.1)
    assert (perfect["delivery_percent"], perfect["redispatch_success_percent"]) == ({"fcr_up": 100}, 100)
    assert (tmp_path / "report.html").read_text().count('role="img"') == 4


def test_a_reserve_that_nothing_can_take_over_is_not_delivered_and_is_fined(run):
    perfect = json.loads(run("--json", wind=(1000, 1000, 0, 1000)).stdout)["runs"][-1]
    assert (perfect["delivery_percent"], perfect["redispatch_success_percent"]) == ({"fcr_up": 75}, None)
    assert (perfect["revenue_eur"], perfect["penalties_eur"]) == pytest.approx((150 + 60 - 110, 100 + 10), abs=0.1)


def test_a_gap_in_the_series_is_named(run):
    done = run(wind=(1000, "", 1000, 1000))
    assert (done.returncode, done.stderr) == (2, "tiepoint: series.csv: wind has a gap at 2027-01-04 01:00 UTC\n")
