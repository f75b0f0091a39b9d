"""Divides a budget of active power among inverters, so that their caps never add up to more. Pure.

Because the sum of the caps is the bound, no change in the weather can take the plant over its limit. What a shaded
inverter cannot use is moved to the others by lowering its cap first and raising theirs only afterwards.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

_WORTH_A_WRITE = 0.0015
"""The smallest change of a cap that is written, as a share of the inverter's rating, unless the budget demands it."""
_WORTH_A_TRY = 0.03
"""The same, for one that may not be at its cap at all."""
_WORTH_LIFTING_A_CAP = 0.005
"""Of the budget."""


class Share(NamedTuple):
    """One inverter, as the share-out sees it. All in kW."""

    rated: float
    most: float
    """Its rating, or a lower limit that someone else has set."""
    cap: float
    """What it was last told."""
    exposure: float
    """The most that it may be producing now."""
    demand: float
    """The cap that it could use."""
    at_cap: bool
    """Whether its cap is what holds it back."""
    step: float = 0
    levels: tuple[float, ...] = ()
    stays: bool = False
    """For one with levels: whether to keep a level that it was rounded up to, so that it does not hunt."""
    least: float = 0
    """It cannot be held below this."""
    highest_capped: float = math.inf
    """Between this and its rating there is no cap that it can be given."""
    running: bool = True
    could_use: float = math.inf
    """What it is worth trying it with, before any is given more than that."""
    weather: float = math.inf
    """What its sky last allowed, where that is known."""
    may_be_at_cap: bool = False
    attainable: Callable[[float], float] | None = None
    """Rounds an output down to one that a cap can give, where those are not simply multiples of `step`."""

    def round_down(self, kw: float) -> float:
        if self.levels:
            return max((level for level in self.levels if level <= kw + 1e-9), default=0)
        if kw >= self.rated:
            return self.rated
        kw = min(kw, self.highest_capped)
        if self.attainable:
            return max(self.least, self.attainable(kw))
        return max(self.least, math.floor(kw / self.step + 1e-6) * self.step if self.step else kw)


def share_out(budget_kw: float, shares: Mapping[str, Share]) -> dict[str, float]:
    """The caps to write now. Repeated as the plant responds, it ends at the ideal division."""
    budget_kw = max(0.0, budget_kw)
    ideal = ideal_shares(budget_kw, shares)
    caps = {name: share.cap for name, share in shares.items()}
    over = sum(caps.values()) > budget_kw + 1e-6
    # Moving headroom about is pointless while nobody could use it.
    one_wants_more = any(_could_use(share, ideal[name]) for name, share in shares.items())
    # One that rises in steps gets nothing until there is room for a whole step, so the others give up the last bit too.
    steps_kw = sum(ideal[name] - share.cap for name, share in shares.items() if _waits_for_a_step(share, ideal[name]))
    for name in sorted(shares, key=lambda name: ideal[name] - caps[name]):
        worthwhile = (one_wants_more or over) and caps[name] - ideal[name] >= _worth(shares[name])
        if worthwhile or (caps[name] > ideal[name] and sum(caps.values()) + steps_kw > budget_kw + 1e-6):
            caps[name] = ideal[name]
    room = budget_kw - sum(max(caps[name], share.exposure) for name, share in shares.items())
    wanting = {name: ideal[name] - caps[name] for name in shares if ideal[name] - caps[name] >= _worth(shares[name])}
    if one_wants_more or room > 10 * _WORTH_A_WRITE * budget_kw:
        for name in sorted(wanting, key=lambda name: (not shares[name].at_cap, -wanting[name])):
            share, held = shares[name], max(caps[name], shares[name].exposure)
            raised = share.round_down(max(0.0, min(ideal[name], held + room)))
            if raised - caps[name] >= _worth(share):
                caps[name], room = raised, room - max(0.0, raised - held)
    return caps


def _could_use(share: Share, ideal_kw: float) -> bool:
    if share.at_cap:
        return ideal_kw - share.cap >= _worth(share)
    return share.may_be_at_cap and ideal_kw - share.cap >= _WORTH_A_TRY * share.rated


def _waits_for_a_step(share: Share, ideal_kw: float) -> bool:
    is_coarse = bool(share.levels) or share.step > _worth(share)
    return is_coarse and share.at_cap and ideal_kw - share.cap >= _worth(share)


def ideal_shares(budget_kw: float, shares: Mapping[str, Share]) -> dict[str, float]:
    """By rating, up to each one's demand. What is left goes first to those that could use it."""
    if stepped := next((name for name, share in shares.items() if share.levels), None):
        others = {name: share for name, share in shares.items() if name != stepped}
        level = _level(shares[stepped], _exact_shares(budget_kw, shares)[stepped], budget_kw, others)
        return {stepped: level} | ideal_shares(budget_kw - level, others)
    # What coarse inverters lose in rounding is passed on to finer ones.
    exact, ideal, carried = _exact_shares(budget_kw, shares), {}, 0.0
    for name in sorted(shares, key=lambda name: (shares[name].at_cap, -shares[name].step)):
        share = shares[name]
        ideal[name] = share.round_down(min(exact[name] + carried * share.at_cap, share.most))
        carried += exact[name] - ideal[name]
    if freed := _better_without_a_cap(budget_kw, shares, ideal):
        others = {name: share for name, share in shares.items() if name != freed}
        return {freed: shares[freed].rated} | ideal_shares(budget_kw - shares[freed].rated, others)
    return ideal


def _better_without_a_cap(budget_kw: float, shares: Mapping[str, Share], ideal: Mapping[str, float]) -> str | None:
    """One that is at its highest cap, where more of the budget goes unused than its whole rating would leave unused."""
    for name, share in shares.items():
        if not share.highest_capped - share.step <= ideal[name] < share.rated <= share.most:
            continue
        unused_kw = budget_kw - sum(min(ideal[each], shares[each].weather) for each in shares)
        would_be_unused_kw = share.rated - min(share.weather, share.rated)
        fits = share.rated + sum(other.least for other in shares.values()) - share.least <= budget_kw
        if fits and unused_kw > would_be_unused_kw + _WORTH_LIFTING_A_CAP * budget_kw:
            return name
    return None


def _level(share: Share, exact_kw: float, budget_kw: float, others: Mapping[str, Share]) -> float:
    """The level below its share; or the one above, where that fits and the others could not use the difference."""
    below = share.round_down(exact_kw)
    above = min((level for level in share.levels if below < level <= min(budget_kw, share.most)), default=below)
    usable_kw = sum(other.most if other.at_cap else min(other.demand, other.most) for other in others.values())
    wasteful = below + usable_kw < budget_kw - _worth(share)
    return above if share.at_cap and (wasteful or (share.stays and share.cap >= above)) else below


def _exact_shares(budget_kw: float, shares: Mapping[str, Share]) -> dict[str, float]:
    """Before rounding. Each round gives out what the one before has left."""
    names = list(shares)
    exact = {name: share.least for name, share in shares.items()}
    for ceilings in (
        [min(share.demand, share.most) for share in shares.values()],
        [min(share.could_use if share.at_cap else share.demand, share.most) for share in shares.values()],
        [min(share.could_use if share.running else share.demand, share.most) for share in shares.values()],
        [share.most if share.running and share.may_be_at_cap else 0 for share in shares.values()],
        [share.most if share.running else min(share.demand, share.most) for share in shares.values()],
        [share.most for share in shares.values()],
    ):
        floors = [exact[name] for name in names]
        ceilings = list(map(max, floors, ceilings))
        exact = dict(zip(names, fill(budget_kw, [s.rated for s in shares.values()], floors, ceilings), strict=True))
        if sum(exact.values()) >= budget_kw - 1e-6:
            break
    return exact


def fill(total: float, weights: Sequence[float], floors: Sequence[float], ceilings: Sequence[float]) -> list[float]:
    """The same share of each weight, kept within its floor and ceiling, such that the sum is at most `total`."""

    def at(level: float) -> list[float]:
        return [min(max(level * w, low), high) for w, low, high in zip(weights, floors, ceilings, strict=True)]

    corners = sorted({0.0, *(edge / w for w, *edges in zip(weights, floors, ceilings, strict=True) for edge in edges)})
    low, high = 0, len(corners) - 1
    if sum(at(corners[high])) <= total:
        return at(corners[high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sum(at(corners[middle])) <= total else (low, middle)
    below, above = sum(at(corners[low])), sum(at(corners[high]))
    part = max(0.0, total - below) / (above - below) if above > below else 0
    return at(corners[low] + part * (corners[high] - corners[low]))


def _worth(share: Share) -> float:
    return _WORTH_A_WRITE * share.rated
