"""A plan as it was rolled out: what it costs, and whether it keeps the hard constraints."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Run, Sweep, in_turn
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import EQUALITY, FLOAT64_NOISE, SOLVER_EXCESS


class CheckedPlan(Record):
    """`values`, `exact` and `aimed` have each row's value and margins. `highest` has each state row's largest
    excess over its exact margin, and `ending` the two stages that end the plan one step later."""

    is_valid: bool  # it met the input, hard and terminal constraints
    cost: float  # the sum of its slacks: an upper bound on V*, and exactly 0.0 if it never violates
    padded_cost: float  # the same, counted from the certified margins; inf if a hard row lacks them
    reaches_terminal: bool  # a valid plan misses it only under a soft terminal constraint
    violation: float  # in all, whether or not it is valid
    miss: float  # of the terminal set

    def __init__(self, problem: Problem) -> None:
        model, horizon, width = problem.model, problem.horizon, len(problem.scaling.stage)
        sizes = [len(self.variables), (horizon + 3) * width, 3 * problem.row_count, model.soft_count]
        self._data = np.zeros(sum(sizes))
        self.variables, stages, rows, self.highest = np.split(self._data, np.cumsum(sizes[:-1]))
        self.stages, self.ending = np.split(stages.reshape(-1, width), [horizon + 1])
        self.values, self.exact, self.aimed = rows.reshape(3, -1)
        self.action = self.stages[0, model.state_dim : model.size]

    def take(self, other: CheckedPlan) -> None:
        self._data[:] = other._data

    def is_safe(self) -> bool:
        return self.is_valid and self.cost == 0.0

    def shift_into(self, plan: Rows) -> None:
        """What is left of it one step later, extended by its policy."""
        last = len(plan) - 1
        plan[: last - 1] = self.stages[1:last]
        plan[last - 1 :] = self.ending

    @routine
    def reserve_kept(self) -> float:
        """The share of its reserve that the tightest row has left. One is all of it."""
        least = 1.0
        for row in range(len(self.values)):
            reserve = self.aimed[row] - self.exact[row]
            if reserve > 0:
                least = min(least, -(self.values[row] + self.exact[row]) / reserve)
        return least


def judging(problem: Problem, plan: CheckedPlan, margins: Margins) -> Run:
    """A step that adds up the plan's `values` against these margins, and sets its verdict and `highest`."""
    formula, horizon, count = _Sums(problem), problem.horizon, _Sums.COUNT
    rows = {"values": plan.values, "exact": margins.exact, "certified": margins.certified}
    sums = np.zeros((horizon + 1, count + problem.model.soft_count))
    of_stages = {name: problem.stage_part(each) for name, each in rows.items()}
    of_stages |= {"sums": sums[:-1], "is_later": (np.arange(horizon) > 0).astype(float)}
    of_end: dict[str, Array] = {name: problem.terminal_part(each)[None] for name, each in rows.items()}
    of_end |= {"sums": sums[-1:], "z": plan.stages[-1:]}
    results = {"verdict": plan.variables[None], "highest": plan.highest[None]}
    return in_turn(
        [Sweep(formula.stage, of_stages, {"sums": sums[1:]}).run, Sweep(formula.end, of_end, results).run]
    )


def slack_of(problem: Problem, excess: ca.SX) -> ca.SX:
    """What one stage costs, from how far each of its rows is over, in scaled units."""
    norm = {1.0: ca.sum1, 2.0: ca.norm_2, np.inf: ca.mmax}[problem.options.slack_norm]
    return norm(problem.soft_widths * ca.fmax(excess[: problem.model.soft_count], 0))


class _Sums:
    """Carries the slack and the worst hard row, for both margins; the size of all rows; and `highest`."""

    COUNT = 5

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def stage(
        self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, is_later: ca.SX
    ) -> dict[str, ca.SX]:
        problem, soft = self._problem, self._problem.model.soft_count
        hard = [*problem.options.hard_rows, *range(soft, problem.model.row_count)]
        slacks, hard_excess = [], []
        for excess in (values + exact, values + certified):
            slacks.append(slack_of(problem, excess))
            # The action gets no tolerance at all. A later, clipped input can be a rounding error over.
            worst = ca.mmax(excess[hard])
            hard_excess.append(ca.if_else(is_later, worst - FLOAT64_NOISE, ca.if_else(worst > 0, np.inf, 0)))
        size = ca.sum1(ca.fabs(values + certified))  # fmax passes over NaN, so this keeps track of it
        return {
            "sums": ca.vertcat(
                sums[:2] + ca.vertcat(*slacks),
                ca.fmax(sums[2:4], ca.vertcat(*hard_excess)),
                sums[4] + size,
                ca.fmax(sums[self.COUNT :], (values + exact)[:soft]),
            )
        }

    def end(self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, z: ca.SX) -> dict[str, ca.SX]:
        problem, weight = self._problem, self._problem.options.terminal_weight
        slack, padded_slack, hard_excess, padded_hard_excess, size = ca.vertsplit(sums[: self.COUNT])
        beyond = [ca.fmax(values + each - self._equality_tolerance(z), 0) for each in (exact, certified)]
        miss, padded_miss = (ca.mmax(each) for each in beyond)
        is_finite = size + ca.sum1(ca.fabs(values + certified)) + ca.sum1(ca.fabs(z)) < np.inf
        reaches_terminal = miss <= SOLVER_EXCESS
        is_valid = is_finite * (hard_excess <= SOLVER_EXCESS)
        cost = slack + problem.slack_scale * (hard_excess + ca.fmin(miss, SOLVER_EXCESS))
        if weight is None:
            is_valid *= reaches_terminal
            padded_cost = ca.if_else(padded_miss > 0, np.inf, padded_slack)
        else:
            price, padded_price = (weight * ca.mmax(problem.terminal_prices * each) for each in beyond)
            cost, padded_cost = cost + ca.if_else(reaches_terminal, 0, price), padded_slack + padded_price
        padded_cost = ca.if_else(padded_hard_excess > 0, np.inf, padded_cost)
        outcome = ca.if_else(is_finite, ca.vertcat(slack, miss), np.inf)
        verdict = ca.vertcat(is_valid, cost, padded_cost, reaches_terminal, outcome)
        return {"verdict": verdict, "highest": sums[self.COUNT :]}

    def _equality_tolerance(self, z: ca.SX) -> ca.SX:
        """For each terminal row. Far from zero, float64 itself cannot tell rest any better."""
        problem, terminal = self._problem, self._problem.terminal
        tolerance = ca.SX.zeros(len(problem.is_equality))
        if terminal.sensitivity is not None:
            size = ca.fabs(z[: problem.model.state_dim]) / problem.scaling.state_scale
            each = EQUALITY + FLOAT64_NOISE * ca.sparsify(ca.DM(terminal.sensitivity)) @ size
            tolerance[np.flatnonzero(problem.is_equality).tolist()] = ca.vertcat(each, each)
        return tolerance
