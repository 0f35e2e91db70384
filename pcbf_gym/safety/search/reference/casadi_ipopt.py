"""The reference for nonlinear plants, with the paper's tools: CasADi and IPOPT."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.differentiable import tamed
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.tail import span_starts, tail_rows
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.barrier_stage import Slacks
from pcbf_gym.safety.search.goal import Goal
from pcbf_gym.safety.search.reference.sparse import SparseSolver, logger, lyapunov_terms, unless_it_fails
from pcbf_gym.safety.tolerances import FAR

_SETTINGS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 200,
    "ipopt.tol": 1e-9,
    "ipopt.constr_viol_tol": 1e-10,
    "ipopt.acceptable_constr_viol_tol": 1e-9,
    "ipopt.bound_relax_factor": 0.0,  # the default loosens every bound by 1e-8
    "ipopt.mu_strategy": "adaptive",
}
# A best effort is judged by its rollout, so its last iterate will do. It often does not converge.
_ROUGH_SETTINGS = _SETTINGS | {"ipopt.max_iter": 40, "ipopt.tol": 1e-6}
_SMOOTHING = 1e-9  # makes the 2-norm of a zero slack differentiable


@dataclass(frozen=True)
class _Programme:
    solver: ca.Function
    start: Array
    lower: Array
    upper: Array
    plan_rows: Indices  # the rows of a plan that its first constraints are


@dataclass
class _Given:
    """The parameters of a programme, as numbers or as symbols."""

    state: Array
    guess: Array
    radius: float  # of a terminal ball
    give: Array  # how far a unit of slack moves each state row
    terminal_weight: float = 0.0
    budget: float = 0.0
    target: Array = field(default_factory=lambda: np.zeros(0))


class IpoptSolver(SparseSolver):
    """The variables are in scaled units, counted from the guess."""

    def __init__(self, problem: Problem, certifier: Certifier, goal: Goal) -> None:
        super().__init__(problem, certifier, goal)
        self._programmes: dict[tuple[str, bool, int], _Programme] = {}

    def solve_barrier(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, terminal_weight: float | None
    ) -> Array | None:
        given = self._with_slacks(state, guess, margins, slacks, terminal_weight)
        goal = "barrier" if terminal_weight == self.problem.options.terminal_weight else "best_effort"
        return self._solve(goal, terminal_weight is not None, given, margins)

    def solve_closest(self, state: Array, guess: Array, margins: Array, target: Array) -> Array | None:
        given = _Given(state, guess, 1 - margins[-1], 0 * self.problem.soft_widths, target=target)
        return self._solve("closest", self.problem.options.terminal_weight is not None, given, margins)

    def solve_least_effort(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, budget: float
    ) -> Array | None:
        weight = self.problem.options.terminal_weight
        given = self._with_slacks(state, guess, margins, slacks, weight)
        given.budget = budget / slacks.unit
        return self._solve("least_effort", weight is not None, given, margins)

    def _with_slacks(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, weight: float | None
    ) -> _Given:
        give = slacks.rows * slacks.unit / self.problem.soft_widths
        return _Given(state, guess, 1 - margins[-1], give, (weight or 0.0) / slacks.unit)

    def _solve(self, goal: str, soft_terminal: bool, given: _Given, margins: Array) -> Array | None:
        if self._iterations_left <= 0:
            return None
        problem, size = self.problem, self.problem.model.size
        plan = given.guess.copy()
        plan[0, : len(given.state)] = given.state
        given.guess = np.vstack([plan, *self._tail_of(plan)])
        kind = goal, soft_terminal, len(given.guess) - len(plan)
        if kind not in self._programmes:
            self._programmes[kind] = _Builder(problem, *kind).build()
        programme = self._programmes[kind]
        rows = (
            problem.model.smooth_rows(plan[:-1].T).full().T / problem.scaling.widths,
            problem.terminal_rows(plan[-1]).full().ravel(),
        )
        upper = programme.upper.copy()
        upper[: len(programme.plan_rows)] = np.where(problem.joined(*rows) < -FAR, np.inf, -margins)[
            programme.plan_rows
        ]
        parameters = np.concatenate([np.ravel(each) for each in vars(given).values()])
        arguments = {"x0": programme.start, "p": parameters, "lbg": programme.lower, "ubg": upper}
        solution = unless_it_fails(lambda: programme.solver(**arguments), RuntimeError)
        stats = {"return_status": "an exception"} if solution is None else programme.solver.stats()
        status = stats["return_status"]
        self._iterations_left -= int(stats.get("iter_count", 0))
        if status == "NonIpopt_Exception_Thrown":  # how IPOPT reports the Ctrl-C that it swallowed
            raise KeyboardInterrupt
        is_rough = goal == "best_effort" and status == "Maximum_Iterations_Exceeded"
        if solution is None or not (is_rough or status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")):
            logger.debug("IPOPT ended with %s.", status)
            return None
        plan[:, :size] += (
            np.array(solution["x"]).ravel()[: len(plan) * size].reshape(-1, size) * problem.scaling.scale
        )
        return plan

    def _tail_of(self, plan: Array) -> list[Array]:
        """The stages after `plan` under a backup: the usual number, doubled until they cover its peaks."""
        if not (steps := self.problem.terminal.steps):
            return []
        self._linearisation.plan[:] = plan
        tail = self._tube.tail
        tail.follow()
        while steps + 1 < tail.covered:
            steps = min(2 * steps, tail.most - 1)
        tail.extend(steps + 1)
        return [tail.stages[1 : steps + 1]]


class _Builder:
    """Writes out the paper's safe MPC problem, with the cost of one `goal`."""

    def __init__(self, problem: Problem, goal: str, soft_terminal: bool, tail_steps: int) -> None:
        self._problem, self._goal, self._soft_terminal = problem, goal, soft_terminal
        model, N, symbol = problem.model, problem.horizon + tail_steps, ca.SX.sym
        self._given = _Given(
            *(
                symbol("state", model.state_dim),
                symbol("guess", model.symbol().numel(), N + 1),
                symbol("radius"),
            ),
            *(symbol("give", model.soft_count), symbol("weight"), symbol("budget")),
            symbol("target", model.input_dim * (goal == "closest")),
        )
        self._step = symbol("step", model.size, N + 1)
        moves = ca.diag(ca.DM(problem.scaling.scale)) @ self._step
        self._plan = self._given.guess + ca.vertcat(moves, ca.SX(len(model.parameters), N + 1))
        self._variables = [ca.vec(self._step)]
        self._zero: list[ca.SX] = []
        self._at_most_zero: list[ca.SX] = []

    def build(self) -> _Programme:
        problem, n = self._problem, self._problem.model.state_dim
        following = problem.model.smooth_successor(self._plan[:, :-1])
        gaps = ca.diag(ca.DM(1 / problem.scaling.state_scale)) @ problem.model.offset(
            self._plan[:n, 1:], following
        )
        self._zero += [self._step[:n, 0], ca.vec(gaps)]
        if problem.terminal.steps:
            self._follow_backup()
        elif not problem.terminal.plans_last_input:
            self._zero.append(self._step[n:, -1])
        terminal_slack = self._new_slack(1) if self._soft_terminal and self._goal != "closest" else ca.SX(0)
        ending = self._tail_rows if problem.terminal.steps else self._terminal_rows
        (terminal_rows, their_numbers), (stage_rows, total_slack) = ending(terminal_slack), self._stage_rows()
        cost = self._cost(total_slack + self._given.terminal_weight * terminal_slack)

        # In the filter stage the first state and its slack are both fixed.
        first_row = problem.model.soft_count * (self._goal == "closest")
        plan_rows = np.append(
            np.arange(first_row, problem.stage_row_count), problem.stage_row_count + their_numbers
        )
        sides = ca.vertcat(stage_rows[first_row:], terminal_rows, *self._at_most_zero)
        constraints = ca.vertcat(sides, *self._zero)
        parameters = ca.vertcat(*map(ca.vec, vars(self._given).values()))
        programme = {"x": ca.vertcat(*self._variables), "p": parameters, "f": cost, "g": constraints}
        lower = np.where(np.arange(constraints.numel()) < sides.numel(), -np.inf, 0.0)
        return _Programme(
            ca.nlpsol(
                "pcbf", "ipopt", programme, _ROUGH_SETTINGS if self._goal == "best_effort" else _SETTINGS
            ),
            np.zeros(programme["x"].numel()),
            lower,
            np.zeros(len(lower)),
            plan_rows,
        )

    def _new_slack(self, rows: int, columns: int = 1) -> ca.SX:
        slack = ca.SX.sym("slack", rows, columns)
        self._variables.append(ca.vec(slack))
        self._at_most_zero.append(-ca.vec(slack))
        return slack

    def _follow_backup(self) -> None:
        model, stages = self._problem.model, self._plan[:, self._problem.horizon :]
        x, u, p = ca.vertsplit(stages, [0, model.state_dim, model.size, stages.size1()])
        units = ca.diag(ca.DM(1 / self._problem.scaling.input_scale))
        self._zero.append(ca.vec(units @ (u - tamed(model.backup).map(x.size2())(x, p))))

    def _stage_rows(self) -> tuple[ca.SX, ca.SX]:
        """Every stage's rows less their slacks, and the sum of the slacks."""
        problem, model, norm = self._problem, self._problem.model, self._problem.options.slack_norm
        rows = ca.diag(ca.DM(1 / problem.scaling.widths)) @ model.smooth_rows(
            self._plan[:, : problem.horizon]
        )
        if self._goal == "closest":
            return ca.vec(rows), ca.SX(0)
        xi = self._new_slack(1 if norm == np.inf else model.soft_count, problem.horizon)
        rows[: model.soft_count, :] -= (
            self._given.give if norm == np.inf else ca.diag(self._given.give)
        ) @ xi
        per_stage = ca.sqrt(ca.sum1(xi**2) + _SMOOTHING**2) if norm == 2 else ca.sum1(xi)
        return ca.vec(rows), ca.sum2(per_stage)

    def _tail_rows(self, slack: ca.SX) -> tuple[ca.SX, Indices]:
        """Each stage's rows, and for each the terminal row whose margin it keeps."""
        problem, rows, stages = (
            self._problem,
            tail_rows(self._problem.model),
            self._plan[:, self._problem.horizon :],
        )
        values = ca.diag(ca.DM(1 / problem.scaling.widths)) @ problem.model.smooth_rows(stages)
        spans = np.searchsorted(span_starts(problem.terminal.steps), np.arange(stages.size2()), "right") - 1
        return ca.vec(values[rows.tolist(), :]) - slack, (
            len(rows) * spans[:, None] + np.arange(len(rows))
        ).ravel()

    def _terminal_rows(self, slack: ca.SX) -> tuple[ca.SX, Indices]:
        """Those that are not written in another way, and their numbers."""
        problem, terminal, last = self._problem, self._problem.terminal, self._plan[:, -1]
        if terminal.is_ball:
            # The square over the radius is convex and, unlike the norm, smooth at the centre.
            radius = self._given.radius + slack
            self._at_most_zero.append(ca.sumsqr(terminal.residual(last)) / radius - radius)
        elif not self._soft_terminal:
            self._zero.append(terminal.residual(last)[: terminal.equalities, 0])
        used = np.flatnonzero((self._soft_terminal | ~problem.is_equality) & (not terminal.is_ball))
        return (problem.terminal_rows(last) - slack / problem.terminal_prices)[used.tolist(), 0], used

    def _cost(self, total_slack: ca.SX) -> ca.SX:
        problem, scaling, n = self._problem, self._problem.scaling, self._problem.model.state_dim
        inputs = self._plan[n : problem.model.size, : problem.horizon]
        if self._goal in ("barrier", "best_effort"):
            return total_slack
        if self._goal == "least_effort":
            self._at_most_zero.append(total_slack - self._given.budget)
            return ca.sumsqr(inputs / scaling.input_scale.max())
        cost = ca.sumsqr((inputs[:, 0] - self._given.target) / scaling.input_scale)
        if problem.options.lyapunov is not None:
            L, price = lyapunov_terms(problem)
            now, then = (
                ca.sumsqr(ca.DM(L) @ ((state - scaling.stage[:n]) / scaling.state_scale))
                for state in (self._given.state, self._plan[:n, 1])
            )
            shortfall = self._new_slack(1)
            self._at_most_zero.append(then - (1 - problem.options.lyapunov_rate) * now - shortfall)
            cost += price * shortfall
        return cost
