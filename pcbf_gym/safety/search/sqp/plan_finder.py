"""Any safe plan from a cold start, by Gauss-Newton steps."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.sqp.condensing import Condenser

_MOST_STEPS = 8
_WIDENING = 0.2  # how pessimistic one linearisation may be about the rows
_LONGEST_STEP = 1e4  # no useful step is this long


class PlanFinder(Record):
    def __init__(
        self, problem: Problem, condenser: Condenser, qp: DenseQp, certifier: Certifier, deadline: Deadline
    ) -> None:
        self._condenser, self._qp, self._certifier, self._deadline = condenser, qp, certifier, deadline
        self._exact, self._certified, self._aimed = problem.margins
        self._given, self._margins = problem.model.soft_count, np.zeros(problem.row_count)
        widening = 0.0 if problem.model.is_linear else _WIDENING
        self._widening = problem.joined(
            widening, widening * ~problem.is_equality * (not problem.terminal.is_ball)
        )
        # The cube within a terminal ellipsoid is enough for a plan; the one around it is needed for any.
        self._to_inner_cube = problem.joined(0.0, 1 - 1 / np.sqrt(condenser.ball_rows or 1))

    @routine
    def find(self, guess: Rows, allowance: Allowance) -> bool:
        """Whether the certifier now has a plan with no slack, within the allowance."""
        condenser, certifier = self._condenser, self._certifier
        allowance.aim(self._exact, self._certified, self._aimed)
        condenser.plan[:] = guess
        for count in range(_MOST_STEPS):
            if certifier.check_own(condenser.plan, allowance.clipped, 0.0) and allowance.admits(
                certifier.plan
            ):
                return True
            if self._deadline.is_up(False):
                break
            if count == 0:
                condenser.begin(condenser.plan)
            condenser.linearise(condenser.first_input)
            allowance.aim(condenser.exact, condenser.certified, condenser.aimed)
            self._margins[:] = allowance.kept + self._to_inner_cube
            # The first linearisation may only be too pessimistic.
            if not (self._has_step(self._margins) or (count == 0 and self._has_step_if_widened())):
                break
            condenser.advance(self._qp.programme.point)
        return False

    @routine
    def is_far_from_safe(self, guess: Rows) -> bool:
        """Whether one linearisation has no plan even with wider limits: a cheap no for most states."""
        self._condenser.begin(guess)
        self._condenser.linearise(self._condenser.first_input)
        return not self._has_step_if_widened()

    def _has_step_if_widened(self) -> bool:
        self._margins[:] = self._condenser.exact - self._widening
        return self._has_step(self._margins)

    def _has_step(self, margins: Array) -> bool:
        """The shortest one that keeps these margins."""
        qp, programme = self._qp, self._qp.programme
        self._condenser.leave_room(margins)
        self._condenser.bound_sides(programme, self._given)
        qp.restart()
        programme.prices[:] = 1.0
        programme.cost[:] = 0.0
        qp.has_new_matrices = True
        is_solved = qp.solve_in_box(qp.no_active_set)
        qp.has_new_matrices = True  # the filter stage has other prices
        return is_solved and float(programme.point @ programme.point) <= _LONGEST_STEP * _LONGEST_STEP


class NoFinder:
    """For problems that are too large to condense."""

    def find(self, guess: Rows, allowance: Allowance) -> bool:
        return False

    def is_far_from_safe(self, guess: Rows) -> bool:
        return False
