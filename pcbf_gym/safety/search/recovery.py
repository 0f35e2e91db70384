"""Both of the paper's stages, for a state with no known safe plan."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.barrier_stage import BarrierStage, Optimum
from pcbf_gym.safety.search.goal import StepMemory
from pcbf_gym.safety.search.known_plans import KnownPlans
from pcbf_gym.safety.search.sqp.nearest import FilterStage
from pcbf_gym.safety.search.starts import Starts
from pcbf_gym.safety.tolerances import SAME_COST


class Recovery(Record):
    value: float  # V*, which knows no margins

    def __init__(
        self,
        problem: Problem,
        barrier: BarrierStage,
        nearest: FilterStage,
        certifier: Certifier,
        starts: Starts,
        known: KnownPlans,
        memory: StepMemory,
    ) -> None:
        self._barrier, self._nearest, self._certifier = barrier, nearest, certifier
        self._starts, self._known, self._memory = starts, known, memory
        self._optimum, self._allowance = Optimum(problem, len(barrier.slacks.start)), Allowance(problem)
        self._widths, self._action = problem.soft_widths.copy(), np.zeros(problem.model.input_dim)
        self._settled, self._allowed = np.zeros((2, problem.model.soft_count))

    @routine
    def search(self, chosen: CheckedPlan) -> bool:
        if self._known.has_safe_plan() or not self._find_least_slack():
            return False
        self._avoid_needless_crossings()
        plan = self._optimum.plan
        self._allowance.as_much_as(plan)
        if self._nearest.closest(plan.stages, self._allowance):
            chosen.take(self._nearest.plan)
            return True
        # At the very edge of a set the filter stage has no room, and the barrier stage's action will do.
        self._action[:] = plan.action
        self._certifier.rollout.round(self._action)
        is_valid = self._certifier.check(self._action, plan.stages, self._certifier.no_margins, math.inf)
        chosen.take(self._certifier.plan)
        return is_valid

    def _find_least_slack(self) -> bool:
        """Sets the optimum to follow, which keeps its margins if it can, and the value."""
        barrier, known, optimum = self._barrier, self._known, self._optimum
        if not known.has_plan():
            self._starts.for_recovery()
        guess = known.plan.stages if known.has_plan() else self._starts.plan
        exact = barrier.optimum
        if not self._solve_with_margins(guess):
            if not barrier.solve(guess, False, barrier.soft_rows, self._starts.own):
                return False
            optimum.take(exact)
        elif optimum.plan.cost > 0.0 and optimum.value != optimum.value:
            if not self._solve_again(False, barrier.soft_rows):
                exact = optimum
            if exact.plan.cost == 0.0:
                optimum.take(exact)
        if known.has_plan() and self._is_dearer(exact.plan, known.plan.cost, known.plan.highest):
            optimum.take_plan(known.plan)  # a local optimum must not undo the decrease
            self.value = known.plan.cost
            return True
        value = exact.value if exact.value == exact.value else barrier.value_of(exact.plan, known.is_inside)
        self.value = min(value, optimum.plan.cost)
        return True

    def _solve_with_margins(self, guess: Rows) -> bool:
        barrier, memory = self._barrier, self._memory
        is_warm = self._known.has_plan() and memory.was_recovering and memory.has_recovery_start
        start = memory.recovery_start[: len(barrier.slacks.start) * is_warm]
        is_found = barrier.solve(guess, True, barrier.soft_rows, start)
        if is_found:
            self._optimum.take(barrier.optimum)
        memory.has_recovery_start = is_found and barrier.optimum.has_multipliers
        if memory.has_recovery_start:
            memory.recovery_start[:] = barrier.optimum.active_set[barrier.solver.one_stage_on]
        return is_found

    def _solve_again(self, with_margins: bool, rows: Array) -> bool:
        optimum = self._optimum
        start = optimum.active_set[: len(optimum.active_set) * optimum.has_multipliers]
        return self._barrier.solve(optimum.plan.stages, with_margins, rows, start)

    def _avoid_needless_crossings(self) -> None:
        """A stage's one slack relaxes every row, so an optimal plan may cross bounds for no gain.

        Rows that the state or the stored plan crosses are settled, like those that set the slacks. Each other
        one is tried without slack.
        """
        optimum, settled, allowed, other = self._optimum, self._settled, self._allowed, self._barrier.optimum
        settled[:] = optimum.plan.values[: len(settled)] > 0
        if self._known.has_plan() and self._memory.was_recovering:
            settled[:] += self._known.plan.highest > 0
        if optimum.has_multipliers:
            settled[:] += optimum.binding_rows
        allowed[:] = self._barrier.soft_rows * (settled + (optimum.plan.highest > 0) > 0)
        least_cost = optimum.plan.cost
        for row in range(len(allowed)):
            if allowed[row] == 0 or settled[row] > 0:
                continue
            allowed[row] = 0.0
            if optimum.plan.highest[row] > 0:
                is_found = allowed.any() and self._solve_again(True, allowed)
                if is_found and not self._is_dearer(other.plan, least_cost, optimum.plan.highest):
                    optimum.take(other)
                else:
                    allowed[row] = 1.0

    def _is_dearer(self, plan: CheckedPlan, cost: float, excess: Array) -> bool:
        """Than one of that `cost` and largest `excess` in each state row."""
        return plan.cost > cost + SAME_COST * ((self._widths * (excess > 0)).max() + cost)
