"""How much of each row the filter stage may use: what a solver aims for, and which plans count."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import CertifiedPlan
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import LEAST_GROWTH, NO_ROOM, SAME_COST


class Aim(NamedTuple):
    """The margins that a solver keeps, and the smaller ones to which the rollout clips its inputs."""

    kept: Array
    clipped: Array


class Allowance:
    """No slack, and every margin in full."""

    budget = 0.0

    def aim(self, margins: Margins) -> Aim:
        return Aim(margins.aimed, margins.certified)

    def admits(self, plan: CertifiedPlan) -> bool:
        return plan.padded_cost == 0.0


NOTHING = Allowance()


class PartOfTheReserve(Allowance):
    """No slack. Solvers aim to keep the `aimed` share of the reserve, and a plan must keep the `least`."""

    def __init__(self, aimed: float, least: float) -> None:
        self._aimed, self._least = aimed, least

    def aim(self, margins: Margins) -> Aim:
        reserve = margins.aimed - margins.exact
        return Aim(
            margins.exact + self._aimed * reserve, margins.exact + (self._aimed + self._least) / 2 * reserve
        )

    def admits(self, plan: CertifiedPlan) -> bool:
        return plan.cost == 0.0 and plan.reserve_kept >= self._least


class AsMuchAs(Allowance):
    """In each row at each stage, what another plan uses. So no bound is crossed that this plan keeps."""

    def __init__(self, problem: Problem, plan: CertifiedPlan) -> None:
        self._plan, self._crossed = plan, plan.crossed_rows
        # With the slacks fixed exactly at their optimum, the filter stage would have no interior.
        slack = np.maximum(plan.excess, 0.0)
        self._most = -LEAST_GROWTH / 4 * np.sign(slack) - SAME_COST / 30 * slack - plan.values
        self._is_inequality = problem.is_inequality
        if plan.reaches_terminal and problem.lands:
            self._most *= problem.is_inequality
        if plan.cost > 0:
            widest = max(problem.soft_widths[self._crossed].tolist(), default=0.0)
            self.budget = plan.cost * (1 + SAME_COST / 3) + LEAST_GROWTH * problem.horizon * widest

    def aim(self, margins: Margins) -> Aim:
        kept = np.minimum((margins.aimed + margins.certified) / 2, self._most)
        return Aim(kept, np.where(kept > margins.certified, margins.certified, margins.exact))

    def admits(self, plan: CertifiedPlan) -> bool:
        if self.budget > 0:
            return plan.cost <= self.budget and True not in (plan.crossed_rows > self._crossed).tolist()
        if plan.padded_cost == 0.0:
            return True
        # A plant that cannot back away never regains a margin, so none may slip, a little at each step.
        limits = np.maximum(self._plan.values, -self._plan.aimed_margins / 2) + NO_ROOM
        return plan.cost == 0.0 and bool((plan.values <= limits)[self._is_inequality].all())
