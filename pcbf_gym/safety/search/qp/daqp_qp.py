"""DAQP, for systems that forbid compiling."""

from __future__ import annotations

import math

import daqp
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.base import SolverError
from pcbf_gym.safety.search.qp.programme import ACCURACY, ActiveSet, Programme, Solution

_INFEASIBLE, _CONFLICTING_EQUALITIES, _OUT_OF_TIME = -1, -6, -7
_SETTINGS = {"primal_tol": ACCURACY, "eq_reduction": -1, "cycle_tol": 100}  # near-parallel rows are no cycle
_SENSES = np.array([0, 1, 3], np.intc)  # by side: inactive, at the upper bound, and last at the lower
_CONDITIONING = 1e-4  # enough to end a cycle; it moves the action by about as much


class DaqpQp:
    def __init__(self, programme: Programme, deadline: Deadline) -> None:
        self._programme, self._deadline = programme, deadline
        self._loaded_hessian: Array | None = programme.hessian
        self._model = daqp.Model()
        self._model.settings = _SETTINGS | {"iter_limit": programme.most_pivots}
        self._model.setup(programme.hessian, programme.cost, programme.rows, programme.upper, programme.lower)

    def solve(self, start: ActiveSet, new_rows: bool) -> Solution | None:
        hessian = self._programme.hessian
        solution = self._call(hessian, start, new_rows)
        if solution is not None or self._deadline.was_met:
            return solution
        # A nearly singular cost can leave DAQP seeing no solution.
        return self._call(hessian + _CONDITIONING * np.eye(len(hessian)), 0 * start, new_rows)

    def _call(self, hessian: Array, start: ActiveSet, new_rows: bool) -> Solution | None:
        programme, model = self._programme, self._model
        model.settings = {"time_limit": self._deadline.seconds_left() or 0.0}
        flag = model.update(
            None if hessian is self._loaded_hessian else hessian,
            programme.cost,
            programme.rows if new_rows else None,
            programme.upper,
            programme.lower,
            _SENSES[start.astype(int)],
        )
        self._loaded_hessian = hessian if flag >= 0 else None
        if flag >= 0:  # after a failed update, DAQP would report the previous problem as solved
            point, cost, flag, details = model.solve()
            if flag > 0 and math.isfinite(cost):  # it also reports success on NaN data
                return Solution(point, details["lam"])
        self._deadline.was_met |= flag == _OUT_OF_TIME
        if flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES, _OUT_OF_TIME):
            return None
        raise SolverError(f"DAQP ended with exit flag {flag}")
