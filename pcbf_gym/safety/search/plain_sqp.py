"""The first linearisations of `SqpSolver.closest`, as a compiled method. Most corrections need no more.

On a small plant, Python's part between the kernels would take longer than they do.
"""

from __future__ import annotations

import numpy as np

from pcbf_gym.compile.lanes import copy, padded
from pcbf_gym.compile.methods import compiled
from pcbf_gym.compile.sweep import copying
from pcbf_gym.safety.certify.certifier import has_no_slack
from pcbf_gym.safety.search.condensing import WILD_GAP
from pcbf_gym.safety.search.qp.pivoting import NEW_MATRICES, NEW_VECTORS, SOLVED, Pivoting
from pcbf_gym.safety.search.qp.programme import UNBOUNDED, most_pivots
from pcbf_gym.safety.search.sqp_filter import EXACT, MOVE_PRICE, SETTLED, SqpSolver
from pcbf_gym.safety.tolerances import NEAR_THE_PROPOSAL


class PlainSqp:
    """Write `pair`, the state and the wanted action, and a guess into `plan`. Then call `solve`.

    The answer is in the certificate's ports. `solver.warm_start` is read, and on success updated.
    """

    def __init__(self, solver: SqpSolver) -> None:
        problem, model, check = solver.problem, solver.model, solver.certificate.ports
        self._n, self._m, size = problem.model.state_dim, problem.model.input_dim, model.step_size
        self._is_nonlinear, self._most_steps = not problem.model.is_linear, solver.plain_steps
        self._low, self._high = (np.array(bound, float) for bound in problem.model.input_bounds_float32)
        self.pair, self.plan = np.zeros(problem.model.size), model.plan.reshape(-1)

        self._update_jacobians, self._gaps, self._condense, self._room, self._nudges, self._advance = (
            model.ports
        )
        self._origin, self._predicted, self._nudged = model.origin, model.predicted, model.nudged
        self._upper_rows, self._lower_rows = model.sides.upper, model.sides.lower % len(self._room)
        self._stage_sides, self._given = model.sides.stage_count, problem.model.soft_count
        self._kept = model.margins.certified

        self._checked_pair, self._checked_plan, self._checked_margins = check.pair, check.plan, check.margins
        self._check, self._verdict, self._values = check.run, check.verdict, check.values
        warm_start = solver.warm_start
        self._guess_rows, self._learn_rows, self._start = warm_start.guess, warm_start.learn, warm_start.rows

        self._lower, self._upper = (np.full(len(self._start), side * UNBOUNDED) for side in (-1.0, 1.0))
        qp = Pivoting(size, self._lower, self._upper)
        qp.rows[: self._m, :size], qp.rows[self._m :, :size] = np.eye(self._m, size), model.jacobians
        qp.scales[:size] = solver.hessian.diagonal() ** -0.5
        self._pivot, self._most_pivots, self._change = compiled(qp.solve), most_pivots(size), NEW_MATRICES
        self._load_jacobians = copying(model.jacobians, qp.rows[self._m :, :size])
        self._qp_sides, self._qp_point, self._qp_multipliers = qp.sides, qp.x, qp.multipliers
        self._step, self._multipliers = padded(size), np.zeros(len(self._start))

    def solve(self, first_check: int) -> int:
        """How many linearisations it took, or zero if these were not enough."""
        self._guess_rows()
        for i in range(self._n):
            self.plan[i] = self.pair[i]
        for i in range(self._m):
            self._origin[i] = self.pair[self._n + i]
        for count in range(1, self._most_steps + 1):
            self._update_jacobians()
            if count > 1 and self._has_strayed():
                return 0
            self._load_programme()
            if not self._solve_programme():
                return 0
            miss = self._miss()
            for i in range(len(self._nudged)):
                self._nudges[self._nudged[i]] = self._step[i]
            self._advance()
            if count >= first_check and self._is_finished(miss):
                self._learn_rows()
                return count
        return 0

    def _has_strayed(self) -> bool:
        square = 0.0
        for i in range(len(self._gaps)):
            square += self._gaps[i] * self._gaps[i]
        return not square < WILD_GAP * WILD_GAP

    def _load_programme(self) -> None:
        self._condense()
        for row in range(self._given):
            self._room[row] = UNBOUNDED
        for side in range(len(self._upper_rows)):
            self._upper[self._m + side] = self._room[self._upper_rows[side]]
            self._lower[self._m + side] = -self._room[self._lower_rows[side]]
        if self._is_nonlinear:
            self._load_jacobians()
            self._change = NEW_MATRICES

    def _solve_programme(self) -> bool:
        copy(self._qp_sides, self._start)
        outcome = self._pivot(self._change, self._most_pivots)
        self._change = NEW_VECTORS
        if outcome != SOLVED:
            return False
        copy(self._step, self._qp_point)
        copy(self._multipliers, self._qp_multipliers)
        for row in range(self._m, len(self._start)):
            self._start[row] = (
                1 if self._multipliers[row] > 0.0 else -1 if self._multipliers[row] < 0.0 else 0
            )
        return True

    def _miss(self) -> float:
        """How far the step's action is from the wanted one, unless only the price of moving kept it away."""
        miss = 0.0
        for i in range(self._m):
            miss = max(miss, abs(self._step[i]))
        if miss <= EXACT or miss > NEAR_THE_PROPOSAL:
            return miss
        self._bound_action(0.0)
        is_reached = self._solve_programme()
        self._bound_action(UNBOUNDED)
        return 0.0 if is_reached else miss

    def _bound_action(self, size: float) -> None:
        for i in range(self._m):
            self._lower[i], self._upper[i] = -size, size

    def _is_finished(self, miss: float) -> bool:
        copy(self._checked_pair, self.pair)
        if miss > EXACT:
            for i in range(self._m):
                clipped = min(max(self.plan[self._n + i], self._low[i]), self._high[i])
                self._checked_pair[self._n + i] = np.float32(clipped)
        copy(self._checked_plan, self.plan)
        copy(self._checked_margins, self._kept)
        self._check()
        if not has_no_slack(self._verdict):
            return False
        return miss <= EXACT or self._possible_gain() <= SETTLED * miss

    def _possible_gain(self) -> float:
        moved, error = 0.0, 0.0
        for i in range(self._m, len(self._nudged)):
            moved += self._step[i] * self._step[i]
        if self._is_nonlinear:
            for side in range(self._stage_sides):
                row = self._upper_rows[side]
                error += self._multipliers[self._m + side] * (self._values[row] - self._predicted[row])
        return MOVE_PRICE * moved + abs(error)
