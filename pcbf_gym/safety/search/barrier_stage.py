"""The paper's first stage, for any solver: the plan with the least slack."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import COST_NOISE

# Slack on a row this many times narrower than the slack's unit is too cheap for a solver to notice.
_MOST_UNIT_RATIO = 30.0


class Slacks(Record):
    """How the barrier stage may relax the state's `rows`. With `has_start`, a solver may begin from `start`,
    the active set of a similar problem."""

    unit: float  # the size of one unit of slack, in the rows' own numbers
    with_margins: bool  # whether slack counts from the aimed margins, or from the exact ones
    has_start: bool

    def __init__(self, problem: Problem, active_set_size: int) -> None:
        self.rows, self.start = problem.soft_rows.astype(float), np.zeros(active_set_size)


class Optimum(Record):
    """A `plan`. With `has_multipliers`, also its `active_set`, and the state rows that set its slacks."""

    value: float  # V*, where the multipliers tell it, or else NaN
    has_multipliers: bool

    def __init__(self, problem: Problem, active_set_size: int) -> None:
        self.plan, self.active_set = CheckedPlan(problem), np.zeros(active_set_size)
        self.binding_rows = np.zeros(problem.model.soft_count)

    def take_plan(self, plan: CheckedPlan) -> None:
        self.plan.take(plan)
        self.value, self.has_multipliers = math.nan, False

    def take(self, other: Optimum) -> None:
        self.plan.take(other.plan)
        self.variables[:] = other.variables
        self.active_set[:] = other.active_set
        self.binding_rows[:] = other.binding_rows


class BarrierSolver(Protocol):
    optimum: Optimum
    iterate: Rows
    one_stage_on: Indices  # for each entry of an active set, the same row of the next stage

    def least_slack(self, guess: Rows, slacks: Slacks) -> bool:
        """Whether `optimum` is now a certified answer, in one unit of slack."""

    def soften(self, guess: Rows, terminal_weight: float) -> None:
        """Begin on the problem with a soft terminal constraint."""

    def has_next_iterate(self) -> bool:
        """Whether `iterate` is now a further, unchecked answer to that."""


class BarrierStage(Record):
    def __init__(self, problem: Problem, solver: BarrierSolver, active_set_size: int) -> None:
        self.solver, self.slacks = solver, Slacks(problem, active_set_size)
        self.optimum, self._widths = Optimum(problem, active_set_size), problem.soft_widths.copy()
        self.soft_rows = problem.soft_rows.astype(float)
        self._first_unit = max(float(self._widths.max()) / _MOST_UNIT_RATIO, problem.slack_scale)
        self._one_unit_will_do = self._first_unit <= _MOST_UNIT_RATIO * self._widths.min()

    @routine
    def solve(self, guess: Rows, with_margins: bool, rows: Array, start: Array) -> bool:
        """With slack on these `rows` alone, into `optimum`. `start` may be empty."""
        slacks, found, has_answer = self.slacks, self.solver.optimum, False
        slacks.unit, slacks.with_margins, slacks.has_start = self._first_unit, with_margins, len(start) > 0
        slacks.rows[:] = rows
        slacks.start[: len(start)] = start
        for _ in range(len(rows)):
            if not self.solver.least_slack(guess, slacks):
                break
            if not has_answer or found.plan.cost <= self.optimum.plan.cost:
                self.optimum.take(found)
            has_answer, width = True, self._width_of_worst_row(found.plan)
            if found.plan.cost == 0.0 or self._one_unit_will_do or slacks.unit <= _MOST_UNIT_RATIO * width:
                break
            guess, slacks.unit = found.plan.stages, width
        return has_answer

    def value_of(self, plan: CheckedPlan, is_inside: bool) -> float:
        """The plan's cost, or zero if that is only the solver's noise."""
        is_noise = plan.cost <= COST_NOISE * self._widths.max() and plan.highest.max() <= COST_NOISE
        return 0.0 if is_inside and is_noise else plan.cost

    def _width_of_worst_row(self, plan: CheckedPlan) -> float:
        worst = 0
        for row in range(len(self._widths)):
            if plan.highest[row] * self._widths[row] > plan.highest[worst] * self._widths[worst]:
                worst = row
        return self._widths[worst]
