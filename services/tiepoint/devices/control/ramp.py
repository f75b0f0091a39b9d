"""Moves the operator's switched limit at its ramps. Every other claim acts at once. Pure: time is an argument."""

import math

from tiepoint_proto.vocabulary import OPERATOR, OUTSIDE, Ramp, Target

_SLACK = 0.02
"""How far, as a share of the maximum, a falling ramp may be above what the plant makes."""
_LONGEST_STEP_S = 10.0


def firm_limit_kw(target: Target) -> float | None:
    """A limit from outside is already in the inverters, and is not ours to share out again."""
    claims = [(target.set_by, target.limit_kw), *((claim.party, claim.kw) for claim in target.beat)]
    if target.ramp:
        claims.remove((OPERATOR, target.ramp.kw))
    elif target.set_point_kw is not None:
        claims.remove((OPERATOR, target.set_point_kw))
    return next((kw for party, kw in claims if party != OUTSIDE), None)


def due_limit_kw(target: Target, response_kw: float) -> float | None:
    """What the plant should be under by now: the firm limit, and a set-point without a ramp with its response."""
    limits_kw = [firm_limit_kw(target)]
    if target.set_point_kw is not None and not target.ramp:
        limits_kw.append(target.set_point_kw + max(0.0, response_kw))
    return min((kw for kw in limits_kw if kw is not None), default=None)


class Ramped:
    """The limit on its way from the last one to the next."""

    def __init__(self, max_power_kw: float) -> None:
        self._slack_kw = _SLACK * max_power_kw
        self._ramp: Ramp | None = None
        self._kw = self._at = 0.0

    def limit_kw(self, target: Target, p_kw: float, now: float) -> float | None:
        """A ramp starts from what the plant makes, also after a restart."""
        before, ramp, firm_kw = self._ramp, target.ramp, firm_limit_kw(target)
        minutes, self._ramp, self._at = min(now - self._at, _LONGEST_STEP_S) / 60, ramp, now
        if ramp is None:
            return due_limit_kw(target, 0)
        if ramp != before:
            self._kw, minutes = min(self._kw, max(p_kw, ramp.kw)) if before else max(p_kw, 0), 0
        if self._kw <= ramp.kw:
            self._kw = min(self._kw + ramp.up * minutes, ramp.kw) if ramp.up else ramp.kw
        elif ramp.down and p_kw > ramp.kw:
            # Lifting another limit on the way down must not let the plant rise above where that had brought it.
            highest_kw = min(p_kw + self._slack_kw, math.inf if firm_kw is None else max(firm_kw, p_kw))
            self._kw = max(min(self._kw - ramp.down * minutes, highest_kw), ramp.kw)
        else:
            self._kw = ramp.kw
        return min(self._kw, math.inf if firm_kw is None else firm_kw)
