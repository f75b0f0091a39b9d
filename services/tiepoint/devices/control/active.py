"""The inner loop: turns a budget of active power into each inverter's cap, through what is known of each."""

import math
from collections.abc import Mapping, Sequence

from tiepoint.devices.control.share_out import Share, ideal_shares, share_out
from tiepoint.devices.control.unit.curve import AT_CAP_WITHIN, HIGHEST_GAIN
from tiepoint.devices.control.unit.inverter import InverterModel

Models = Mapping[str, InverterModel]
Budget = tuple[Sequence[str], float]
"""Some inverters, and the kW that they may make together."""

# Shares of one inverter's rating
_HEADROOM = 0.006
_UNFAIR_BY = 0.04
_SKY_MAY_HAVE_CLEARED_BY = 0.02
_KEEPS_AWAKE = 0.0101
"""Some go to standby under a cap of 1 %, and would never show that they could use more."""
_WORTH_A_RATIONED_WRITE, _WORTH_A_SPARE_WRITE = 0.01, 0.002
_LEAST_CUT_BEYOND_THE_BUDGET = 0.02
"""A cut is never held back for want of writes, so it is made deep enough to last."""

_FAIR_ENOUGH = 0.7
"""Of its fair share."""
_LOOK_AHEAD_S, _SHORT_DIP_S = 8.0, 4.0
_UNFAIR_FOR_S, _NOT_QUITE_FAIR_FOR_S = 12.0, 600.0
_WELL_UNDER_ITS_FLOOR = 0.4


def caps_within(
    budgets: Sequence[Budget], models: Models, ceilings_kw: Mapping[str, float], *, unchanged: bool
) -> dict[str, float | None]:
    """Each inverter's cap, or None for no limit. Later budgets are shared out within the earlier ones.

    `unchanged` says that the limits are those of the last cycle.
    """
    held_kw = {name: model.hold_for_a_test(ceilings_kw.get(name)) for name, model in models.items()}
    allotted = {name: kw for name, kw in held_kw.items() if kw < math.inf}
    for names, budget_kw in budgets:
        allotted |= _divide(budget_kw, {name: models[name] for name in names}, allotted, unchanged)
    caps: dict[str, float | None] = {}
    for name, model in models.items():
        caps[name] = cap_kw = _cap_kw(model, allotted.get(name))
        model.told_kw = model.state.rated_kw if cap_kw is None else cap_kw
    return caps


def _cap_kw(model: InverterModel, allotted_kw: float | None) -> float | None:
    rated_kw = model.state.rated_kw
    # If its percentage is of less than its rating, even 100 % would hold it back.
    if allotted_kw is None or (allotted_kw >= rated_kw and model.curve.gain < 1):
        return None
    cap_kw = model.curve.cap_for(allotted_kw)
    if model.told_kw is not None and math.isclose(cap_kw, model.told_kw):
        return model.told_kw
    return cap_kw


def _divide(budget_kw: float, models: Models, ceilings_kw: Mapping[str, float], unchanged: bool) -> dict[str, float]:
    rated_kw = sum(model.state.rated_kw for model in models.values() if model.state.running)
    loading = max(0.0, min(1.0, budget_kw / (rated_kw or math.inf)))
    dead_time_s = max((model.measured_delay_s or 0 for model in models.values()), default=0)
    shares = {
        name: _share(model, ceilings_kw.get(name, math.inf), _claim_kw(model, loading, dead_time_s), unchanged)
        for name, model in models.items()
    }
    fair_kw = {name: min(loading * share.rated, share.most) for name, share in shares.items()}

    # The others make room for all that these could make. They are still told a fair share, for when they listen.
    allotted = {}
    for name, model in models.items():
        if not (model.state.controllable and model.curve.follows):
            depth = 1 if model.curve.follows else HIGHEST_GAIN
            allotted[name] = shares.pop(name).round_down(fair_kw[name] / depth)
            budget_kw -= model.exposure_kw
        elif model.curve.has_ignored_a_cut:
            allotted[name] = shares.pop(name).round_down(fair_kw[name])
            budget_kw -= max(allotted[name], model.state.p_kw or 0)

    rationed = {name: share for name, share in shares.items() if models[name].state.writes_left is not None}
    if rationed:
        free = {name: share for name, share in shares.items() if name not in rationed}
        ideal_kw = ideal_shares(max(0.0, budget_kw), shares)
        aims_kw = {name: ideal_kw[name] if models[name].can_spare_writes else fair_kw[name] for name in rationed}
        shares = free | _hold_steady(rationed, models, aims_kw, budget_kw - sum(each.least for each in free.values()))

    for name, kw in share_out(budget_kw, shares).items():
        # One that cannot go lower is asked to all the same: it may only have rounded up, and 0 % stops some.
        floor_kw = models[name].curve.floor_kw
        allotted[name] = _WELL_UNDER_ITS_FLOOR * floor_kw * (budget_kw > 0) if kw <= floor_kw else kw
    return allotted


def _hold_steady(
    shares: Mapping[str, Share], models: Models, aims_kw: Mapping[str, float], budget_kw: float
) -> dict[str, Share]:
    """Inverters whose writes are rationed keep their caps, unless those do not fit or are far from their aims."""
    all_fit = sum(share.cap for share in shares.values()) <= budget_kw
    held = {}
    for name, share in shares.items():
        may_rise_cheaply = models[name].can_spare_writes and aims_kw[name] > share.cap
        worth_kw = _WORTH_A_RATIONED_WRITE * share.rated + share.step
        if may_rise_cheaply:
            worth_kw = _WORTH_A_SPARE_WRITE * share.rated
        is_far_off = abs(aims_kw[name] - share.cap) > worth_kw
        if not all_fit and models[name].state.writes_left:
            kw = share.round_down(aims_kw[name])
        elif not all_fit and aims_kw[name] < share.cap:
            kw = share.round_down(max(0.0, min(aims_kw[name], share.cap - _LEAST_CUT_BEYOND_THE_BUDGET * share.rated)))
        elif not all_fit:
            kw = share.cap
        elif is_far_off and models[name].state.writes_left:
            kw = share.round_down(aims_kw[name] if models[name].state.running else 0)
        else:
            kw = share.cap
        least_kw = max(share.least, min(kw, share.cap)) if all_fit else share.least
        held[name] = share._replace(most=max(kw, share.least), least=least_kw, demand=share.rated, at_cap=True)
    return held


def _share(model: InverterModel, ceiling_kw: float, claim_kw: float, unchanged: bool) -> Share:
    """In kW of output, not of cap: the share-out does not know of gains."""
    state, step_kw = model.state, model.curve.gain * model.curve.step_kw
    most_kw = min(ceiling_kw, model.curve.output_kw(state.rated_kw if state.outside_kw is None else state.outside_kw))
    if model.is_over_for_no_known_reason or model.is_being_identified:
        most_kw = min(most_kw, model.allowed_kw)
    if model.probe.cap_kw is not None:
        most_kw = min(most_kw, model.curve.output_kw(model.probe.cap_kw))
    most_kw = max(most_kw, model.curve.floor_kw)
    highest_capped_kw, could_use_kw = model.curve.highest_capped_kw, _could_use_kw(model)
    return Share(
        rated=state.rated_kw,
        most=most_kw,
        cap=min(model.allowed_kw, most_kw),
        exposure=model.exposure_kw,
        demand=_demand_kw(model, claim_kw),
        at_cap=model.wants_more,
        step=step_kw,
        levels=state.levels_kw,
        stays=unchanged,
        least=model.curve.floor_kw,
        highest_capped=highest_capped_kw,
        running=state.running,
        could_use=state.rated_kw if could_use_kw > highest_capped_kw else could_use_kw,
        weather=model.weather_kw,
        may_be_at_cap=model.may_be_at_its_cap,
        attainable=model.curve.attainable_kw if model.curve.gain < 1 and step_kw else None,
    )


def _could_use_kw(model: InverterModel) -> float:
    """One that has only just reached its cap is tried with a little more, before it is given all that there is."""
    has_passed_its_sky = (model.state.p_kw or 0) > model.weather_kw + model.curve.share(AT_CAP_WITHIN)
    more = _HEADROOM if model.wants_more and not has_passed_its_sky else _SKY_MAY_HAVE_CLEARED_BY
    return model.weather_kw + more * model.state.rated_kw + model.curve.gain * model.curve.step_kw


def _claim_kw(model: InverterModel, loading: float, dead_time_s: float) -> float:
    """Its fair share, if it has been held under that for so long that the others are to give way. Otherwise 0.

    Moving output from one unit to another gains no energy, and costs a dip of one dead time. So a small difference is
    left for long, and so is any in a slow plant. A large one waits until the plant has been able to test its meter.
    """
    rated_kw = model.state.rated_kw
    fair_kw = loading * rated_kw
    if model.allowed_kw >= fair_kw - _UNFAIR_BY * rated_kw - model.curve.gain * model.curve.step_kw:
        return 0
    is_worth_a_dip = model.allowed_kw < _FAIR_ENOUGH * fair_kw and dead_time_s <= _SHORT_DIP_S
    waits_s = _UNFAIR_FOR_S + dead_time_s if is_worth_a_dip else _NOT_QUITE_FAIR_FOR_S
    return fair_kw if model.at_its_cap_for_s >= waits_s else 0


def _demand_kw(model: InverterModel, claim_kw: float) -> float:
    """What it keeps even if others could use more. Without a claim, that is no more than it has."""
    state, step_kw = model.state, model.curve.gain * model.curve.step_kw
    if not state.reports_power or state.levels_kw:
        return state.rated_kw if model.is_at_its_cap else 0
    if claim_kw:
        return min(claim_kw, _could_use_kw(model))
    # One whose writes are rationed does not spend them on passing clouds.
    is_rationed_under_clouds = state.writes_left is not None and model.output.rise_kw_s != 0
    demand_kw = model.allowed_kw
    if not (model.wants_more or model.is_being_identified or is_rationed_under_clouds):
        soon_s = _LOOK_AHEAD_S + (model.measured_delay_s or 1)
        could_make_kw = max(state.p_kw or 0, 0) + soon_s * max(0.0, model.output.rise_kw_s)
        demand_kw = min(demand_kw, could_make_kw + _HEADROOM * state.rated_kw + step_kw)
    awake_kw = model.curve.gain * _KEEPS_AWAKE * state.rated_kw
    return max(demand_kw, math.ceil(awake_kw / step_kw) * step_kw if step_kw else awake_kw)
