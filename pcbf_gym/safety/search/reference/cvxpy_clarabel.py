"""The reference for linear plants, written to be read next to the paper: CVXPY with Clarabel."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.terminal.quiet_cvxpy import QuietProblem, cp
from pcbf_gym.safety.search.barrier_stage import Slacks
from pcbf_gym.safety.search.goal import Goal
from pcbf_gym.safety.search.reference.sparse import SparseSolver, logger, lyapunov_terms, unless_it_fails

_SETTINGS = {"max_iter": 100, "tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
_LARGEST_CACHED_PLAN = 3_000  # CVXPY's cache of a compiled problem grows with the square of its size
# No plan strays this many times further than the state is, and Clarabel's accuracy goes by the farthest row.
_MOST_ROOM = 100.0


class CvxpySolver(SparseSolver):
    """The variables are in scaled units, counted from where the guess ends."""

    def __init__(self, problem: Problem, certifier: Certifier, goal: Goal) -> None:
        super().__init__(problem, certifier, goal)
        model, N = problem.model, problem.horizon
        n, m = model.state_dim, model.input_dim
        self.stages = cp.Variable((N + 1, n + m))
        self.x, self.u = self.stages[:, :n], self.stages[:, n:]
        self.state, self.drift, self.target = cp.Parameter(n), cp.Parameter((N, n)), cp.Parameter(m)
        self.zero_input, self.rest = cp.Parameter((N, m)), cp.Parameter(n)
        self.room = cp.Parameter((N, model.row_count))
        self.terminal_room = cp.Parameter(len(problem.is_equality))
        self.ball_centre, self.radius = cp.Parameter(problem.terminal.row_count), cp.Parameter()
        self.terminal_weight, self.budget = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self.lyapunov_bound = cp.Parameter(nonneg=True)

        norm = problem.options.slack_norm
        xi = cp.Variable((N, 1 if norm == np.inf else model.soft_count), nonneg=True)
        self.give = cp.Parameter((xi.shape[1], model.row_count))  # how far a unit of slack moves each row
        self.slacks = xi @ self.give
        self.total_slack = cp.sum(cp.norm(xi, 2, axis=1) if norm == 2 else xi)
        self.terminal_slack = cp.Variable(nonneg=True)
        QuietProblem(cp.Minimize(self.terminal_slack)).solve(cp.CLARABEL)  # CVXPY's first solve imports more

    def _constraints(
        self, slacks: cp.Expression | float, terminal_slack: cp.Expression | None
    ) -> list[cp.Constraint]:
        """The constraints of the paper's safe MPC problem."""
        problem = self.problem
        scaling = self.problem.scaling
        terminal = self.problem.terminal
        x = self.x
        u = self.u
        constraints = [
            x[0] == self.state,
            x[1:] == x[:-1] @ scaling.A.T + u[:-1] @ scaling.B.T + self.drift,
            self.stages[:-1] @ scaling.row_jacobians.T <= self.room + slacks,
        ]
        if not terminal.plans_last_input:
            constraints.append(u[-1] == 0)
        ends, equal = problem.terminal_jacobian @ self.stages[-1], terminal.equalities
        if terminal.is_ball:
            radius = self.radius + (0.0 if terminal_slack is None else terminal_slack)
            return [*constraints, cp.norm(ends[: terminal.row_count] - self.ball_centre) <= radius]
        if terminal_slack is not None:
            return [*constraints, ends <= self.terminal_room + terminal_slack / problem.terminal_prices]
        sides = np.flatnonzero(~problem.is_equality)
        constraints += [ends[:equal] == self.terminal_room[:equal]] if equal else []
        return constraints + ([ends[sides] <= self.terminal_room[sides]] if len(sides) else [])

    @cached_property
    def _barrier(self) -> cp.Problem:
        return QuietProblem(cp.Minimize(self.total_slack), self._constraints(self.slacks, None))

    @cached_property
    def _soft_barrier(self) -> cp.Problem:
        cost = self.total_slack + self.terminal_weight * self.terminal_slack
        return QuietProblem(cp.Minimize(cost), self._constraints(self.slacks, self.terminal_slack))

    @cached_property
    def _closest(self) -> cp.Problem:
        options, cost = self.problem.options, cp.sum_squares(self.u[0] - self.target)
        constraints = self._constraints(0.0, None if options.terminal_weight is None else cp.Constant(0.0))
        if options.lyapunov is not None:
            L, price = lyapunov_terms(self.problem)
            shortfall = cp.Variable(nonneg=True)
            constraints.append(cp.sum_squares(L @ (self.x[1] - self.rest)) <= self.lyapunov_bound + shortfall)
            cost += price * shortfall
        return QuietProblem(cp.Minimize(cost), constraints)

    @cached_property
    def _least_effort(self) -> cp.Problem:
        scale, is_soft = self.problem.scaling.input_scale, self.problem.options.terminal_weight is not None
        cost = self.total_slack + (self.terminal_weight * self.terminal_slack if is_soft else 0.0)
        effort = cp.sum_squares((self.u[:-1] - self.zero_input) @ np.diag(scale / scale.max()))
        constraints = self._constraints(self.slacks, self.terminal_slack if is_soft else None)
        return QuietProblem(cp.Minimize(effort), [*constraints, cost <= self.budget])

    def solve_barrier(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, terminal_weight: float | None
    ) -> Array | None:
        self._relax(slacks, terminal_weight)
        return self._solve(
            self._barrier if terminal_weight is None else self._soft_barrier, state, guess, margins
        )

    def solve_closest(self, state: Array, guess: Array, margins: Array, target: Array) -> Array | None:
        scaling, options, n = self.problem.scaling, self.problem.options, len(state)
        self.target.value = (target - guess[-1, n:]) / scaling.input_scale
        if options.lyapunov is not None:
            level = np.sum(
                (lyapunov_terms(self.problem)[0] @ ((state - scaling.stage[:n]) / scaling.state_scale)) ** 2
            )
            self.lyapunov_bound.value = (1 - options.lyapunov_rate) * level
            self.rest.value = (scaling.stage - guess[-1])[:n] / scaling.state_scale
        return self._solve(self._closest, state, guess, margins)

    def solve_least_effort(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, budget: float
    ) -> Array | None:
        self._relax(slacks, self.problem.options.terminal_weight)
        self.budget.value = budget / slacks.unit
        zero = -guess[-1, len(state) :] / self.problem.scaling.input_scale
        self.zero_input.value = np.tile(zero, (self.problem.horizon, 1))
        return self._solve(self._least_effort, state, guess, margins)

    def _relax(self, slacks: Slacks, terminal_weight: float | None) -> None:
        model = self.problem.model
        give = (
            np.eye(model.soft_count, model.row_count)
            * (slacks.rows * slacks.unit / self.problem.soft_widths)[:, None]
        )
        self.give.value = give.sum(axis=0, keepdims=True) if self.give.shape[0] == 1 else give
        self.terminal_weight.value = (terminal_weight or 0.0) / slacks.unit

    def _solve(self, program: cp.Problem, state: Array, guess: Array, margins: Array) -> Array | None:
        problem, scaling, n, origin = self.problem, self.problem.scaling, len(state), guess[-1]
        if not np.isfinite([*np.square(state), *origin, margins.sum()]).all():
            return None
        local, ends = problem.model.local(origin), problem.terminal_rows(origin).full().ravel()
        self.state.value = (state - origin[:n]) / scaling.state_scale
        self.drift.value = np.tile((local.successor - origin[:n]) / scaling.state_scale, (problem.horizon, 1))
        room = -problem.joined(local.rows / scaling.widths, ends) - margins
        room = room.clip(max=_MOST_ROOM * (1 + np.abs(self.state.value).max()))
        self.room.value, self.terminal_room.value = problem.stage_part(room), problem.terminal_part(room)
        self.ball_centre.value, self.radius.value = -1 - ends[: problem.terminal.row_count], 1 - margins[-1]
        is_cached = self.stages.size <= _LARGEST_CACHED_PLAN

        def status() -> str:
            program.solve(cp.CLARABEL, warm_start=False, ignore_dpp=not is_cached, **_SETTINGS)
            return str(program.status)

        # CVXPY raises a ValueError for data that has overflowed, and for an answer that is not finite.
        ending = unless_it_fails(status, cp.SolverError, RuntimeError, ValueError)
        if ending not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            logger.debug("Clarabel ended with %s.", ending)
            return None
        return origin + self.stages.value * scaling.scale
