"""A portfolio's plants without lag or losses, run by the stations' own rules for the services."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.portfolio import Portfolio, Resource
from tiepoint.devices.control.market import Market, Seen
from tiepoint.devices.control.storage import Reach
from tiepoint_proto.market import Asset, Duties, Service
from tiepoint_proto.station import Services, Station


class Instant(NamedTuple):
    """The recorded conditions of one moment: the weather, the outages, the frequency and the aFRR signal."""

    available_kw: Mapping[str, float]
    out: frozenset[str] = frozenset()
    """The resources that cannot be reached. A generator goes on by itself, and the others stop."""
    hz: float | None = None
    activation: float = 0


class Given(NamedTuple):
    """What one resource delivered in a tick, and whether that was what its duties called for."""

    kw: float
    unasked_kw: float
    """What it would be if no reserve were called."""
    as_due: bool


class IdealPlants:
    """Every station of a portfolio, following its duties at once. It keeps the batteries' states of charge."""

    def __init__(self, portfolio: Portfolio, stations: Mapping[str, Station]) -> None:
        self._portfolio, self._sites = portfolio, portfolio.sites
        self._nominal_hz = {s: stations[s].plant.nominal_frequency_hz if s in stations else 50 for s in self._sites}
        self._markets = {
            site: Market((stations[site].services if site in stations else None) or Services(), hz)
            for site, hz in self._nominal_hz.items()
        }
        self.charges = {each.id: each.state_of_charge for each in portfolio.of(Asset.STORAGE)}

    def views(self, instant: Instant, t: float) -> dict[str, View]:
        return {
            each.id: View(
                each.power_kw * (each.id not in instant.out),
                available_kw=instant.available_kw.get(each.id),
                charge=self.charges.get(each.id),
                limit_kw=self._limit_kw(each.site, t),
                limit_until=t,  # The portfolio itself says for how long.
            )
            for each in self._portfolio.resources
        }

    def step(self, duties: Mapping[str, Duties], instant: Instant, t: float, seconds: float) -> dict[str, Given]:
        found: dict[str, Given] = {}
        for site, resources in self._sites.items():
            found |= self._step(site, {each.asset: each for each in resources}, duties, instant, t, seconds / 3600)
        return found

    def _step(
        self,
        site: str,
        by_asset: dict[Asset, Resource],
        duties: Mapping[str, Duties],
        instant: Instant,
        t: float,
        hours: float,
    ) -> dict[str, Given]:
        generator, battery, loads = map(by_asset.get, Asset)
        market, limit_kw = self._markets[site], self._limit_kw(site, t)
        available_kw = instant.available_kw[generator.id] if generator else 0
        seen = Seen(instant.hz or self._nominal_hz[site], min(available_kw, limit_kw), available_kw, limit_kw)
        if battery and battery.id not in instant.out:
            gives_kwh, takes_kwh = battery.spare_kwh(self.charges[battery.id])
            gives_kw = min(gives_kwh / hours, battery.power_kw)
            takes_kw = min(takes_kwh / hours, battery.power_kw)
            percent, kwh = 100 * self.charges[battery.id], battery.energy_kwh or 0
            seen = seen._replace(reach=Reach(takes_kw, gives_kw), charge_percent=percent, capacity_kwh=kwh)
        wish = market.wish({asset: duties[each.id] for asset, each in by_asset.items()}, seen, t)
        made_kw = min(available_kw, math.inf if wish.cap_kw is None else wish.cap_kw)
        limit_kw = min(limit_kw, wish.peak_kw or math.inf)
        room_kw = limit_kw - made_kw if wish.peak_kw else max(0.0, limit_kw - made_kw)
        stored_kw = max(-seen.reach.charge, min(wish.storage_kw or 0, seen.reach.discharge, room_kw))
        given_kw = {Asset.GENERATION: min(made_kw, limit_kw - stored_kw), Asset.STORAGE: stored_kw}
        given_kw[Asset.LOADS] = min(wish.shed_kw, loads.power_kw) if loads else 0
        if battery:
            self.charges[battery.id] -= battery.drawn(stored_kw, hours)
        found = {}
        for asset, each in by_asset.items():
            own, kw = duties[each.id], given_kw[asset]
            unasked_kw = own.kw(Service.ENERGY)
            if each is generator:
                most_kw = min(
                    available_kw, limit_kw - min(stored_kw, 0), math.inf if own.energy is None else own.energy
                )
                unasked_kw = max(0.0, most_kw - own.kw(Service.FCR_UP, Service.AFRR_UP))
            as_due = abs(kw - market.due_kw.get(asset, kw)) <= 0.02 * each.power_kw
            found[each.id] = Given(kw, unasked_kw, as_due)
        return found

    def _limit_kw(self, site: str, t: float) -> float:
        return min(
            (each.kw for each in self._portfolio.limits if each.station == site and each.span[0] <= t < each.span[1]),
            default=math.inf,
        )
