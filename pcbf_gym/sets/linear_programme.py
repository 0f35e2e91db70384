"""The one way to HiGHS: a linear programme, solved for each direction from the last one's solution."""

from __future__ import annotations

import math

import highspy
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array

_SETTINGS = {
    "output_flag": False,
    "presolve": "off",  # it cannot tell an unbounded programme from an empty one
    "simplex_iteration_limit": 20_000,
    "small_matrix_value": 1e-12,  # a short time step makes for small coefficients
    "dual_feasibility_tolerance": 1e-9,  # an invariant set is cut by these answers, and keeps far more room
}


class LinearProgramme:
    """The variables should be of order one. The first ones may have `bounds`: a row `(low, high)` each."""

    def __init__(self, size: int, bounds: Array | None = None) -> None:
        self._highs, self._length = highspy.Highs(), 1.0
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        if bounds is not None:
            low[: len(bounds)], high[: len(bounds)] = bounds.T
        self._highs.addVars(size, low, high)

    def require(self, rows: Array, low: ArrayLike, high: ArrayLike, first: int = 0) -> None:
        """`low <= rows @ variables[first:] <= high`, where `rows` may stop short of the last variable."""
        row, column = np.nonzero(rows)
        low, high = (np.broadcast_to(np.asarray(side, float), len(rows)).copy() for side in (low, high))
        starts = np.searchsorted(row, np.arange(len(rows))).astype(np.int32)
        self._highs.addRows(
            len(rows), low, high, len(row), starts, (first + column).astype(np.int32), rows[row, column]
        )

    def support(self, direction: Array) -> float:
        """The largest product with the first variables: inf if there is none, NaN if the solve fails."""
        highs, length = self._highs, float(np.abs(direction).max()) or 1.0
        self._length = length
        highs.changeColsCost(len(direction), np.arange(len(direction), dtype=np.int32), -direction / length)
        for _ in range(2):
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return -highs.getObjectiveValue() * length
            if highs.getModelStatus() == highspy.HighsModelStatus.kUnbounded:
                return math.inf
            highs.clearSolver()  # the last solution can be a bad start
        return math.nan

    def solution(self) -> tuple[Array, Array]:
        """After a finite `support`: the variables, and what a unit more room in each row would gain."""
        found = self._highs.getSolution()
        return np.array(found.col_value), -np.array(found.row_dual) * self._length
