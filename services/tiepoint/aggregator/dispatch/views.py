"""What the stations' events say of each resource. Pure."""

import math
from collections.abc import Mapping
from typing import Any

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.portfolio import Resource
from tiepoint_proto.market import Asset
from tiepoint_proto.state import Measured, State
from tiepoint_proto.vocabulary import LIMITS, PROTECTION, Signal

_FRESH_S = 3.0


def view_of(resource: Resource, state: State) -> View:
    def fresh(values: Mapping[Any, Measured], name: str) -> float | None:
        found = values.get(name)
        return found.value if found and (state.at - found.at).total_seconds() < _FRESH_S else None

    asset, target, charge = resource.asset, state.target, state.signals.get(Signal.STATE_OF_CHARGE)
    rating_kw = fresh(state.others, f"rating:{asset}")
    troubles = {
        "its station reports nothing of it": rating_kw is None,
        "its station's breaker is open": fresh(state.signals, Signal.BREAKER_OPEN),
        "its station's protection has an alarm": any(fresh(state.signals, signal) for signal in PROTECTION),
        f"{target.set_by} has cut its station off": target.cut,
    }
    problem = next((text for text, holds in troubles.items() if holds), None)
    ends = [each.until for each in state.standing.in_force if each.control in LIMITS and each.party == target.set_by]
    return View(
        rating_kw=0 if problem else rating_kw or 0,
        power_kw=fresh(state.others, f"given:{asset}"),
        due_kw=fresh(state.others, f"due:{asset}"),
        available_kw=fresh(state.signals, Signal.AVAILABLE_POWER) if asset is Asset.GENERATION else None,
        charge=charge.value / 100 if charge and asset is Asset.STORAGE else None,
        limit_kw=math.inf if target.limit_kw is None else target.limit_kw,
        limit_until=max(each.timestamp() for each in ends if each) if ends and all(ends) else None,
        problem=problem,
    )
