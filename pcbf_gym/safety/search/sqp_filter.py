"""The fast backend: sequential quadratic programming over condensed problems.

Each step also pays a tiny price for moving the plan. That makes it unique, and vanishes at convergence.
A linear plant mostly needs one step, a nonlinear one two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowances import NOTHING, Allowance
from pcbf_gym.safety.search.base import Request, Slacks, Solver
from pcbf_gym.safety.search.condensing import Condenser
from pcbf_gym.safety.search.curvature import DAMPED_STEPS, LARGE, MOST_STEPS, Curvature, Damping, plain_steps
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.qp.programme import UNBOUNDED, ActiveSet
from pcbf_gym.safety.search.sqp_barrier import BarrierSqp
from pcbf_gym.safety.search.warm_start import WarmStart
from pcbf_gym.safety.tolerances import NEAR_THE_PROPOSAL, NO_ROOM

MOVE_PRICE = 1e-6
SETTLED = 1e-4  # how far the action may still move, in half-widths
_MOST_FOR_PLAIN_SQP = 200  # planned inputs, beside which Python's time no longer counts
_MOST_UNCHECKED = 2  # linearisations
EXACT = 1e-12  # a miss of the wanted action that is only the solver's rounding


class SqpSolver(Solver):
    def __init__(
        self, problem: Problem, certificate: Certificate, model: Condenser, deadline: Deadline
    ) -> None:
        super().__init__(problem, certificate)
        self._deadline, self._is_large = deadline, model.step_size > LARGE
        self.plain_steps = plain_steps(model.bends, self._is_large)
        self.model, self._scale = model, problem.scaling.input_scale
        self._is_nonlinear = not problem.model.is_linear
        self._m = m = problem.model.input_dim
        self.hessian = np.diag(np.where(np.arange(model.step_size) < m, 1.0, MOVE_PRICE))
        self._qp = qp = DenseQp(self.hessian, model.jacobians, m, model.ball_rows, deadline)
        self._row_lower, self._row_upper = qp.lower[m:], qp.upper[m:]
        self._given = problem.model.soft_count  # the rows of the first state, which the certificate checks
        self._upper, self._lower = model.sides.upper, model.sides.lower
        self.warm_start = WarmStart(problem, model.sides)
        self._has_moving_margins, self._kept = not problem.scaling.disturbance.is_zero, problem.margins.aimed
        self._row_multipliers: Array | None = None
        self._start = qp.no_active_set
        self._rounds_by_itself = bool(problem.scaling.resting_rows[: problem.model.soft_count].any())

    @property
    def begins_plainly(self) -> bool:
        """Whether `PlainSqp` takes the same first steps. It pays on small problems, and has no clock."""
        problem, is_small = self.problem, self.model.step_size <= _MOST_FOR_PLAIN_SQP
        needs_care = self._rounds_by_itself or problem.has_dead_zone or problem.options.time_limit is not None
        return is_small and self.model.has_plain_ports and not needs_care

    @cached_property
    def _barrier(self) -> BarrierSqp:
        return BarrierSqp(self.problem, self.model, self.certificate, self._deadline, soft_terminal=False)

    @cached_property
    def _soft_barrier(self) -> BarrierSqp:
        return BarrierSqp(self.problem, self.model, self.certificate, self._deadline, soft_terminal=True)

    def least_slack(self, state: Array, guess: Array, slacks: Slacks) -> CertifiedPlan | None:
        return self._barrier.solve(state, guess, slacks)

    def soft_plans(self, state: Array, guess: Array, terminal_weight: float) -> Iterator[Array]:
        return self._soft_barrier.iterates(state, guess, terminal_weight)

    def closest(self, request: Request, guess: Array, allowance: Allowance) -> CertifiedPlan | None:
        if allowance is not NOTHING:
            return self._iterate(request, guess, allowance, None, 1)
        memory, warm_start = request.memory, self.warm_start
        warm_start.record[...] = 0.0 if memory.warm_start is None else memory.warm_start
        warm_start.guess()
        # A check is wasted on a plan that is two linearisations from holding.
        plan = self._iterate(request, guess, allowance, warm_start.rows, memory.steps_needed - 1)
        if plan is not None:
            warm_start.rows[...] = self._start
            warm_start.learn()
            memory.warm_start = warm_start.record.copy()
        return plan

    def _iterate(
        self,
        request: Request,
        guess: Array,
        allowance: Allowance,
        active_set: ActiveSet | None,
        first_check: int,
    ) -> CertifiedPlan | None:
        self._begin(request, guess, active_set)
        best, earlier = None, None
        for count in range(1, MOST_STEPS):
            if self._deadline.is_up(best is not None):
                break
            margins = self._linearise(request.target, allowance)
            step, miss = self._solve()
            if step is None:
                break
            if self.model.bends:
                self._row_multipliers = self.model.on_plan_rows(self._qp.multipliers[self._m :])
            if self._is_nonlinear and count >= self.plain_steps:
                self._note_curvature(step)
            self.model.advance(step)
            if count < first_check:
                continue
            if certified := self._certify(request, miss <= EXACT, margins, allowance):
                best, request.memory.steps_needed = certified, min(count, _MOST_UNCHECKED + 2)
                has_had_enough = self._is_large and count >= self.plain_steps + DAMPED_STEPS
                if miss <= EXACT or has_had_enough or self._possible_gain(step, certified) <= SETTLED * miss:
                    break
            elif earlier is not None and np.abs(step - earlier).max() < NO_ROOM:
                break  # it has converged to a plan that does not hold
            earlier = step
        return best

    def _begin(self, request: Request, guess: Array, active_set: ActiveSet | None) -> None:
        self.model.begin(request.state, guess)
        self._qp.hessian = self.hessian
        self._qp.cost.fill(0.0)
        self._curvature: Curvature | None = None
        self._row_multipliers = None
        self._start = self._qp.no_active_set if active_set is None else active_set
        is_in_range = request.wanted is request.target
        self._wanted_step = None if is_in_range else (request.wanted - request.target) / self._scale

    def _linearise(self, target: Array, allowance: Allowance) -> Array:
        """Load the problem about the current plan, and return the margins to clip the next plan to."""
        model, qp, curvature = self.model, self._qp, self._curvature
        model.linearise(target)
        aim = allowance.aim(model.margins)
        # Margins that follow the plan can swing for ever. From the first slow step on, they only grow.
        only_grow = curvature is not None and self._has_moving_margins
        self._kept = np.maximum(self._kept, aim.kept) if only_grow else aim.kept
        room = model.room(self._kept)
        room[: self._given] = UNBOUNDED
        self._row_upper[:] = room[self._upper]
        np.negative(room[self._lower], self._row_lower)
        if curvature is not None:
            curvature.learn(model.jacobians)
            qp.hessian = self.hessian + curvature.matrix
            qp.cost[:] = curvature.matrix[:, : self._m] @ self._to_target()
        elif model.bends:
            qp.hessian, qp.cost[:] = self.hessian, 0.0
        if self._row_multipliers is not None and (bending := model.bending(self._row_multipliers)):
            qp.hessian = qp.hessian + bending[0]
            qp.cost += bending[1]
        return aim.clipped

    def _solve(self) -> tuple[Array | None, float]:
        """The step, and how far its action is from the wanted one."""
        step = self._qp.solve(self._start, self._is_nonlinear)
        wanted = self._wanted_step
        if step is None:
            return None, math.inf
        self._start = self._qp.active_set()
        miss = max(map(abs, (step[: self._m] if wanted is None else step[: self._m] - wanted).tolist()))
        if not EXACT < miss <= NEAR_THE_PROPOSAL:
            return step, miss
        # The price of moving alone may have kept it away.
        pinned = self._qp.solve_pinned(0.0 if wanted is None else wanted)
        self._start = self._qp.active_set()
        return (step, miss) if pinned is None else (pinned, 0.0)

    def _note_curvature(self, step: Array) -> None:
        self._curvature = self._curvature or (Damping if self._is_large else Curvature)(len(step))
        moved = np.concatenate([step[: self._m] + self._to_target(), step[self._m :]])
        self._curvature.note_step(moved, self._qp.multipliers[self._m :], self.model.jacobians)

    def _certify(
        self, request: Request, is_wanted: bool, margins: Array, allowance: Allowance
    ) -> CertifiedPlan | None:
        model, check = self.model, self.certificate.check
        action = request.wanted if is_wanted else self.problem.rounded(model.first_input)
        plan = check(request.state, action, model.plan, margins, allowance.budget)
        if self._rounds_by_itself and not (plan and allowance.admits(plan)):
            # Rounding may have crossed a bound that the plant rests on, which the rollout's own action keeps.
            plan = check(request.state, None, model.plan, margins, allowance.budget)
        return plan if plan and allowance.admits(plan) else None

    def _to_target(self) -> Array:
        return (self.model.origin - self.model.first_input) / self._scale

    def _possible_gain(self, step: Array, plan: CertifiedPlan) -> float:
        """An estimate of how much another step could lower the cost."""
        qp, m = self._qp, self._m
        tail = step[m:]
        gain = MOVE_PRICE * tail.dot(tail) if qp.hessian is self.hessian else tail @ qp.hessian[m:, m:] @ tail
        if self._is_nonlinear:
            gain += self.model.cost_of_error(qp.multipliers[m:], plan.values)
        return float(gain)
