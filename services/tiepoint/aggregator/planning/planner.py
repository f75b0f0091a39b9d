"""The planning problem. docs/planning.md states it in words.

Offers, shares, and what batteries and loads do are decided once. What wind and PV make is decided for each scenario.
Power is in kW and money in thousandths of a euro, which keeps the coefficients near 1.
"""

import math
import time
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np

from tiepoint.aggregator.planning.outlook import Outlook
from tiepoint.aggregator.planning.programme import Programme, Solution, Terms, Variables, solve, times
from tiepoint.aggregator.portfolio import FFR_OF_A_ROTOR, Portfolio, Resource
from tiepoint.aggregator.series import Floats
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.market import BALANCING, DOWN, PRODUCTS, RESERVES, SMOOTHING, UP, Asset, Duties, Service
from tiepoint_proto.plans import STEP_H, Plan, Step

SOLVE_WITHIN_S, _GIVE_UP_AFTER_S = 25.0, 120.0
_GAP, _STOCHASTIC_GAP = 1e-5, 0.01
_WORST = 0.2
"""The share of the scenarios that risk aversion weighs."""
_TIE = 1e-4
"""So that of two plans that earn the same, the calmer one is chosen."""
_UNTHINKABLE = 1e7
_FFR_LASTS_H = 60 / 3600


def make_plan(portfolio: Portfolio, outlook: Outlook) -> Plan:
    began = time.perf_counter()
    problem = _Problem(portfolio, outlook)
    solver = problem.programme.solver()
    built = time.perf_counter()
    solution = solve(solver, _STOCHASTIC_GAP if portfolio.scenarios > 1 else _GAP, SOLVE_WITHIN_S, _GIVE_UP_AFTER_S)
    solved = time.perf_counter()
    if solution is None:
        raise BadInputError(f"no plan was found within {_GIVE_UP_AFTER_S:g} s; try fewer scenarios")
    plan = problem.read(solution)
    plan.build_s, plan.solve_s = round(built - began, 3), round(solved - built, 3)
    return plan


class _Problem:
    """The programme for one outlook, with the variables that the plan is read from once it is solved."""

    def __init__(self, portfolio: Portfolio, outlook: Outlook) -> None:
        self._portfolio, self._outlook, self.programme = portfolio, outlook, Programme()
        self._steps = (len(outlook.starts),)
        self._cases = (max(map(len, outlook.possible_kw.values())), *self._steps)
        self._revenue: Terms = []
        self._offers: dict[str, Variables] = {}
        self._missing: Terms = []
        self._shares: dict[str, dict[Service, Variables]] = {}
        self._held = defaultdict[Service, Terms](list)
        """What is really there, in each scenario."""
        self._power: dict[str, Terms] = {}
        self._most: dict[str, Terms] = {}
        """The power with every upward reserve called."""
        self._charges: dict[str, Variables] = {}
        self._missed_kwh: dict[str, Terms] = {}
        sold = {service for product in outlook.prices for service in PRODUCTS.get(product, ())}
        add = {Asset.STORAGE: self._add_battery, Asset.GENERATION: self._add_generator, Asset.LOADS: self._add_load}
        for each in portfolio.resources:
            self._shares[each.id] = {
                service: self._share(each, service) for service in each.reserves if service in sold
            }
            add[each.asset](each)
        for site, resources in portfolio.sites.items():
            self._add_site(resources, outlook.limits_kw[site])
        self._sell_energy()
        self._sell_reserves()
        self._weigh_the_risk()

    def _share(self, resource: Resource, service: Service) -> Variables:
        possible_kw = self._outlook.possible_kw[resource.id].max(axis=0)
        if service is Service.VOLTAGE:
            possible_kw = resource.reactive_kvar * (possible_kw > 0)
        elif resource.asset is Asset.STORAGE:
            possible_kw = 2 * possible_kw  # From full charging to full discharging.
        elif service is Service.FFR:
            unlimited = np.isinf(self._outlook.limits_kw[resource.site])
            possible_kw = np.minimum(possible_kw, FFR_OF_A_ROTOR * resource.power_kw) * unlimited
        share = self.programme.variables(self._steps, high=possible_kw)
        self.programme.gain([(-_TIE, share)])
        if resource.asset is not Asset.GENERATION or service is Service.VOLTAGE:
            self._held[service].append((1, share))
        return share

    def _shares_of(self, resource: Resource, services: tuple[Service, ...]) -> Terms:
        return [(1, share) for service, share in self._shares[resource.id].items() if service in services]

    def _add_battery(self, battery: Resource) -> None:
        programme, (rated_kw,), kwh = self.programme, self._outlook.possible_kw[battery.id], battery.energy_kwh or 0
        trades, each_way = Service.ENERGY in self._outlook.prices, battery.each_way
        gives = programme.variables(self._steps, high=rated_kw * trades)
        takes = programme.variables(self._steps, high=rated_kw * trades)
        power: Terms = [(1, gives), (-1, takes)]
        upward, downward = self._shares_of(battery, UP), self._shares_of(battery, DOWN)
        self._power[battery.id] = power
        self._most[battery.id] = power + upward

        # It never charges and discharges in the same step.
        giving = programme.variables(self._steps, high=1, integer=True)
        programme.require([(1, gives), (-rated_kw, giving)], high=0)
        programme.require([(1, takes), (rated_kw, giving)], high=rated_kw)

        # With all reserves of either side called, it stays within its rating.
        programme.require(power + upward, high=rated_kw)
        programme.require(times(-1, power) + downward, high=rated_kw)

        # One that starts outside its range may stay there, but holds no reserve from that side.
        start_kwh = self._outlook.charges[battery.id] * kwh
        low_kwh = min(start_kwh, battery.min_state_of_charge * kwh)
        high_kwh = max(start_kwh, battery.max_state_of_charge * kwh)
        self._charges[battery.id] = stored = programme.variables((self._steps[0] + 1,), low_kwh, high_kwh)

        # It starts with the energy that it has, and each step changes that by its power and its losses.
        programme.require([(1, stored[:1])], start_kwh, start_kwh)
        before, after = stored[:-1], stored[1:]
        drawn_kwh: Terms = [(STEP_H / each_way, gives), (-STEP_H * each_way, takes)]
        programme.require([(1, after), (-1, before), *drawn_kwh], 0, 0)

        # At both ends of a step, it has the energy and the room to keep its reserves up. FFR lasts only a minute.
        lasts_h = self._portfolio.reserve_lasts / 3600
        ffr = self._shares_of(battery, (Service.FFR,))
        up_kwh = times(lasts_h, upward) + times(_FFR_LASTS_H - lasts_h, ffr)
        for edge in before, after:
            programme.require([(1, edge), *times(-1 / each_way, up_kwh)], low=low_kwh)
            programme.require([(1, edge), *times(lasts_h * each_way, downward)], high=high_kwh)

        # It ends at its final state of charge. A miss is priced and not forbidden, so that `read` can name it.
        under, over = programme.variables((1,)), programme.variables((1,))
        final_kwh = battery.final_charge * kwh if trades or battery.final_state_of_charge is not None else start_kwh
        programme.require([(1, stored[-1:]), (1, under), (-1, over)], final_kwh, final_kwh)
        self._missed_kwh[battery.id] = [(1, under), (1, over)]
        programme.gain([(-_UNTHINKABLE, under), (-_UNTHINKABLE, over), (-_TIE, gives), (-_TIE, takes)])
        self._revenue.append((-(battery.cost_eur_mwh or 0) * STEP_H, gives))

    def _add_generator(self, generator: Resource) -> None:
        programme, possible_kw = self.programme, self._outlook.possible_kw[generator.id]
        makes = programme.variables(self._cases, high=possible_kw)

        # In each scenario it really holds at most its share of a reserve.
        held: dict[Service, Variables] = {}
        for service, share in self._shares[generator.id].items():
            if service is not Service.VOLTAGE:
                held[service] = programme.variables(self._cases)
                programme.require([(1, held[service]), (-1, share)], high=0)
                self._held[service].append((1, held[service]))

        def of(*services: Service) -> Terms:
            return [(1, held[service]) for service in services if service in held]

        self._power[generator.id] = [(1, makes)]
        self._most[generator.id] = [(1, makes), *of(Service.FCR_UP, Service.AFRR_UP)]
        # What it makes and what it holds back must both come from the wind or the sun.
        programme.require(self._most[generator.id], high=possible_kw)
        # Its downward reserves are at most what it makes, and so is its FFR.
        programme.require([*of(*DOWN), (-1, makes)], high=0)
        programme.require([*of(Service.FFR), (-1, makes)], high=0)
        # Its shares of FCR and aFRR together fit into its best scenario.
        programme.require(
            self._shares_of(generator, (Service.FCR_UP, Service.AFRR_UP, *DOWN)), high=possible_kw.max(axis=0)
        )
        programme.gain([(2 * _TIE / len(makes), makes)])

    def _add_load(self, load: Resource) -> None:
        (rated_kw,) = self._outlook.possible_kw[load.id]
        sheds = self.programme.variables(self._steps, high=rated_kw * (load.cost_eur_mwh is not None))
        self._power[load.id] = [(1, sheds)]
        # What it sheds and what it holds in reserve are together at most its rating.
        self.programme.require([(1, sheds), *self._shares_of(load, UP)], high=rated_kw)
        self.programme.gain([(-_TIE, sheds)])
        self._revenue.append((-(load.cost_eur_mwh or 0) * STEP_H, sheds))

    def _add_site(self, resources: list[Resource], limit_kw: Floats) -> None:
        """What loads take is not counted on to make room under a limit."""
        # With every upward reserve called, the station stays under its limit.
        if np.isfinite(limit_kw).any():
            self.programme.require([term for each in resources for term in self._most.get(each.id, ())], high=limit_kw)

        # In each step it either smooths its output or balances the grid, and never both.
        smoothers = [(each, terms) for each in resources if (terms := self._shares_of(each, SMOOTHING))]
        balancers = [(each, terms) for each in resources if (terms := self._shares_of(each, BALANCING))]
        if smoothers and balancers:
            smoothing = self.programme.variables(self._steps, high=1, integer=True)
            for each, terms in smoothers:
                self.programme.require([*terms, (-2 * each.power_kw, smoothing)], high=0)
            for each, terms in balancers:
                self.programme.require([*terms, (2 * each.power_kw, smoothing)], high=2 * each.power_kw)

    def _offer(self, product: str, least_kw: float) -> tuple[Variables, Floats, Floats]:
        """With its price and its penalty, for a kW in a step."""
        price, penalty = self._outlook.prices[product]
        fixed_kw = self._outlook.fixed_kw.get(product, np.full(self._steps, np.nan))
        # An offer stays as it is once its gate has closed, and nothing is offered without a price.
        is_open, has_no_price = np.isnan(fixed_kw), np.isnan(price)
        low = np.where(is_open, np.where(has_no_price, 0, least_kw), fixed_kw)
        high = np.where(is_open, np.where(has_no_price, 0, math.inf), fixed_kw)
        self._offers[product] = self.programme.variables(self._steps, low, high)
        return self._offers[product], np.nan_to_num(price) * STEP_H, np.nan_to_num(penalty) * STEP_H

    def _sell_energy(self) -> None:
        """What is delivered gets the price, and any difference from what was sold costs the penalty."""
        if Service.ENERGY in self._outlook.prices:
            sold, price, penalty = self._offer(Service.ENERGY, -math.inf)
            delivered = [term for terms in self._power.values() for term in terms]
            over, under = self.programme.variables(self._cases), self.programme.variables(self._cases)
            # The imbalance is what is delivered less what was sold.
            self.programme.require([*delivered, (-1, sold), (-1, over), (1, under)], 0, 0)
            self._revenue += [*times(price, delivered), (-penalty, over), (-penalty, under)]
            self.programme.gain([(-_TIE / len(over), over), (-_TIE / len(over), under)])

    def _sell_reserves(self) -> None:
        """What is missing is not paid, and costs the penalty."""
        offered, delivered = defaultdict[Service, Terms](list), defaultdict[Service, Terms](list)
        for product in PRODUCTS:
            if product not in self._outlook.prices:
                continue
            offer, price, penalty = self._offer(product, 0)
            missing = self.programme.variables(self._cases)
            # No more can be missing than was offered.
            self.programme.require([(1, missing), (-1, offer)], high=0)
            self._revenue += [(price, offer), (-np.maximum(price, 0) - penalty, missing)]
            self._missing.append((1, missing))
            self.programme.gain([(-4 * _TIE / len(missing), missing)])
            for service in PRODUCTS[product]:
                offered[service].append((1, offer))
                delivered[service] += [(1, offer), (-1, missing)]
        for service, offers in offered.items():
            shares = [term for each in self._portfolio.resources for term in self._shares_of(each, (service,))]
            # The resources' shares come to no more than was offered.
            self.programme.require(shares + times(-1, offers), high=0)
            # Only what is really held counts as delivered.
            self.programme.require(delivered[service] + times(-1, self._held[service]), high=0)

    def _weigh_the_risk(self) -> None:
        """The mean revenue, and the conditional value at risk of Rockafellar and Uryasev."""
        count = self._cases[0]
        aversion = self._portfolio.risk_aversion if count > 1 else 0
        self.programme.gain(
            ((1 - aversion) * factor / (count if variables.ndim > 1 else 1), variables)
            for factor, variables in self._revenue
        )
        if aversion:
            threshold, below = self.programme.variables((1,), -math.inf), self.programme.variables((count, 1))
            # `below` is how far each scenario's revenue falls short of the threshold.
            self.programme.require([*self._revenue, (1, below), (-1, threshold)], low=0, summed=True)
            self.programme.gain([(aversion, threshold), (-aversion / max(1, _WORST * count), below)])

    def read(self, solution: Solution) -> Plan:
        def mean(terms: Terms) -> Floats:
            found: Floats = np.broadcast_to(solution.of(terms), self._cases).mean(axis=0).round(3) + 0.0
            return found

        for name, terms in self._missed_kwh.items():
            if (kwh := solution.of(terms).sum()) > 0.01:
                raise BadInputError(
                    f"there is no feasible plan: {name} misses its final state of charge by {kwh:.0f} kWh; "
                    "change final_state_of_charge, or plan for longer"
                )
        outlook = self._outlook
        offers = {product: mean([(1, offer)]) for product, offer in self._offers.items()}
        power_kw = {name: mean(terms) for name, terms in self._power.items()}
        energy = power_kw | {each.id: self._caps(each, solution) for each in self._portfolio.of(Asset.GENERATION)}
        shares = {name: {s: mean([(1, each)]) for s, each in own.items()} for name, own in self._shares.items()}
        steps = []
        for t, start in enumerate(outlook.starts):
            step = Step(datetime.fromtimestamp(start, UTC))
            step.offers = {product: float(kw[t]) for product, kw in offers.items() if kw[t]}
            for name, kw in energy.items():
                energy_kw = None if np.isnan(kw[t]) else float(kw[t])
                reserves = {service: float(share_kw[t]) for service, share_kw in shares[name].items()}
                step.duties[name] = Duties.of(energy_kw, reserves)
            step.power_kw = {name: float(kw[t]) for name, kw in power_kw.items()}
            for battery in self._portfolio.of(Asset.STORAGE):
                stored_kwh = float(solution.values[self._charges[battery.id][t + 1]])
                # Adding 0.0 turns a -0.0 into 0.0.
                step.state_of_charge[battery.id] = round(stored_kwh / (battery.energy_kwh or 1), 6) + 0.0
            for product, (price, _) in outlook.prices.items():
                if np.isfinite(price[t]):
                    step.prices[product] = float(price[t])
            steps.append(step)
        reserves_kw = sum(kw.sum() for product, kw in offers.items() if product != Service.ENERGY)
        return Plan(
            method="stochastic" if self._cases[0] > 1 else "deterministic",
            revenue_eur=round(float(mean(self._revenue).sum()) / 1000, 2) + 0.0,
            shortfall_risk=round(float(mean(self._missing).sum() / (reserves_kw or 1)), 4),
            gap=round(solution.gap, 6),
            merit_order=merit_order(self._portfolio, outlook),
            steps=steps,
        )

    def _caps(self, generator: Resource, solution: Solution) -> Floats:
        """Not a number where it is curtailed in no scenario, or only by a limit."""
        most_kw = solution.of(self._most[generator.id])
        batteries = (each.id for each in self._portfolio.of(Asset.STORAGE) if each.site == generator.site)
        charging_kw = np.maximum(0, -solution.of([term for name in batteries for term in self._power[name]]))
        limit_kw = self._outlook.limits_kw[generator.site] + charging_kw
        possible_kw = np.minimum(self._outlook.possible_kw[generator.id], limit_kw)
        is_curtailed = (most_kw < possible_kw - 0.01).any(axis=0)
        return np.where(is_curtailed, most_kw.max(axis=0).round(3) + 0.0, np.nan)


def merit_order(portfolio: Portfolio, outlook: Outlook | None = None) -> dict[Service, list[str]]:
    """The cheapest first, and then the largest. To hold power back, wind and PV lose its price."""
    prices = outlook.prices.get(Service.ENERGY) if outlook else None
    energy_eur_mwh = math.inf if prices is None else float(np.mean(prices[0]))

    def rank(resource: Resource, service: Service) -> tuple[float, bool, float]:
        holds_back = resource.asset is Asset.GENERATION and service in (Service.FCR_UP, Service.AFRR_UP)
        cost = energy_eur_mwh if holds_back else resource.cost_eur_mwh or 0
        return cost, resource.asset is not Asset.STORAGE, -resource.power_kw

    return {
        service: [each.id for each in sorted(able, key=lambda each: rank(each, service))]
        for service in RESERVES
        if (able := [each for each in portfolio.resources if service in each.reserves])
    }
