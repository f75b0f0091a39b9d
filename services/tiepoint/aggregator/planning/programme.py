"""A mixed-integer linear programme, written in whole arrays and solved by HiGHS."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tiepoint.aggregator.series import Floats

Variables = NDArray[np.int64]
Numbers = Floats | float
Terms = list[tuple[Numbers, Variables]]
"""A sum of coefficients times variables. Their shapes broadcast."""


class Solution(NamedTuple):
    """The value of every variable, and the relative gap to the best that could still be possible."""

    values: Floats
    gap: float

    def of(self, terms: Terms) -> Floats:
        return np.asarray(sum((factor * self.values[variables] for factor, variables in terms), np.zeros(1)))


def times(factor: Numbers, terms: Terms) -> Terms:
    return [(factor * each, variables) for each, variables in terms]


class Programme:
    """A maximisation problem while it is being written: variables, constraints, and the terms of the objective."""

    def __init__(self) -> None:
        self._columns: list[tuple[Floats, Floats, bool]] = []
        self._bounds: list[tuple[Floats, Floats]] = []
        self._entries: list[tuple[Floats, Variables, Variables]] = []
        self._gains: Terms = []
        self._width = self._height = 0

    def variables(
        self, shape: tuple[int, ...], low: Numbers = 0, high: Numbers = math.inf, *, integer: bool = False
    ) -> Variables:
        self._columns.append((np.broadcast_to(low, shape).ravel(), np.broadcast_to(high, shape).ravel(), integer))
        size = math.prod(shape)
        self._width += size
        return np.arange(self._width - size, self._width).reshape(shape)

    def require(
        self, terms: Terms, low: Numbers = -math.inf, high: Numbers = math.inf, *, summed: bool = False
    ) -> None:
        """A row for each element, or with `summed` for each sum along the last axis."""
        if not terms:
            return
        shapes = [np.shape(each)[: -1 if summed else None] for term in terms for each in term]
        shape = np.broadcast_shapes(*shapes, np.shape(low), np.shape(high))
        rows = self._height + np.arange(math.prod(shape)).reshape(shape + (1,) * summed)
        self._height += rows.size
        self._bounds.append((np.broadcast_to(low, shape).ravel(), np.broadcast_to(high, shape).ravel()))
        for factor, variables in terms:
            factors, places, columns = np.broadcast_arrays(np.asarray(factor, float), rows, variables)
            self._entries.append((factors.ravel(), places.ravel(), columns.ravel()))

    def gain(self, terms: Iterable[tuple[Numbers, Variables]]) -> None:
        """Adds to what is maximised."""
        self._gains += terms

    def solver(self) -> highspy.Highs:
        model, gains = highspy.HighsLp(), np.zeros(self._width)
        for factor, variables in self._gains:
            factors, columns = np.broadcast_arrays(factor, variables)
            np.add.at(gains, columns.ravel(), factors.ravel())
        factors, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((factors, (rows, columns)), (self._height, self._width))
        lows, highs, integers = zip(*self._columns, strict=True)
        model.num_col_, model.num_row_, model.sense_ = self._width, self._height, highspy.ObjSense.kMaximize
        model.col_cost_, model.col_lower_, model.col_upper_ = gains, np.concatenate(lows), np.concatenate(highs)
        model.row_lower_, model.row_upper_ = map(np.concatenate, zip(*self._bounds, strict=True))
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[integer] for low, integer in zip(lows, integers, strict=True) for _ in low]
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", 1)  # A second would only spin, on a core that control needs.
        solver.passModel(model)
        return solver


def solve(solver: highspy.Highs, gap: float, within_s: float, at_most_s: float) -> Solution | None:
    """The best that was found `within_s`; or, on a slow or busy host, the first that is found after that."""

    def settle(event: highspy.HighsCallbackEvent) -> None:
        if event.data_out.running_time > within_s and math.isfinite(event.data_out.mip_primal_bound):
            event.interrupt()

    solver.cbMipInterrupt.subscribe(settle)
    solver.setOptionValue("mip_rel_gap", gap)
    solver.setOptionValue("time_limit", at_most_s)
    solver.run()
    info = solver.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return Solution(np.array(solver.getSolution().col_value), info.mip_gap if info.mip_node_count >= 0 else 0.0)
