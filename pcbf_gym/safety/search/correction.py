"""The search for the nearest action with a safe plan: from which starts, and with what margins."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.goal import Goal
from pcbf_gym.safety.search.known_plans import KnownPlans
from pcbf_gym.safety.search.sqp.nearest import FilterStage
from pcbf_gym.safety.search.starts import Starts

_HALVINGS = 7  # to within a hundredth of the way to the proposal
_MUCH, _LITTLE = 0.5, 0.1  # of the reserve that is missing, to win back in one step
_MOST_DECAY = 0.95  # of the reserve in a step that can win none back: margins move a little as the plan does


class Correction(Record):
    """Methods that return true have left their plan in `chosen`."""

    _square_distance: float

    def __init__(
        self,
        problem: Problem,
        solver: FilterStage,
        certifier: Certifier,
        starts: Starts,
        known: KnownPlans,
        goal: Goal,
        chosen: CheckedPlan,
    ) -> None:
        self._solver, self._certifier, self._starts, self._known = solver, certifier, starts, known
        self._goal, self._chosen, self._allowance = goal, chosen, Allowance(problem)
        self._is_nonlinear, self._has_dead_zone = not problem.model.is_linear, problem.has_dead_zone
        self._has_reserve = self._is_nonlinear and not problem.scaling.disturbance.is_zero
        self._is_nearest = problem.options.lyapunov is None
        self._beyond, self._halfway, self._target, self._wanted = np.zeros((4, problem.model.input_dim))

    @routine
    def passes_afresh(self) -> bool:
        """The proposal, followed by a new plan that stops or turns to the backup at once.

        Among obstacles the stored plan may have wandered to where Jacobians see no way to allow the proposal.
        """
        starts = self._starts
        if not (starts.has_escapes and starts.escapes.write_if_clear(starts.plan, self._goal.wanted)):
            return False
        self._begin()
        self._search_from(starts.plan)
        return self._square_distance == 0.0

    @routine
    def search(self, stored: Rows) -> bool:
        starts = self._starts
        self._begin()
        self._search_from(stored)
        # Jacobians cannot see past a dead zone, so start again from plans whose inputs act.
        if self._has_dead_zone and self._square_distance > 0:
            starts.braking(self._goal.wanted)
            self._search_from(starts.plan)
        could_gain = self._is_nonlinear and self._is_nearest and self._square_distance > 0
        if could_gain and starts.holding(self._goal.wanted):
            self._search_from(starts.plan)
        return self._square_distance < math.inf or (self._known.has_safe_plan() and self._from_safe_plan())

    def _begin(self) -> None:
        self._allowance.nothing()
        self._square_distance = math.inf

    def _search_from(self, guess: Rows) -> None:
        if self._solver.closest(guess, self._allowance):
            square_distance = self._goal.square_distance(self._solver.plan.action)
            if square_distance < self._square_distance:
                self._chosen.take(self._solver.plan)
                self._square_distance = square_distance

    def _from_safe_plan(self) -> bool:
        """With no more margin than that has. Winning a lost reserve back comes before the agent."""
        safe, allowance = self._known.plan, self._allowance
        if not self._has_reserve:
            allowance.as_much_as(safe)
            return self._solves_from(safe) or (self._is_nonlinear and self._by_halves())
        kept = safe.reserve_kept()
        if safe.padded_cost > 0 and (self._wins_back(kept, _MUCH) or self._wins_back(kept, _LITTLE)):
            return True
        allowance.part_of_the_reserve(kept, _MOST_DECAY * kept)
        if not (self._solves_from(safe) or self._by_halves()):
            self._chosen.take(safe)  # no solver sees how its steps move the margins, so none would do better
        return True

    def _wins_back(self, kept: float, share: float) -> bool:
        gain = (1 - kept) * share
        self._allowance.part_of_the_reserve(kept + gain, kept + gain / 4)
        return self._solves_from(self._known.plan)

    def _solves_from(self, plan: CheckedPlan) -> bool:
        is_found = self._solver.closest(plan.stages, self._allowance)
        if is_found:
            self._chosen.take(self._solver.plan)
        return is_found

    def _by_halves(self) -> bool:
        """Where the proposal is too far for a linearisation, approach it from the safe plan's action."""
        goal, is_found = self._goal, False
        self._target[:] = goal.target
        self._wanted[:] = goal.wanted
        self._chosen.take(self._known.plan)
        self._beyond[:] = goal.wanted
        for _ in range(_HALVINGS):
            self._halfway[:] = (self._chosen.action + self._beyond) / 2
            self._certifier.rollout.round(self._halfway)
            goal.aim_at(self._halfway)
            if not self._solves_from(self._chosen):
                self._beyond[:] = self._halfway
                continue
            is_found = True
            if (self._chosen.action != self._halfway).any():
                break
        goal.target[:] = self._target
        goal.wanted[:] = self._wanted
        return is_found
