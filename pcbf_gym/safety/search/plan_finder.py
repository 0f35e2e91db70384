"""Any safe plan from a cold start, by Gauss-Newton steps.

Where the fast solver gives no step that holds, SciPy's non-negative least squares does. So an episode has a
plan to fall back on even if all other solvers fail from its first step.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowances import NOTHING, Allowance
from pcbf_gym.safety.search.base import SolverError, note_failure
from pcbf_gym.safety.search.condensing import Condenser
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.qp.programme import UNBOUNDED
from pcbf_gym.safety.tolerances import NO_ROOM

_MOST_STEPS = 8
_WIDENING = 0.2  # how pessimistic one linearisation may be about the rows
_LONGEST_STEP = 1e4  # no useful step is this long
_STOPPED_SHORT = 1e-6  # an optimum's residual has no slope this steep against any row


class PlanFinder:
    def __init__(
        self, problem: Problem, model: Condenser, certificate: Certificate, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        self._problem, self._model, self._certificate = problem, model, certificate
        sides = np.append(model.sides.upper, model.sides.lower)
        self._is_used = is_used = sides >= problem.model.soft_count  # the first state is given
        self._source = np.flatnonzero(is_used) % len(model.jacobians)
        self._signs = np.where(np.flatnonzero(is_used) < len(model.jacobians), -1.0, 1.0)[:, None]
        widening = 0.0 if problem.model.is_linear else _WIDENING
        self._widening = problem.joined(
            widening, widening * ~problem.is_equality * (not problem.terminal.is_ball)
        )
        self._qp = DenseQp(np.eye(model.step_size), model.jacobians, 0, 0, Deadline())
        self.is_compiled = self._qp.is_compiled
        # The cube within a terminal ellipsoid is enough for a plan; the one around it is needed for any.
        self._to_inner_cube = problem.joined(0.0, 1 - 1 / np.sqrt(model.ball_rows or 1))

    def find(self, state: Array, guess: Array, allowance: Allowance = NOTHING) -> CertifiedPlan | None:
        """A certified plan with no slack, within the allowance, or None if none was found."""
        model, clipped = self._model, allowance.aim(self._problem.margins).clipped
        plan = guess
        for count in range(_MOST_STEPS):
            certified = self._certificate.check(state, None, plan, clipped, budget=0.0)
            if certified is not None and allowance.admits(certified):
                return certified
            if self._deadline.is_up():
                break
            if count == 0:
                model.begin(state, guess)
            model.linearise()
            kept, clipped = allowance.aim(model.margins)
            step = self._shortest_step(kept + self._to_inner_cube)
            if step is None and count == 0:  # the linearisation at rest may only be too pessimistic
                step = self._shortest_step(model.margins.exact - self._widening)
            if step is None:
                return None
            model.advance(step)
            plan = model.plan
        return None

    def is_far_from_safe(self, state: Array, guess: Array) -> bool:
        """Whether one linearisation has no plan even with wider limits: a cheap no for most states."""
        self._model.begin(state, guess)
        self._model.linearise()
        return self._shortest_step(self._model.margins.exact - self._widening) is None

    def _shortest_step(self, margins: Array) -> Array | None:
        room = self._model.room(margins)
        room[: self._problem.model.soft_count] = UNBOUNDED  # the first state is given
        try:
            return self._by_active_set(room)
        except Exception as error:
            note_failure(error)
            return self._by_least_squares(room)

    def _by_active_set(self, room: Array) -> Array | None:
        qp, sides = self._qp, self._model.sides
        qp.lower[:], qp.upper[:] = -room[sides.lower], room[sides.upper]
        step = qp.solve(qp.no_active_set, new_rows=not self._problem.model.is_linear)
        if step is None or np.linalg.norm(step) > _LONGEST_STEP:
            return None
        values = qp.rows @ step
        if not np.abs(values - values.clip(qp.lower, qp.upper)).max() < NO_ROOM:
            raise SolverError("the step breaks a row")
        return step

    def _by_least_squares(self, room: Array) -> Array | None:
        """Lawson and Hanson's least-distance programme: the shortest `d` with `G d >= h`."""
        model = self._model
        rows = np.append(model.sides.upper, model.sides.lower)[self._is_used]
        table = np.column_stack([self._signs * model.jacobians[self._source], -room[rows]])
        table /= np.maximum(np.abs(table).max(axis=1, keepdims=True), NO_ROOM)
        corner = np.eye(1, table.shape[1], model.step_size)[0]
        residual = nnls(table.T, corner)[0] @ table - corner
        if np.linalg.norm(residual) < 1 / _LONGEST_STEP:  # it is one over the step's length
            return None
        if (
            table @ residual
        ).min() < -_STOPPED_SHORT:  # with dependent rows, SciPy can report a wrong optimum
            raise SolverError("non-negative least squares stopped short")
        return residual[:-1] / -residual[-1]
