"""Small portfolios and their files."""

from datetime import UTC, datetime, timedelta

import numpy as np

from tiepoint.aggregator.planning.outlook import look_ahead
from tiepoint.aggregator.planning.run import checked_plan
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import Series
from tiepoint_proto.files.toml_file import convert

START = datetime(2027, 1, 4, tzinfo=UTC)
T0 = START.timestamp()
BATTERY = {"id": "battery", "kind": "battery", "power_kw": 1000, "energy_kwh": 1000, "station": "site"}
WIND = {"id": "wind", "kind": "wind", "power_kw": 2000, "station": "site"}
LOAD = {"id": "load", "kind": "load", "power_kw": 400}


def portfolio_of(*resources, **settings):
    return convert({"resource": list(resources), **settings}, Portfolio)


def hourly(*rows):
    return Series(T0, 3600, np.array(rows, float))


def outlook_of(portfolio, wind=None, penalty=0, now=None, before=None, **prices):
    """Prices by the hour. An hour of wind is its kW, or its 21 quantiles."""
    rows = [[np.mean(each), *np.broadcast_to(each, 21)] for each in wind or ()]
    series = {name: hourly(*[(price, penalty) for price in each]) for name, each in prices.items()}
    return look_ahead(portfolio, series, {"wind": hourly(*rows)} if wind else {}, print, now, None, before)


def planned(portfolio, **given):
    return checked_plan(portfolio, outlook_of(portfolio, **given))


def iso(hours, start=START):
    return f"{start + timedelta(hours=hours):%Y-%m-%dT%H:%M}Z"
