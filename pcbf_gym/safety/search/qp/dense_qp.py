"""One dense quadratic programme, solved again and again."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from pcbf_gym.arrays import Array
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.base import SolverError
from pcbf_gym.safety.search.qp.compiled_qp import CompiledQp
from pcbf_gym.safety.search.qp.programme import ACCURACY, UNBOUNDED, ActiveSet, Programme, QpSolver
from pcbf_gym.safety.tolerances import FAR

_INACTIVE = 1e-7  # what an interior-point solver leaves of a zero multiplier
_CONDITIONING = 1e-4  # enough to end a cycle; it moves the action by about as much
_FAR_FOR_CLARABEL = 1e3 * FAR  # the room is counted from the target, which may itself be far out
_TIGHT = 2e-5  # a plan that moves on by a stage gains one stage of margin in every row


class DenseQp(Programme):
    """The last `ball_rows` rows describe a box, and stand for the ball inscribed in it.

    Answers depend on earlier ones only through the active set that is passed in.
    """

    def __init__(self, hessian: Array, rows: Array, boxed: int, ball_rows: int, deadline: Deadline) -> None:
        super().__init__(hessian, rows, boxed)
        self._ball_rows, self._solver = ball_rows, _solver_for(self, deadline)
        self.is_compiled = isinstance(self._solver, CompiledQp)
        self.no_active_set, self.multipliers = np.zeros((2, len(self.upper)))

    def solve(self, start: ActiveSet, new_rows: bool) -> Array | None:
        """None if infeasible or out of time."""
        solution = self.solve_in_box(start, new_rows)
        return self.confined(solution) if self._ball_rows and solution is not None else solution

    def solve_in_box(self, start: ActiveSet, new_rows: bool) -> Array | None:
        try:
            return self._call_solver(start, new_rows)
        except SolverError:  # a nearly singular cost can leave the solver cycling
            self.hessian = self.hessian + _CONDITIONING * np.eye(len(self.cost))
            return self._call_solver(self.no_active_set, new_rows)

    def solve_pinned(self, values: Array | float) -> Array | None:
        """Solve again with the boxed variables fixed. None if that does not work out."""
        boxed = slice(self.boxed)
        self.lower[boxed] = self.upper[boxed] = values
        try:
            solution = self._call_solver(self.active_set(), False)
            return None if solution is None else self.confined(solution)
        except SolverError:
            return None
        finally:
            self.lower[boxed], self.upper[boxed] = -UNBOUNDED, UNBOUNDED

    def tight_rows(self, point: Array) -> ActiveSet:
        values = np.append(point[: self.boxed], self.rows @ point)
        at_upper, at_lower = (np.abs(side - values) < _TIGHT for side in (self.upper, self.lower))
        return np.where(at_upper, 1.0, -1.0 * at_lower)

    def active_set(self) -> ActiveSet:
        """Of the last solution, without the boxed variables."""
        sides = np.sign(self.multipliers)
        sides[: self.boxed] = 0.0
        return sides

    def _call_solver(self, start: ActiveSet, new_rows: bool) -> Array | None:
        solution = self._solver.solve(start, new_rows)
        if solution is None:
            return None
        self.multipliers = solution.multipliers
        return solution.point

    def confined(self, solution: Array) -> Array | None:
        """The solution within the ball, given that within its box.

        Active-set methods have no cones, so Clarabel solves for the few plans that end on the ball.
        """
        count = self._ball_rows
        if not count:
            return solution
        centre = (self.lower[-count:] + self.upper[-count:]) / 2
        radius = (self.upper[-1] - self.lower[-1]) / 2
        offset = self.rows[-count:].dot(solution) - centre
        if offset.dot(offset) <= radius**2:
            return solution
        rows = np.vstack([np.eye(self.boxed, len(self.cost)), self.rows[:-count]])
        above = np.flatnonzero(self.upper[:-count] < _FAR_FOR_CLARABEL)
        below = np.flatnonzero(self.lower[:-count] > -_FAR_FOR_CLARABEL)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, 100
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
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


def _solver_for(programme: Programme, deadline: Deadline) -> QpSolver:
    if solver := CompiledQp.if_possible(programme, deadline):
        return solver
    from pcbf_gym.safety.search.qp.daqp_qp import DaqpQp

    return DaqpQp(programme, deadline)
