"""How much of each row a search may use: what it aims for, and which plans count."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import LEAST_GROWTH, NO_ROOM, SAME_COST

_NOTHING, _PART_OF_THE_RESERVE, _AS_MUCH_AS = range(3)


class Allowance(Record):
    """`aim` sets the margins that a solver keeps, and the smaller ones to which inputs are clipped."""

    budget: float
    _kind: int
    _aimed_share: float
    _least_share: float

    def __init__(self, problem: Problem) -> None:
        self.kept, self.clipped, self._most, self._limits = np.zeros((4, problem.row_count))
        self._crossed, self._widths = np.zeros(problem.model.soft_count), problem.soft_widths.copy()
        self._is_inequality, self._lands = problem.is_inequality.astype(float), problem.lands
        self._horizon = problem.horizon

    def nothing(self) -> None:
        """No slack, and every margin in full."""
        self._kind, self.budget = _NOTHING, 0.0

    def part_of_the_reserve(self, aimed: float, least: float) -> None:
        """No slack. Solvers aim for the `aimed` share of the reserve, and a plan must keep the `least`."""
        self._kind, self.budget, self._aimed_share, self._least_share = (
            _PART_OF_THE_RESERVE,
            0.0,
            aimed,
            least,
        )

    @routine
    def as_much_as(self, plan: CheckedPlan) -> None:
        """In each row at each stage, what another plan uses. So no bound is crossed that this plan keeps."""
        self._kind, self.budget, most = _AS_MUCH_AS, 0.0, self._most
        self._crossed[:] = plan.highest > 0
        # With the slacks fixed exactly at their optimum, the filter stage would have no interior.
        most[:] = np.maximum(plan.values + plan.exact, 0.0)
        most[:] = -LEAST_GROWTH / 4 * np.sign(most) - SAME_COST / 30 * most - plan.values
        if plan.reaches_terminal and self._lands:
            most[:] *= self._is_inequality
        # A plant that cannot back away never regains a margin, so none may slip, a little at each step.
        self._limits[:] = np.maximum(plan.values, -plan.aimed / 2) + NO_ROOM
        if plan.cost > 0:
            widest = (self._widths * self._crossed).max()
            self.budget = plan.cost * (1 + SAME_COST / 3) + LEAST_GROWTH * self._horizon * widest

    def is_nothing(self) -> bool:
        return self._kind == _NOTHING

    def aim(self, exact: Array, certified: Array, aimed: Array) -> None:
        if self._kind == _NOTHING:
            self.kept[:] = aimed
            self.clipped[:] = certified
        elif self._kind == _PART_OF_THE_RESERVE:
            self.kept[:] = exact + self._aimed_share * (aimed - exact)
            self.clipped[:] = exact + (self._aimed_share + self._least_share) / 2 * (aimed - exact)
        else:
            self.kept[:] = np.minimum((aimed + certified) / 2, self._most)
            self.clipped[:] = np.where(self.kept > certified, certified, exact)

    def admits(self, plan: CheckedPlan) -> bool:
        if self.budget > 0:
            return plan.cost <= self.budget and not ((plan.highest > 0) > self._crossed).any()
        if self._kind == _PART_OF_THE_RESERVE:
            return plan.cost == 0.0 and plan.reserve_kept() >= self._least_share
        if plan.padded_cost == 0.0 or self._kind == _NOTHING:
            return plan.padded_cost == 0.0
        return plan.cost == 0.0 and not ((plan.values > self._limits) * self._is_inequality).any()
