"""One planning run from files, with its result checked."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.forecasting.quantiles import read_forecast
from tiepoint.aggregator.planning.checker import violations
from tiepoint.aggregator.planning.outlook import Outlook, look_ahead
from tiepoint.aggregator.planning.planner import make_plan
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import minute
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.plans import Plan


def plan_from_files(
    portfolio: Portfolio,
    warn: Callable[[str], object],
    now: float | None = None,
    views: Mapping[str, View] | None = None,
    before: Plan | None = None,
) -> Plan:
    if not portfolio.prices:
        raise BadInputError("there are no prices; name their file with the key prices, or --prices")
    prices = read_prices(Path(portfolio.prices), portfolio.zone)
    forecasts = {
        each.id: read_forecast(Path(each.forecast), warn, now or math.inf, portfolio.zone, each.power_kw)
        for each in portfolio.resources
        if each.forecast
    }
    return checked_plan(portfolio, look_ahead(portfolio, prices, forecasts, warn, now, views, before))


def checked_plan(portfolio: Portfolio, outlook: Outlook) -> Plan:
    plan = make_plan(portfolio, outlook)
    for index, who, constraint in violations(portfolio, outlook, plan):
        raise BadInputError(f"the checker refuses the plan: {who} at {minute(outlook.starts[index])}: {constraint}")
    return plan
