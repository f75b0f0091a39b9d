"""Short-term control: the plan's shares, moved by merit order where a resource cannot give them. Pure.

Each dispatch starts again from the plan:

1. Work out each resource's headroom, up and down, around its planned energy.
2. Give each resource its planned share of each reserve, as far as the headroom goes.
3. Offer what is still missing of FFR, FCR and aFRR to the resources in merit order.

Two things are remembered between dispatches, so that a reserve does not flap between resources:

| State | Begins | Ends |
| --- | --- | --- |
| A resource rests, and gets no duty | It has missed its due power for 30 s | After 300 s |
| A battery is spent, on one side | Its duties would empty or fill it within 45 s | It could keep them up for 300 s |
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from tiepoint.aggregator.portfolio import FFR_OF_A_ROTOR, Portfolio, Resource
from tiepoint_proto.market import BALANCING, DOWN, RESERVES, SMOOTHING, UP, Asset, Duties, Service
from tiepoint_proto.plans import Step

_SPENT_WITHIN_S, _REFILLED_FOR_S = 45.0, 300.0
"""A battery gives a reserve up when it would last no longer than the first, and takes it back at the second."""
_SHORT_FOR_S, _RESTS_S = 30.0, 300.0
_SHORT_BY, _SHORT_OF_RATING = 0.2, 0.03


class View(NamedTuple):
    """What a resource last reported."""

    rating_kw: float = 0
    """What is in service: 0 while it cannot be reached."""
    power_kw: float | None = None
    due_kw: float | None = None
    available_kw: float | None = None
    charge: float | None = None
    limit_kw: float = math.inf
    """On its whole station."""
    limit_until: float | None = None
    problem: str | None = None


class Dispatch(NamedTuple):
    """The result of one dispatch: each resource's duties, and what could not be placed."""

    duties: dict[str, Duties]
    short_kw: dict[Service, float]
    moved_kw: dict[Service, float]
    """What the planned resources could not give."""
    problems: dict[str, str]


@dataclass
class _Headroom:
    """What one resource can still take on, in kW up and down from its `energy`."""

    energy: float | None
    up: float = 0
    down: float = 0
    shared: bool = False
    """What a generator holds back, it cannot also give up."""
    ffr: float = 0

    def take(self, service: Service, kw: float) -> float:
        """Uses up as much of `kw` as fits, and returns that. Voltage support needs no active power."""
        if service is Service.VOLTAGE:
            return kw
        if service is Service.FFR and self.shared:
            kw = min(kw, self.ffr)
            self.ffr -= kw
            return kw
        needs_up = self.shared or service in UP
        needs_down = self.shared or service in DOWN
        if needs_up:
            kw = min(kw, self.up)
        if needs_down:
            kw = min(kw, self.down)
        kw = max(0.0, kw)
        if needs_up:
            self.up -= kw
        if needs_down:
            self.down -= kw
        return kw


class Dispatcher:
    """Shares the reserves of a plan's step among the resources that can give them now."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._resources, self._sites = {each.id: each for each in portfolio.resources}, portfolio.sites
        self._given: dict[str, Duties] = {}
        self._spent: dict[object, float] = {}
        """By battery and side: the kW that it had to give up."""
        self._short_since: dict[str, float] = {}
        self._rests_until: dict[str, float] = {}

    def dispatch(
        self,
        step: Step,
        merit_order: Mapping[Service, Sequence[str]],
        views: Mapping[str, View],
        direct: Mapping[str, Duties],
        activation: float,
        now: float,
    ) -> Dispatch:
        """`activation` is the aFRR signal, from -1 to 1. What is under `direct` control stays as it is."""
        resources = self._resources
        problems = {name: text for name, each in resources.items() if (text := self._problem(each, views[name], now))}
        planned = {name: step.duties.get(name, Duties()) for name in resources}
        headrooms = {
            name: headroom
            for members in self._sites.values()
            for name, headroom in self._headrooms(members, planned, views).items()
            if name not in problems and name not in direct
        }
        shares, short_kw, moved_kw = defaultdict[str, dict[Service, float]](dict), {}, {}
        for service in RESERVES:
            owed_kw = step.owed_kw(service) - sum(own.kw(service) for n, own in direct.items() if n not in problems)
            for name, headroom in headrooms.items():
                shares[name][service] = headroom.take(service, max(0.0, min(owed_kw, planned[name].kw(service))))
                owed_kw -= shares[name][service]
            moved_kw[service] = short_kw[service] = max(0.0, owed_kw)
        smoothed = {
            resources[name].site
            for name, own in (planned | dict(direct)).items()
            if name in resources and own.kw(*SMOOTHING)
        }
        for service in BALANCING:
            for name in merit_order.get(service, ()):
                if name in headrooms and resources[name].site not in smoothed:
                    kw = headrooms[name].take(service, short_kw[service])
                    shares[name][service] += kw
                    short_kw[service] -= kw
        given = {name: Duties.of(headroom.energy, shares[name]) for name, headroom in headrooms.items()}
        self._given = {
            name: _activated(direct.get(name) or given.get(name, Duties()), activation) for name in resources
        }
        return Dispatch(self._given, short_kw, moved_kw, problems)

    def _problem(self, resource: Resource, view: View, now: float) -> str | None:
        name, reserves_kw = resource.id, self._given.get(resource.id, Duties()).kw(*BALANCING)
        allowed_kw = max(_SHORT_BY * reserves_kw, _SHORT_OF_RATING * resource.power_kw)
        seems_to_deliver = (
            view.due_kw is None or view.power_kw is None or abs(view.power_kw - view.due_kw) <= allowed_kw
        )
        if seems_to_deliver or not reserves_kw:
            self._short_since.pop(name, None)
        elif now - self._short_since.setdefault(name, now) >= _SHORT_FOR_S:
            self._rests_until[name] = now + _RESTS_S
        if view.problem or not view.rating_kw:
            return view.problem or "it is out of service"
        return "it did not deliver" if now < self._rests_until.get(name, -math.inf) else None

    def _headrooms(
        self, resources: list[Resource], planned: Mapping[str, Duties], views: Mapping[str, View]
    ) -> dict[str, _Headroom]:
        """At one station. Under a limit the generation goes first, and has the room that charging makes."""
        found: dict[str, _Headroom] = {}
        charging_kw = sum(
            max(0.0, -planned[each.id].kw(Service.ENERGY)) for each in resources if views[each.id].rating_kw
        )
        made_kw = 0.0
        for each in sorted(resources, key=lambda each: each.asset is not Asset.GENERATION):
            view, energy = views[each.id], planned[each.id].energy
            rating_kw, base_kw = min(view.rating_kw, each.power_kw), energy or 0
            if each.asset is Asset.GENERATION:
                made_kw = min(
                    view.available_kw or 0, view.limit_kw + charging_kw, math.inf if energy is None else energy
                )
                ffr_kw = min(FFR_OF_A_ROTOR * rating_kw, made_kw) if view.limit_kw == math.inf else 0
                found[each.id] = _Headroom(energy, made_kw, made_kw, shared=True, ffr=ffr_kw)
            elif each.asset is Asset.LOADS:
                found[each.id] = _Headroom(min(base_kw, rating_kw) or None, up=rating_kw - base_kw)
            else:
                given = self._given.get(each.id, Duties())
                gives_kwh, takes_kwh = each.spare_kwh(view.charge or 0)
                gives_kw = self._lasting_kw((each.id, UP), gives_kwh, given.kw(Service.ENERGY, *UP))
                takes_kw = self._lasting_kw((each.id, DOWN), takes_kwh, given.kw(*DOWN) - given.kw(Service.ENERGY))
                gives_kw = min(gives_kw, rating_kw, view.limit_kw - made_kw)
                takes_kw = min(takes_kw, rating_kw)
                base_kw = max(-takes_kw, min(base_kw, max(0.0, gives_kw)))
                found[each.id] = _Headroom(round(base_kw, 3) or None, gives_kw - base_kw, takes_kw + base_kw)
        return found

    def _lasting_kw(self, key: object, kwh: float, held_kw: float) -> float:
        """The most that a battery with `kwh` to spare may hold on one side: none while it is spent."""
        if kwh * 3600 < held_kw * _SPENT_WITHIN_S:
            self._spent.setdefault(key, held_kw)
        elif kwh * 3600 >= self._spent.get(key, 0) * _REFILLED_FOR_S:
            self._spent.pop(key, None)
        return 0 if key in self._spent else kwh * 3600 / _SPENT_WITHIN_S


def _activated(duties: Duties, share: float) -> Duties:
    kw = round(share * (duties.afrr_up if share > 0 else duties.afrr_down), 3)
    return replace(duties, activation=kw) if kw else duties
