"""All that one planning run knows, as arrays over its steps."""

import math
from collections.abc import Callable, Mapping
from datetime import datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.forecasting.quantiles import corrected, scenarios
from tiepoint.aggregator.planning.prices import Prices
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import Floats, Series, minute
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.market import PRODUCTS, Asset, Service
from tiepoint_proto.plans import MOST_STEPS, STEP_S, Plan

_TAKEN_TO_LAST_S = 4 * 3600
"""An outage, or a limit that has no end."""


class Outlook(NamedTuple):
    """The inputs of one planning run: prices, possible power, limits, states of charge and binding offers."""

    starts: Floats
    prices: dict[str, Floats]
    """By product: a row of prices and one of penalties. A step without a price is not a number."""
    possible_kw: dict[str, Floats]
    """By resource: a row for each scenario of a generator, and otherwise one for the rating in service."""
    limits_kw: dict[str, Floats]
    charges: dict[str, float]
    fixed_kw: dict[str, Floats]
    """By product: what has been offered and can no longer be changed, else not a number."""


def look_ahead(
    portfolio: Portfolio,
    prices: Prices,
    forecasts: Mapping[str, Series],
    warn: Callable[[str], object],
    now: float | None = None,
    views: Mapping[str, View] | None = None,
    before: Plan | None = None,
) -> Outlook:
    """Without `now`, from the first price."""
    priced = [prices[Service.ENERGY]] if Service.ENERGY in prices else list(prices.values())
    first, end = min(each.start for each in priced), max(each.end for each in priced)
    start = first if now is None else now - now % STEP_S
    if not first <= start <= end - STEP_S:
        raise BadInputError(f"the prices are for {minute(first)} to {minute(end)}, and not for all of the first step")
    end = min(end, start + MOST_STEPS * STEP_S)
    for generator in portfolio.of(Asset.GENERATION):
        if not (forecast := forecasts.get(generator.id)):
            raise BadInputError(f"{generator.id} has no forecast; name its file with the key forecast, or --forecast")
        if not forecast.start <= start <= forecast.end - STEP_S:
            covered = f"{minute(forecast.start)} to {minute(forecast.end)}"
            raise BadInputError(f"the forecast of {generator.id} is for {covered}, but the plan starts {minute(start)}")
        if forecast.end < end:
            end = forecast.end
            warn(f"the plan ends at {minute(end)}, where the forecast of {generator.id} does")
    views = views or {}
    starts = start + STEP_S * np.arange((end - start) // STEP_S)
    soon = starts < start + _TAKEN_TO_LAST_S
    possible_kw = {}
    for seed, each in enumerate(portfolio.resources):
        view, kw = views.get(each.id), np.full((1, len(starts)), each.power_kw)
        if each.asset is Asset.GENERATION:
            steps = forecasts[each.id].means(start, len(starts))
            if view and view.available_kw is not None:
                steps = corrected(steps, view.available_kw)
            kw = np.clip(scenarios(steps, portfolio.scenarios, seed), 0, each.power_kw)
        if view:
            kw = np.where(soon, np.minimum(kw, view.rating_kw), kw)
        possible_kw[each.id] = kw
    priced_steps = {product: series.means(start, len(starts)).T for product, series in prices.items()}
    fixed_kw = _fixed(portfolio, before, starts, now) if before and now else {}
    for product, kw in fixed_kw.items():
        for t in starts[(np.abs(kw) > 0) & np.isnan(priced_steps.get(product, [np.nan])[0])]:
            raise BadInputError(f"{product} has been offered for {minute(t)}, and now has no price there")
    return Outlook(
        starts,
        priced_steps,
        possible_kw,
        limits_over(portfolio, starts, views),
        {each.id: charge_of(views.get(each.id), each.state_of_charge) for each in portfolio.of(Asset.STORAGE)},
        fixed_kw,
    )


def charge_of(view: View | None, otherwise: float) -> float:
    return otherwise if view is None or view.charge is None else view.charge


def limits_over(portfolio: Portfolio, starts: Floats, views: Mapping[str, View]) -> dict[str, Floats]:
    """A limit counts for every step that it touches."""
    spans = [(each.station, each.kw, *each.span) for each in portfolio.limits] + [
        (each.site, view.limit_kw, 0, view.limit_until or starts[0] + _TAKEN_TO_LAST_S)
        for each in portfolio.resources
        if (view := views.get(each.id))
    ]
    found = {site: np.full(len(starts), math.inf) for site in portfolio.sites}
    for site, kw, first, last in spans:
        found[site] = np.where((starts + STEP_S > first) & (starts < last), np.minimum(found[site], kw), found[site])
    return found


def gates(portfolio: Portfolio, now: float) -> tuple[float, float]:
    """Up to when energy is fixed, which is the next full hour, and up to when the other offers are."""
    local = datetime.fromtimestamp(now, portfolio.zone)
    last_day = local.date() + timedelta(days=local.hour >= portfolio.gate_closes_at)
    return now - now % 3600 + 3600, datetime.combine(last_day + timedelta(days=1), time(), portfolio.zone).timestamp()


def _fixed(portfolio: Portfolio, before: Plan, starts: Floats, now: float) -> dict[str, Floats]:
    energy_until, others_until = gates(portfolio, now)

    def offered(product: str, t: float) -> float:
        step = before.step_at(t)
        until = energy_until if product == Service.ENERGY else others_until
        return step.offers.get(product, 0) if step and t < until else math.nan

    return {product: np.array([offered(product, t) for t in starts]) for product in (Service.ENERGY, *PRODUCTS)}
