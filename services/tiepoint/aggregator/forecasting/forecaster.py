"""Learns the quantiles of wind or PV output from its past and any weather forecasts: a quantile regression forest.

A case is a time of issue and a lead, described by the time of day, the recent output and the weather. Half of the
history grows the trees, and the outcomes of the other half are sorted into their leaves. A forecast is the
distribution of those outcomes that share leaves with its case.
"""

import warnings

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from scipy import sparse
from sklearn.ensemble import ExtraTreesRegressor

from tiepoint.aggregator.forecasting.quantiles import LEVELS
from tiepoint.aggregator.series import Floats, Series
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.plans import MOST_STEPS, STEP_S

Indices = NDArray[np.int64]

LEAST_DAYS = 14
_DAY = 86400 // STEP_S
_CASES, _TREES, _IN_A_LEAF = 40_000, 50, 30
_HELD_OUT, _SCORED_EVERY = 0.25, 13
_UNKNOWN = -1.0


class Score(Struct):
    """RMSE in percent of the installed power, on the last quarter of the history, which was not learned from."""

    lead: str
    error_percent: float
    persistence_percent: float
    """Of the last value, or of the last known day at the same time, whichever is better."""
    within_90_percent: float
    """How often the outcome was from the 5 % to the 95 % quantile."""


class Forecaster:
    """The forest that has been learned for one generator."""

    def __init__(
        self, history: Series, power_kw: float, weather: Series | None = None, until: float | None = None
    ) -> None:
        """It learns from the history up to `until`. A forecast uses only the history before its own start."""
        self._start, self._power_kw = history.start - history.start % STEP_S, power_kw
        count = int((history.end - self._start) // STEP_S)
        self._output = np.clip(history.means(self._start, count)[:, 0] / power_kw, 0, 1)
        self._weather = weather.means(self._start, count + MOST_STEPS) if weather else np.empty((count + MOST_STEPS, 0))
        self._learned = count if until is None else min(count, self._index(until))
        if (days := np.isfinite(self._output[: max(0, self._learned)]).sum() / _DAY) < LEAST_DAYS:
            raise BadInputError(f"there are {days:.1f} days of output to learn from, and it takes {LEAST_DAYS}")
        chance = np.random.default_rng(0)
        targets = chance.choice(np.flatnonzero(np.isfinite(self._output[1 : self._learned])) + 1, _CASES)
        leads = np.minimum((MOST_STEPS * chance.random(_CASES) ** 2).astype(np.int64), targets - 1)
        cases, outcomes = self._features(targets - leads, leads), self._output[targets]
        self._forest = ExtraTreesRegressor(_TREES, min_samples_leaf=_IN_A_LEAF, max_features=0.6, random_state=0)
        # A leaf's spread is taken from other days than those that grew it, or it would be too narrow.
        grown = targets // (3 * _DAY) % 2 == 0
        self._forest.fit(cases[grown], outcomes[grown])
        order = np.argsort(outcomes[~grown])
        self._outcomes, self._leaves = outcomes[~grown][order], self._in_leaves(cases[~grown][order])

    def forecast(self, start: float, count: int = MOST_STEPS) -> Series:
        issue = self._index(start)
        if not 0 < issue <= len(self._output):
            raise BadInputError("the history must reach to the start of the forecast")
        found = self._predict(np.full(count, issue), np.arange(count))
        return Series(self._start + issue * STEP_S, STEP_S, found * self._power_kw)

    def scores(self) -> list[Score]:
        """On what it has not learned from."""
        starts = np.arange(self._learned, len(self._output), _SCORED_EVERY)
        issues, leads = (each.ravel() for each in np.meshgrid(starts, np.arange(MOST_STEPS)))
        kept = issues + leads < len(self._output)
        issues, leads = issues[kept], leads[kept]
        outcomes, naive = self._output[issues + leads], self._past(np.array([issues - 1, _same_time(issues, leads)]))
        scores = []
        for name, first, last in ("0 to 2 h", 0, 8), ("2 to 24 h", 8, _DAY), ("24 to 48 h", _DAY, MOST_STEPS):
            cases = np.flatnonzero((first <= leads) & (leads < last) & np.isfinite(outcomes + naive.sum(0)))
            cases = cases[:: len(cases) // 4000 + 1]
            if len(cases):
                found, true = self._predict(issues[cases], leads[cases]), outcomes[cases]
                errors = 100 * np.sqrt(np.mean((np.array([found[:, 0], *naive[:, cases]]) - true) ** 2, axis=1))
                within = 100 * np.mean((found[:, 2] <= true + 1e-9) & (true - 1e-9 <= found[:, -2]))
                scores.append(Score(name, *(round(float(each), 1) for each in (errors[0], min(errors[1:]), within))))
        return scores

    def _predict(self, issues: Indices, leads: Indices) -> Floats:
        """Each learned outcome weighs as much as it shares leaves with the case."""
        shared, found = (self._in_leaves(self._features(issues, leads), weighed=True) @ self._leaves.T).tocsr(), []
        shared.sort_indices()
        for first, last in zip(shared.indptr, shared.indptr[1:], strict=False):
            outcomes, weights = self._outcomes[shared.indices[first:last]], shared.data[first:last]
            if not len(weights):
                outcomes, weights = self._outcomes, np.ones(len(self._outcomes))
            quantiles = outcomes[np.searchsorted(np.cumsum(weights), LEVELS * weights.sum())]
            found.append([np.average(outcomes, weights=weights), *quantiles])
        return np.array(found)

    def _in_leaves(self, cases: Floats, *, weighed: bool = False) -> sparse.csr_array:
        nodes = np.cumsum([0, *(tree.tree_.node_count for tree in self._forest.estimators_)])
        leaves = (self._forest.apply(cases) + nodes[:-1]).ravel()
        weights = 1 / np.maximum(self._leaves.sum(axis=0)[leaves], 1) if weighed else np.ones(len(leaves))
        return sparse.csr_array((weights, leaves, _TREES * np.arange(len(cases) + 1)), (len(cases), nodes[-1]))

    def _features(self, issues: Indices, leads: Indices) -> Floats:
        """`issues` is the first step that is not known, and `leads` counts from it."""
        targets, same_time = issues + leads, _same_time(issues, leads)
        angle = 2 * np.pi * (targets + self._start // STEP_S) / _DAY
        recent = self._past(issues[:, None] - 1 - np.arange(_DAY))
        week = self._past(same_time[:, None] - _DAY * np.arange(7))
        with warnings.catch_warnings(action="ignore"):  # Of means over nothing.
            means = [np.nanmean(each, axis=1) for each in (recent[:, :8], recent, week)]
        columns = [np.log1p(leads), np.sin(angle), np.cos(angle), recent[:, 0], week[:, 0], *means]
        weather = self._weather[np.minimum(targets, len(self._weather) - 1)]
        cases = np.column_stack([*columns, weather])
        return np.where(np.isnan(cases), _UNKNOWN, cases)

    def _past(self, indices: Indices) -> Floats:
        return np.where(indices >= 0, self._output[np.maximum(indices, 0)], np.nan)

    def _index(self, t: float) -> int:
        return int((t - self._start) // STEP_S)


def _same_time(issues: Indices, leads: Indices) -> Indices:
    """On the last day that is known."""
    return issues + leads % _DAY - _DAY


def held_out(history: Series) -> float:
    """From when on a history is kept for scoring."""
    return history.end - _HELD_OUT * (history.end - history.start)
