"""One dense quadratic programme, solved again and again by DAQP."""

from __future__ import annotations

import math

import clarabel
import daqp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.solvers.base import SolverError
from pcbf_gym.safety.solvers.condensing import UNBOUNDED
from pcbf_gym.safety.tolerances import FAR

ActiveSet = NDArray[np.intc]

_INFEASIBLE, _CONFLICTING_EQUALITIES, _OUT_OF_TIME = -1, -6, -7
_ACCURACY = 1e-10  # a thousandth of the least margin
_INACTIVE = 1e-7  # what an interior-point solver leaves of a zero multiplier
_SETTINGS = {"primal_tol": _ACCURACY, "eq_reduction": -1, "cycle_tol": 100}  # near-parallel rows are no cycle
_CONDITIONING = 1e-4  # enough to end a cycle; it moves the action by about as much
_FAR_FOR_CLARABEL = 1e3 * FAR  # the room is counted from the target, which may itself be far out
_TIGHT = 2e-5  # a plan that moves on by a stage gains one stage of margin in every row
_SIGN_EDGES = np.array([-1e-300, 0.0])


class DenseQp:
    """Minimise `z @ hessian @ z / 2 + cost @ z` with `lower <= (z[:boxed], rows @ z) <= upper`.

    The last `ball_rows` rows describe a box, and stand for the ball inscribed in it.
    Write into the arrays, but replace `hessian`. Answers depend on earlier ones only through the active set.
    """

    AT_LOWER, INACTIVE, AT_UPPER = 3, 0, 1  # DAQP's codes
    _BY_SIGN = np.array([AT_LOWER, INACTIVE, AT_UPPER], dtype=np.intc)

    def __init__(self, hessian: Array, rows: Array, boxed: int, ball_rows: int, deadline: Deadline) -> None:
        self._deadline, self._seconds = deadline, 0.0
        self.hessian, self.rows, self._boxed, self._ball_rows = hessian, rows, boxed, ball_rows
        self.cost = np.zeros(len(hessian))
        self.lower, self.upper = np.full(boxed + len(rows), -UNBOUNDED), np.full(boxed + len(rows), UNBOUNDED)
        self.no_active_set: ActiveSet = np.zeros(len(self.upper), dtype=np.intc)
        self.multipliers = np.zeros(len(self.upper))
        self._loaded_hessian: Array | None = hessian
        self._model = daqp.Model()
        self._model.settings = _SETTINGS | {"iter_limit": 100 + 10 * len(hessian)}
        self._model.setup(hessian, self.cost, rows, self.upper, self.lower, self.no_active_set.copy())

    def solve(self, start: ActiveSet | None, new_rows: bool, doubt_infeasible: bool) -> Array | None:
        """None if infeasible or out of time. With no `start`, it goes on from the solve just before."""
        solution = self.solve_in_box(start, new_rows, doubt_infeasible)
        return self.confined(solution) if self._ball_rows and solution is not None else solution

    def solve_in_box(self, start: ActiveSet | None, new_rows: bool, doubt_infeasible: bool) -> Array | None:
        try:
            solution = self._call_daqp(start, new_rows)
            if solution is not None or not doubt_infeasible or self._deadline.was_met:
                return solution
        except SolverError:
            pass
        # A nearly singular cost can leave DAQP cycling, or seeing no solution.
        self.hessian = self.hessian + _CONDITIONING * np.eye(len(self.cost))
        return self._call_daqp(self.no_active_set, new_rows)

    def solve_pinned(self, values: Array | float) -> Array | None:
        """Solve again with the boxed variables fixed. None if that does not work out."""
        boxed = slice(self._boxed)
        self.lower[boxed] = self.upper[boxed] = values
        try:
            solution = self._call_daqp(self.active_set(), False)
            return None if solution is None else self.confined(solution)
        except SolverError:
            return None
        finally:
            self.lower[boxed], self.upper[boxed] = -UNBOUNDED, UNBOUNDED

    def tight_rows(self, point: Array) -> ActiveSet:
        values = np.append(point[: self._boxed], self.rows @ point)
        at_upper, at_lower = (np.abs(side - values) < _TIGHT for side in (self.upper, self.lower))
        return self._BY_SIGN[np.where(at_upper, 2, ~at_lower)]

    def active_set(self) -> ActiveSet:
        return self._BY_SIGN[_SIGN_EDGES.searchsorted(self.multipliers)]

    def _call_daqp(self, start: ActiveSet | None, new_rows: bool) -> Array | None:
        hessian = None if self.hessian is self._loaded_hessian else self.hessian
        self._loaded_hessian = None  # unknown, should the update fail
        model = self._model
        if (seconds := self._deadline.seconds_left() or 0.0) != self._seconds:
            model.settings, self._seconds = {"time_limit": seconds}, seconds
        flag = model.update(
            hessian, self.cost, self.rows if new_rows else None, self.upper, self.lower, start
        )
        if flag >= 0:  # after a failed update, DAQP would report the previous problem as solved
            self._loaded_hessian = self.hessian
            solution, cost, flag, details = model.solve()
            if flag > 0 and math.isfinite(cost):  # it also reports success on NaN data
                self.multipliers = details["lam"]
                return solution
        self._deadline.was_met |= flag == _OUT_OF_TIME
        if flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES, _OUT_OF_TIME):
            return None
        raise SolverError(f"DAQP ended with exit flag {flag}")

    def confined(self, solution: Array) -> Array | None:
        """The solution within the ball, given that within its box.

        DAQP has no cones, so Clarabel solves for the few plans that end on a terminal ellipsoid's boundary.
        """
        count = self._ball_rows
        if not count:
            return solution
        centre = (self.lower[-count:] + self.upper[-count:]) / 2
        radius = (self.upper[-1] - self.lower[-1]) / 2
        offset = self.rows[-count:].dot(solution) - centre
        if offset.dot(offset) <= radius**2:
            return solution
        rows = np.vstack([np.eye(self._boxed, len(self.cost)), self.rows[:-count]])
        above = np.flatnonzero(self.upper[:-count] < _FAR_FOR_CLARABEL)
        below = np.flatnonzero(self.lower[:-count] > -_FAR_FOR_CLARABEL)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, 100
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _ACCURACY
        result = clarabel.DefaultSolver(
            sparse.csc_array(np.triu(self.hessian)),
            self.cost,
            sparse.csc_array(np.vstack([rows[above], -rows[below], 0 * self.cost, self.rows[-count:]])),
            np.concatenate([self.upper[above], -self.lower[below], [radius], centre]),
            [clarabel.NonnegativeConeT(len(above) + len(below)), clarabel.SecondOrderConeT(count + 1)],
            settings,
        ).solve()
        if "Infeasible" in str(result.status):
            return None
        if "Solved" not in str(result.status):
            raise SolverError(f"Clarabel ended with {result.status}")
        on_above, on_below, on_ball = np.split(result.z, [len(above), -count - 1])
        self.multipliers = np.concatenate([np.zeros(len(rows)), -on_ball[1:]])
        self.multipliers[above] += on_above
        self.multipliers[below] -= on_below
        self.multipliers[np.abs(self.multipliers) < _INACTIVE] = 0.0
        return np.array(result.x)
