"""What one run of a backtest earns, and how well it delivers."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from tiepoint.aggregator.backtest.ideal_plants import Given
from tiepoint.aggregator.dispatch.merit_order import Dispatch, View
from tiepoint.aggregator.planning.prices import Prices
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint_proto.market import DOWN, PRODUCTS, RESERVES, UP, Asset, Service
from tiepoint_proto.plans import STEP_H, STEP_S, Step

TICK_S = 30
_ENOUGH = 0.95
"""The share of an offer that counts as all of it."""


class Run(Struct):
    """The indicators are percentages, and None where there was nothing to count."""

    strategy: str
    revenue_eur: float
    penalties_eur: float
    delivery_percent: dict[Service, float]
    redispatch_success_percent: float | None
    revenue_increase_percent: float | None = None
    scheduling_performance_percent: float | None = None
    failed_plans: int = 0
    earned_eur: list[float] = []
    """For each step, as is the next."""
    charge_percent: list[float] = []


class Ledger:
    """Settles as the planner expects. The energy of a called reserve gets the price, and is no imbalance."""

    def __init__(self, portfolio: Portfolio, prices: Prices) -> None:
        self._portfolio, self._prices = portfolio, prices
        self._means = dict[str, float]()
        self._ticks = Counter[tuple[str, Service]]()
        self._earned_eur: list[float] = []
        self._charges: list[float] = []
        self._penalties_eur = 0.0

    def enter(self, step: Step, sent: Dispatch, views: Mapping[str, View], given: Mapping[str, Given]) -> None:
        resources = self._portfolio.resources
        found = {
            "delivered": sum(each.kw for each in given.values()),
            "unasked": sum(each.unasked_kw for each in given.values()),
            "cost": sum(
                (each.cost_eur_mwh or 0) * max(0.0, given[each.id].kw)
                for each in resources
                if each.asset is not Asset.GENERATION
            ),
        }
        for service in filter(step.owed_kw, RESERVES):
            owed_kw = step.owed_kw(service)
            there_kw = sum(duties.kw(service) for name, duties in sent.duties.items() if given[name].as_due)
            found[service], delivered = max(0.0, 1 - there_kw / owed_kw), there_kw >= _ENOUGH * owed_kw
            needed = sent.moved_kw[service] > (1 - _ENOUGH) * owed_kw and self._is_possible(service, step, views)
            counts = {"scheduled": True, "delivered": delivered, "needed": needed, "moved": needed and delivered}
            self._ticks.update((name, service) for name, it_does in counts.items() if it_does)
        self._means |= {name: self._means.get(name, 0) + value * TICK_S / STEP_S for name, value in found.items()}

    def _is_possible(self, service: Service, step: Step, views: Mapping[str, View]) -> bool:
        """Without asking the dispatcher: those that can give it have the power for all that is owed on its side."""
        side, possible_kw = UP if service in UP else DOWN, 0.0
        for each in (each for each in self._portfolio.resources if service in each.reserves):
            view = views[each.id]
            kw = min(view.rating_kw, math.inf if view.available_kw is None else view.available_kw)
            possible_kw += kw if view.charge is None else min(kw, each.spare_kwh(view.charge)[side is DOWN] / STEP_H)
        return possible_kw >= sum(map(step.owed_kw, side))

    def settle(self, step: Step, start: float, charges: Mapping[str, float]) -> None:
        means, self._means = self._means, {}
        earned, fined = -means["cost"], 0.0
        for product, series in self._prices.items():
            (price, penalty), kw = np.nan_to_num(series.means(start, 1)[0]).tolist(), step.offers.get(product, 0)
            if product == Service.ENERGY:
                earned, fined = earned + price * means["delivered"], fined + penalty * abs(means["unasked"] - kw)
            elif kw:
                missing_kw = kw * max(means.get(service, 0) for service in PRODUCTS[product])
                earned, fined = earned + price * kw - max(price, 0) * missing_kw, fined + penalty * missing_kw
        self._earned_eur.append(round((earned - fined) * STEP_H / 1000, 4))
        self._penalties_eur += fined * STEP_H / 1000
        self._charges.append(round(100 * sum(charges.values()) / (len(charges) or 1), 1))

    def result(self, strategy: str, charges: Mapping[str, float]) -> Run:
        """What a battery ends with, more or less than it began with, counts at the mean price."""
        ticks, batteries = self._ticks, self._portfolio.of(Asset.STORAGE)
        left_kwh = sum((charges[each.id] - each.state_of_charge) * (each.energy_kwh or 0) for each in batteries)
        left_eur = left_kwh / 1000 * float(self._prices[Service.ENERGY].values[:, 0].mean())
        return Run(
            strategy,
            round(sum(self._earned_eur) + left_eur, 2),
            round(self._penalties_eur, 2),
            {
                s: round(100 * ticks["delivered", s] / ticks["scheduled", s], 1)
                for s in RESERVES
                if ticks["scheduled", s]
            },
            percent_of(*(sum(ticks[name, service] for service in RESERVES) for name in ("moved", "needed"))),
            earned_eur=self._earned_eur,
            charge_percent=self._charges,
        )


def percent_of(part: float, whole: float) -> float | None:
    return round(100 * part / abs(whole), 1) if whole else None
