"""The filter stage of the fast backend: sequential quadratic programming over condensed problems.

Each step also pays a tiny price for moving the plan. That makes it unique, and vanishes at convergence.
A linear plant mostly needs one step, a nonlinear one two.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from pcbf_gym.compile.lanes import Rows, padded
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.goal import Goal, StepMemory
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.qp.programme import UNBOUNDED
from pcbf_gym.safety.search.sqp.condensing import Condenser
from pcbf_gym.safety.search.sqp.curvature import DAMPED_STEPS, LARGE, MOST_STEPS, Curvature, plain_steps
from pcbf_gym.safety.search.sqp.warm_start import WarmStart
from pcbf_gym.safety.tolerances import NEAR_THE_PROPOSAL, NO_ROOM

_MOVE_PRICE = 1e-6
_SETTLED = 1e-4  # how far the action may still move, in half-widths
_SETTLED_IF_SLOW = 3e-3  # a search that needs more steps than most would creep on for many
_MOST_UNCHECKED = 2  # linearisations
_EXACT = 1e-12  # a miss of the wanted action that is only the solver's rounding


class FilterStage(Protocol):
    plan: CheckedPlan

    def closest(self, guess: Rows, allowance: Allowance) -> bool:
        """Whether `plan` is now certified: the one within the allowance whose action is nearest the goal."""


class NearestSqp(Record):
    def __init__(
        self,
        problem: Problem,
        condenser: Condenser,
        qp: DenseQp,
        certifier: Certifier,
        goal: Goal,
        memory: StepMemory,
        deadline: Deadline,
    ) -> None:
        self._condenser, self._qp, self._certifier = condenser, qp, certifier
        self._goal, self._memory, self._deadline, self.plan = goal, memory, deadline, CheckedPlan(problem)
        self._m, self._given, size = problem.model.input_dim, problem.model.soft_count, condenser.step_size
        self._is_large = size > LARGE
        self._plain_steps = plain_steps(condenser.bends, self._is_large)
        self._curvature = Curvature(qp.programme, size, self._m)
        self._warm_start = WarmStart(problem, condenser.sides, memory.warm_start)
        self._prices, self._step, self._earlier = (padded(size) for _ in range(3))
        self._prices[:size] = np.where(np.arange(size) < self._m, 1.0, _MOVE_PRICE)
        self._active_set, self._multipliers = np.zeros((2, len(condenser.rows)))
        self._wanted_step, self._to_target, self._action = np.zeros((3, self._m))
        self._has_moving_margins, self._kept = (
            not problem.scaling.disturbance.is_zero,
            np.zeros(problem.row_count),
        )
        self._rounds_by_itself = bool(problem.scaling.resting_rows[: self._given].any())

    @routine
    def closest(self, guess: Rows, allowance: Allowance) -> bool:
        if not allowance.is_nothing():
            self._active_set[:] = 0.0
            return self._iterate(guess, allowance, 1)
        self._warm_start.guess(self._active_set)
        # A check is wasted on a plan that is two linearisations from holding.
        is_found = self._iterate(guess, allowance, self._memory.steps_needed - 1)
        if is_found:
            self._warm_start.learn(self._active_set)
        return is_found

    def _iterate(self, guess: Rows, allowance: Allowance, first_check: int) -> bool:
        self._begin(guess)
        is_found = False
        for count in range(1, MOST_STEPS):
            if self._deadline.is_up(is_found):
                break
            self._load(allowance)
            miss = self._solve()
            if miss == math.inf:
                break
            self._take_step(count)
            if count < first_check:
                continue
            if self._certify(miss <= _EXACT, allowance):
                self.plan.take(self._certifier.plan)
                is_found, self._memory.steps_needed = True, min(count, _MOST_UNCHECKED + 2)
                has_had_enough = self._is_large and count >= self._plain_steps + DAMPED_STEPS
                settled = _SETTLED if count <= self._plain_steps else _SETTLED_IF_SLOW
                if miss <= _EXACT or has_had_enough or self._possible_gain() <= settled * miss:
                    break
            elif np.abs(self._step - self._earlier).max() < NO_ROOM:
                break  # it has converged to a plan that does not hold
            self._earlier[:] = self._step
            if self._certifier.has_margins or count > 1:
                self._condenser.keep_margins(self._certifier)
        return is_found

    def _begin(self, guess: Rows) -> None:
        self._condenser.begin(guess)
        self._curvature.is_active, self._earlier[0] = False, math.inf
        self._wanted_step[:] = (self._goal.wanted - self._goal.target) / self._goal.scale

    def _load(self, allowance: Allowance) -> None:
        """The programme about the current plan."""
        condenser, qp, programme = self._condenser, self._qp, self._qp.programme
        condenser.linearise(self._goal.target)
        allowance.aim(condenser.exact, condenser.certified, condenser.aimed)
        # Margins that follow the plan can swing for ever. From the first slow step on, they only grow.
        if self._curvature.is_active and self._has_moving_margins:
            allowance.kept[:] = np.maximum(self._kept, allowance.kept)
        self._kept[:] = allowance.kept
        condenser.leave_room(self._kept)
        condenser.bound_sides(programme, self._given)
        qp.restart()
        qp.has_new_matrices = qp.has_new_matrices or condenser.is_nonlinear
        programme.prices[:] = self._prices
        programme.cost[:] = 0.0
        self._to_target[:] = (condenser.origin - condenser.first_input) / self._goal.scale
        if self._curvature.is_active:
            self._add_curvature()
        condenser.add_bending(programme)

    def _add_curvature(self) -> None:
        """It prices the move from the plan, while a step counts from the target."""
        curvature, cost, m = self._curvature, self._qp.programme.cost, self._m
        curvature.learn()
        curvature.add_to_programme()
        if curvature.is_damping:
            cost[:m] = curvature.price * self._to_target
        else:
            for i in range(len(curvature.matrix)):
                cost[i] = curvature.matrix[i, :m] @ self._to_target

    def _solve(self) -> float:
        """How far the step's action is from the wanted one; infinite if there is no step."""
        programme, m = self._qp.programme, self._m
        if not self._solve_programme():
            return math.inf
        miss = np.abs(self._step[:m] - self._wanted_step).max()
        if not _EXACT < miss <= NEAR_THE_PROPOSAL:
            return miss
        # The price of moving alone may have kept it away.
        programme.lower[:m] = self._wanted_step
        programme.upper[:m] = self._wanted_step
        is_reached = self._solve_programme()
        programme.lower[:m] = -UNBOUNDED
        programme.upper[:m] = UNBOUNDED
        programme.point[:] = self._step
        programme.multipliers[:] = self._multipliers
        return 0.0 if is_reached else miss

    def _solve_programme(self) -> bool:
        if not self._qp.solve(self._active_set):
            return False
        self._step[:] = self._qp.programme.point
        self._multipliers[:] = self._qp.programme.multipliers
        self._active_set[self._m :] = np.sign(self._multipliers[self._m :])
        return True

    def _take_step(self, count: int) -> None:
        self._condenser.note_multipliers(self._multipliers[self._m :])
        if self._condenser.is_nonlinear and count >= self._plain_steps:
            self._curvature.note_step(self._is_large)
            self._curvature.step[: self._m] += self._to_target
        self._condenser.advance(self._step)

    def _certify(self, is_wanted: bool, allowance: Allowance) -> bool:
        certifier, plan = self._certifier, self._condenser.plan
        self._action[:] = self._goal.wanted
        if not is_wanted:
            self._action[:] = self._condenser.first_input
            certifier.rollout.round(self._action)
        holds = certifier.check(self._action, plan, allowance.clipped, allowance.budget)
        if self._rounds_by_itself and not (holds and allowance.admits(certifier.plan)):
            # Rounding may have crossed a bound that the plant rests on, which the rollout's own action keeps.
            holds = certifier.check_own(plan, allowance.clipped, allowance.budget)
        return holds and allowance.admits(certifier.plan)

    def _possible_gain(self) -> float:
        """An estimate of how much another step could lower the cost."""
        gain = self._qp.programme.weighted_square(self._m, self._condenser.step_size)
        if self._condenser.is_nonlinear:
            gain += self._condenser.cost_of_error(self._multipliers[self._m :], self.plan.values)
        return gain
