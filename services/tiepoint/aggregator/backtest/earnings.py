"""What one run of a backtest earns, and how well it delivers."""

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
    """The result of one strategy. The indicators are percentages, and None where there was nothing to count."""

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
    """The account of one run: it takes in each tick, and settles each step as the planner expects.

    The energy of a called reserve gets the price of energy, and is no imbalance.
    """

    def __init__(self, portfolio: Portfolio, prices: Prices) -> None:
        self._portfolio, self._prices = portfolio, prices
        self._means = dict[str, float]()
        """Over the step so far: the kW delivered and unasked, their cost, and the missing share of each reserve."""
        self._ticks = Counter[tuple[str, Service]]()
        """How often each reserve was scheduled, was delivered, needed to be moved, and was moved."""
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
            held_kw = sum(duties.kw(service) for name, duties in sent.duties.items() if given[name].as_due)
            found[service] = max(0.0, 1 - held_kw / owed_kw)
            delivered = held_kw >= _ENOUGH * owed_kw
            needed = sent.moved_kw[service] > (1 - _ENOUGH) * owed_kw and self._is_possible(service, step, views)
            counts = {"scheduled": True, "delivered": delivered, "needed": needed, "moved": needed and delivered}
            self._ticks.update((name, service) for name, applies in counts.items() if applies)
        self._means |= {name: self._means.get(name, 0) + value * TICK_S / STEP_S for name, value in found.items()}

    def _is_possible(self, service: Service, step: Step, views: Mapping[str, View]) -> bool:
        """Without asking the dispatcher: those that can give it have the power for all that is owed on its side."""
        side = UP if service in UP else DOWN
        possible_kw = 0.0
        for each in self._portfolio.resources:
            if service not in each.reserves:
                continue
            view = views[each.id]
            kw = view.rating_kw
            if view.available_kw is not None:
                kw = min(kw, view.available_kw)
            if view.charge is not None:
                gives_kwh, takes_kwh = each.spare_kwh(view.charge)
                spare_kwh = takes_kwh if side is DOWN else gives_kwh
                kw = min(kw, spare_kwh / STEP_H)
            possible_kw += kw
        return possible_kw >= sum(map(step.owed_kw, side))

    def settle(self, step: Step, start: float, charges: Mapping[str, float]) -> None:
        means, self._means = self._means, {}
        earned, fined = -means["cost"], 0.0
        for product, series in self._prices.items():
            price, penalty = np.nan_to_num(series.means(start, 1)[0]).tolist()
            offered_kw = step.offers.get(product, 0)
            if product == Service.ENERGY:
                imbalance_kw = abs(means["unasked"] - offered_kw)
                earned += price * means["delivered"]
                fined += penalty * imbalance_kw
            elif offered_kw:
                missing_kw = offered_kw * max(means.get(service, 0) for service in PRODUCTS[product])
                earned = earned + price * offered_kw - max(price, 0) * missing_kw
                fined += penalty * missing_kw
        self._earned_eur.append(round((earned - fined) * STEP_H / 1000, 4))
        self._penalties_eur += fined * STEP_H / 1000
        self._charges.append(round(100 * sum(charges.values()) / (len(charges) or 1), 1))

    def result(self, strategy: str, charges: Mapping[str, float]) -> Run:
        """What a battery ends with, more or less than it began with, counts at the mean price."""
        ticks, batteries = self._ticks, self._portfolio.of(Asset.STORAGE)
        left_kwh = sum((charges[each.id] - each.state_of_charge) * (each.energy_kwh or 0) for each in batteries)
        left_eur = left_kwh / 1000 * float(self._prices[Service.ENERGY].values[:, 0].mean())
        delivery_percent = {
            service: round(100 * ticks["delivered", service] / ticks["scheduled", service], 1)
            for service in RESERVES
            if ticks["scheduled", service]
        }
        moves_needed = sum(ticks["needed", service] for service in RESERVES)
        moves_made = sum(ticks["moved", service] for service in RESERVES)
        return Run(
            strategy,
            revenue_eur=round(sum(self._earned_eur) + left_eur, 2),
            penalties_eur=round(self._penalties_eur, 2),
            delivery_percent=delivery_percent,
            redispatch_success_percent=percent_of(moves_made, moves_needed),
            earned_eur=self._earned_eur,
            charge_percent=self._charges,
        )


def percent_of(part: float, whole: float) -> float | None:
    return round(100 * part / abs(whole), 1) if whole else None
