"""Estimates the energy that each party's limit cost. Nothing measures what a limited plant could have made."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tiepoint.audit.evidence.columns import Floats
from tiepoint.audit.findings import Energy, name_of
from tiepoint_proto.vocabulary import CONTRACTED_MAXIMUM, Claim

_HELD_WITHIN = 0.02
"""A plant that is this close to its limit, as a share of its maximum, is taken to be held by it."""
_RAMP_S = 30.0
"""How long a plant may take to rise to what the weather allows."""
_PERSISTS_S = 3600.0
_LONGEST_STEP_S = 30.0


class EnergyEstimate:
    """Adds up, for each party, what the plant could have made beyond that party's limit."""

    def __init__(self) -> None:
        self.parties: dict[str, Energy] = {}
        self._last_t = self._held_t = self._free_t = float("-inf")
        self._free_kw = 0.0

    def read(self, t: float, p_kw: float, available_kw: float | None, claims: Sequence[Claim], max_kw: float) -> None:
        seconds, self._last_t = t - self._last_t, t
        is_held = bool(claims) and p_kw >= claims[0].kw - _HELD_WITHIN * max_kw
        # What the contract forbids was never the plant's to lose.
        if not is_held or name_of(claims[0]) == CONTRACTED_MAXIMUM:
            if t - self._held_t > _RAMP_S or p_kw > self._free_kw:
                self._free_kw, self._free_t = p_kw, t
            return
        self._held_t = t
        if not 0 < seconds <= _LONGEST_STEP_S:
            return
        if available_kw is None:
            if t - self._free_t > _PERSISTS_S or self._free_kw <= claims[0].kw < max_kw:
                self.of(claims[0].party).not_estimated_s += seconds
                return
            available_kw = self._free_kw
        # Each party answers for the band between its limit and the next higher one.
        top_kw = min(available_kw, max_kw)
        for claim in reversed(claims):
            if (floor_kw := max(claim.kw, p_kw)) < top_kw:
                self.of(_bearer(claim, claims)).estimated_lost_kwh += (top_kw - floor_kw) * seconds / 3600
                top_kw = floor_kw

    def read_all(self, t: Floats, p_kw: Floats, available_kw: Floats, claims: Sequence[Claim], max_kw: float) -> None:
        """As reading each in turn. `available_kw` is NaN where it is not known."""
        can_hold = claims and name_of(claims[0]) != CONTRACTED_MAXIMUM
        is_held = p_kw >= (claims[0].kw - _HELD_WITHIN * max_kw if can_hold else np.inf)
        changes = (np.flatnonzero(np.diff(is_held)) + 1).tolist()
        for start, stop in pairwise([0, *changes, len(t)]):
            if is_held[start]:
                self._read_while_held(t[start:stop], p_kw[start:stop], available_kw[start:stop], claims, max_kw)
                continue
            # Long enough after a limit has let go, only the last reading counts.
            first = stop - 1 if t[stop - 1] - self._held_t > _RAMP_S else start
            for each_t, each_kw in zip(t[first:stop].tolist(), p_kw[first:stop].tolist(), strict=True):
                self.read(each_t, each_kw, None, claims, max_kw)

    def _read_while_held(
        self, t: Floats, p_kw: Floats, available_kw: Floats, claims: Sequence[Claim], max_kw: float
    ) -> None:
        seconds = np.diff(t, prepend=self._last_t)
        seconds[(seconds <= 0) | (seconds > _LONGEST_STEP_S)] = 0
        self._last_t = self._held_t = float(t[-1])
        is_forgotten = (t - self._free_t > _PERSISTS_S) | (self._free_kw <= claims[0].kw < max_kw)
        is_unknown = np.isnan(available_kw) & is_forgotten
        if unknown_s := float(seconds[is_unknown].sum()):
            self.of(claims[0].party).not_estimated_s += unknown_s
        seconds[is_unknown] = 0
        top_kw = np.minimum(np.nan_to_num(available_kw, nan=self._free_kw), max_kw)
        for claim in reversed(claims):
            floor_kw = np.minimum(np.maximum(claim.kw, p_kw), top_kw)
            if lost_kwh := float((top_kw - floor_kw) @ seconds) / 3600:
                self.of(_bearer(claim, claims)).estimated_lost_kwh += lost_kwh
            top_kw = floor_kw

    def of(self, party: str) -> Energy:
        return self.parties.get(party) or self.parties.setdefault(party, Energy(party))


def _bearer(claim: Claim, claims: Sequence[Claim]) -> str:
    """Among equal limits, the one that prevails bears the cost."""
    return next(other.party for other in claims if other.kw == claim.kw)
