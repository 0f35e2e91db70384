"""DAQP, for systems that forbid compiling."""

from __future__ import annotations

import math

import daqp
import numpy as np

from pcbf_gym.safety.search.qp.programme import ACCURACY, BROKEN, INFEASIBLE, SOLVED, Programme

_INFEASIBLE, _CONFLICTING_EQUALITIES = -1, -6
_SETTINGS = {"primal_tol": ACCURACY, "eq_reduction": -1, "cycle_tol": 100}  # near-parallel rows are no cycle
_SENSES = np.array([0, 1, 3], np.intc)  # by side: inactive, at the upper bound, and last at the lower
_CONDITIONING = 1e-4  # enough to end a cycle; it moves the action by about as much


class DaqpSolver:
    def __init__(self, programme: Programme) -> None:
        self._programme = programme

    def solve(self, has_new_matrices: bool) -> int:
        outcome = self._call(0.0, 1)
        # A nearly singular cost can leave DAQP seeing no solution.
        return self._call(_CONDITIONING, 0) if outcome == INFEASIBLE else outcome

    def _call(self, extra_price: float, trust_in_guess: int) -> int:
        programme, size, model = self._programme, self._programme.size, daqp.Model()
        hessian = np.diag(programme.prices[:size] + programme.shift + extra_price)
        hessian += programme.dense[:, :size] if programme.is_dense else 0.0
        # It misreads strided arrays.
        data = map(np.ascontiguousarray, (hessian, programme.cost[:size], programme.rows[:, :size]))
        senses = _SENSES[trust_in_guess * programme.sides.astype(int)]
        model.settings = _SETTINGS | {"iter_limit": programme.most_pivots}
        flag, _ = model.setup(*data, programme.upper, programme.lower, senses)
        if flag >= 0:
            point, cost, flag, details = model.solve()
            if flag > 0 and math.isfinite(cost):  # it also reports success on NaN data
                programme.point[:size], programme.multipliers[:] = point, details["lam"]
                return SOLVED
        return INFEASIBLE if flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES) else BROKEN
