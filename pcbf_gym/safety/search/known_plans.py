"""The plans that a step has without asking for any particular action. Each is worked out once, if needed."""

from __future__ import annotations

from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.goal import StepMemory
from pcbf_gym.safety.search.sqp.plan_finder import NoFinder, PlanFinder
from pcbf_gym.safety.search.starts import Starts


class KnownPlans(Record):
    """`plan` is the stored one, certified anew, or a safe one in its place. It may be invalid."""

    is_inside: bool  # whether the state violates nothing yet
    _is_followed: bool
    _is_searched: bool

    def __init__(
        self,
        problem: Problem,
        certifier: Certifier,
        starts: Starts,
        finder: PlanFinder | NoFinder,
        memory: StepMemory,
        deadline: Deadline,
    ) -> None:
        self._deadline = deadline
        self._certifier, self._starts, self._finder, self._memory = certifier, starts, finder, memory
        self.plan, self._allowance = CheckedPlan(problem), Allowance(problem)
        self._is_nonlinear, self._has_backup = not problem.model.is_linear, bool(problem.terminal.steps)
        self._is_driven = problem.model.is_driven

    def begin(self) -> None:
        self.is_inside = self._certifier.is_inside(self._memory.plan)
        self._is_followed = self._is_searched = False

    def has_stored_answer(self) -> bool:
        """Whether the stored plan promises no less than it did."""
        memory, plan = self._memory, self.plan
        if memory.is_lost or not memory.has_plan:
            return memory.is_lost
        self._follow()
        return plan.is_valid and plan.reaches_terminal and (plan.cost == 0.0 or not memory.was_safe)

    @routine
    def has_plan(self) -> bool:
        self._follow()
        if self.is_inside and not (self._is_searched or self.plan.is_safe()):
            self._is_searched = True
            self._deadline.renew_allowance()
            # The second is the search that `is_safe` makes, so that the two agree.
            if self._mend() or self.find_safe_plan():
                self.plan.take(self._certifier.plan)
            self._deadline.renew_allowance()
        return self.plan.is_valid

    def has_safe_plan(self) -> bool:
        return self.is_inside and self.has_plan() and self.plan.cost == 0.0

    @routine
    def find_safe_plan(self) -> bool:
        """Whether the certifier now has a plan with no slack."""
        starts = self._starts
        self._allowance.nothing()
        starts.resting()
        if self._finds():
            return True
        if self._is_nonlinear:
            starts.braking(starts.own)
            if self._finds():
                return True
        if starts.has_escapes and not self._has_backup:
            starts.for_recovery()
            if self._finds():
                return True
        # Other parameters can call for an input that has no effect at the typical ones.
        return self._is_driven and starts.holding_an_extreme() and self._finds()

    def _finds(self) -> bool:
        return self._finder.find(self._starts.plan, self._allowance)

    def _follow(self) -> None:
        if not self._is_followed:
            is_valid = self._certifier.follow(self._memory.plan, self.is_inside)
            self.plan.take(self._certifier.plan)
            self.plan.is_valid, self._is_followed = is_valid, True

    def _mend(self) -> bool:
        """A safe plan near one that feedback alone could not keep safe."""
        if not (self._is_nonlinear and self._memory.was_safe):
            return False
        self._allowance.part_of_the_reserve(0.8, 0.5)
        if self._finder.find(self._memory.plan, self._allowance):
            return True
        self._allowance.part_of_the_reserve(0.2, 0.0)
        return self._finder.find(self._memory.plan, self._allowance)
