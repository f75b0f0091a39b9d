"""Whether a plan can be carried out. It shares no code with the planner, so that it can find the planner wrong."""

from collections.abc import Iterator
from typing import NamedTuple

from tiepoint.aggregator.planning.outlook import Outlook
from tiepoint.aggregator.portfolio import Portfolio, Resource
from tiepoint_proto.market import BALANCING, DOWN, RESERVES, SMOOTHING, UP, Asset, Duties, Service
from tiepoint_proto.plans import STEP_H, Plan

_KW, _KWH = 0.05, 0.1
"""What rounding may cost."""


class Violation(NamedTuple):
    """A constraint that a plan breaks in one step."""

    step: int
    who: str
    """A resource, a station or a product."""
    constraint: str


def violations(portfolio: Portfolio, outlook: Outlook, plan: Plan) -> Iterator[Violation]:
    stored = {each.id: outlook.charges[each.id] * (each.energy_kwh or 0) for each in portfolio.of(Asset.STORAGE)}
    for t, step in enumerate(plan.steps):
        duties = {each.id: step.duties.get(each.id, Duties()) for each in portfolio.resources}
        for each in portfolio.resources:
            own, possible_kw = duties[each.id], float(outlook.possible_kw[each.id][:, t].max())
            broken = list(_of_power(each, own, step.power_kw.get(each.id, 0), possible_kw))
            if each.id in stored:
                kw, before_kwh = own.kw(Service.ENERGY), stored[each.id]
                stored[each.id] -= STEP_H * max(kw / each.each_way, kw * each.each_way)
                first = outlook.charges[each.id]
                broken += _of_energy(each, own, first, before_kwh, stored[each.id], portfolio.reserve_lasts / 3600)
                planned_kwh = step.state_of_charge.get(each.id, 0) * (each.energy_kwh or 0)
                if abs(planned_kwh - stored[each.id]) > _KWH + t * _KW:
                    broken.append("its state of charge does not follow from its power")
            yield from (Violation(t, each.id, text) for text in broken)
        for site, resources in portfolio.sites.items():
            balances = any(duties[each.id].kw(*BALANCING) > _KW for each in resources)
            smooths = any(duties[each.id].kw(*SMOOTHING) > _KW for each in resources)
            if balances and smooths:
                yield Violation(t, site, "ramp-rate control or peak shaving cannot run beside FFR, FCR or aFRR")
            most_kw = sum(
                step.power_kw.get(each.id, 0) + (duties[each.id].kw(*UP) if each.asset is Asset.STORAGE else 0)
                for each in resources
                if each.asset is not Asset.LOADS
            )
            if most_kw > outlook.limits_kw[site][t] + _KW:
                yield Violation(t, site, f"{most_kw:g} kW is above the limit of {outlook.limits_kw[site][t]:g} kW")
        for service in RESERVES:
            if sum(each.kw(service) for each in duties.values()) > step.owed_kw(service) + _KW:
                yield Violation(t, service, "more is held than was offered")
        for product in outlook.fixed_kw.keys() & outlook.prices:
            if abs(step.offers.get(product, 0) - outlook.fixed_kw[product][t]) > _KW:
                yield Violation(t, product, "its offer has changed after the gate closed")


def _of_power(resource: Resource, duties: Duties, power_kw: float, possible_kw: float) -> Iterator[str]:
    for service in RESERVES:
        if duties.kw(service) and service not in resource.reserves:
            yield f"it does not give {service}"
    if duties.voltage > resource.reactive_kvar + _KW:
        yield f"{duties.voltage:g} kvar is above its reactive_kvar"
    if resource.asset is Asset.GENERATION:
        needs = {"its power": power_kw, "its reserves": duties.kw(Service.FCR_UP, Service.AFRR_UP, *DOWN)}
    else:
        base_kw = duties.kw(Service.ENERGY)
        needs = {"its power and upward reserves": base_kw + duties.kw(*UP)}
        needs["its charging and downward reserves"] = duties.kw(*DOWN) - base_kw
    if resource.asset is not Asset.STORAGE and min(power_kw, duties.kw(Service.ENERGY)) < -_KW:
        yield "only a battery's energy can be negative"
    for what, kw in needs.items():
        if kw > possible_kw + _KW:
            yield f"{what} come to {kw:g} kW, and it has {possible_kw:g} kW"


def _of_energy(
    battery: Resource, duties: Duties, first: float, before_kwh: float, after_kwh: float, lasts_h: float
) -> Iterator[str]:
    kwh = battery.energy_kwh or 0
    left_kwh = min(before_kwh, after_kwh) - kwh * min(first, battery.min_state_of_charge)
    room_kwh = kwh * max(first, battery.max_state_of_charge) - max(before_kwh, after_kwh)
    up_kwh = ((duties.kw(*UP) - duties.ffr) * lasts_h + duties.ffr / 60) / battery.each_way
    down_kwh = duties.kw(*DOWN) * lasts_h * battery.each_way
    if left_kwh < up_kwh - _KWH:
        purpose = " to hold its upward reserves" if left_kwh > -_KWH else ""
        yield f"it lacks {up_kwh - left_kwh:.0f} kWh{purpose}"
    if room_kwh < down_kwh - _KWH:
        purpose = " to hold its downward reserves" if room_kwh > -_KWH else ""
        yield f"it lacks room for {down_kwh - room_kwh:.0f} kWh{purpose}"
