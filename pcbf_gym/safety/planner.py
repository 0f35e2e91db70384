"""The planner for continuous inputs: which search serves each part of the step."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.results import RECOVERING_CODE, SAFE_CODE, UNRECOVERABLE_CODE
from pcbf_gym.safety.search.barrier_stage import BarrierSolver, BarrierStage
from pcbf_gym.safety.search.best_effort import BestEffort
from pcbf_gym.safety.search.correction import Correction
from pcbf_gym.safety.search.recovery import Recovery
from pcbf_gym.safety.search.sqp.nearest import FilterStage
from pcbf_gym.safety.workspace import Workspace


class ContinuousPlanner(Record):
    """A `Planner`. The same parts serve the fast solvers and the reference ones."""

    _value: float  # V*, if that is less than the chosen plan's cost
    _is_best_effort: bool
    _is_way_out: bool

    def __init__(self, space: Workspace, nearest: FilterStage, solver: BarrierSolver) -> None:
        problem, certifier, starts, known = space.problem, space.certifier, space.starts, space.known
        self.request, self.answer, self.memory = space.request, space.answer, space.memory.data
        self._memory, self._goal, self._deadline, self._known = (
            space.memory,
            space.goal,
            space.deadline,
            known,
        )
        self._certifier, self._for_proposals, self._starts = certifier, space.for_proposals, starts
        self._parameters, self._chosen = space.parameters, CheckedPlan(problem)
        self._is_nearest, self._proposal = problem.options.lyapunov is None, np.zeros(problem.model.input_dim)
        self.barrier = BarrierStage(problem, solver, len(solver.one_stage_on))
        self._correction = Correction(problem, nearest, certifier, starts, known, space.goal, self._chosen)
        self._recovery = Recovery(problem, self.barrier, nearest, certifier, starts, known, space.memory)
        self._way_out = space.way_out
        self._best_effort = BestEffort(problem, solver, certifier, starts, space.goal, space.memory)

    @routine
    def begin(self) -> None:
        self._deadline.start()
        self._value, self._is_best_effort, self._is_way_out = math.inf, False, False
        if self._memory.has_plan:
            self._parameters.write_into(self._memory.plan)
        else:
            self._parameters.start_at(0.0)
            self._starts.resting()
            self._memory.plan[:] = self._starts.plan
        self._known.begin()
        self._proposal[:] = self.request.proposal
        if (self._proposal != self._proposal).any():
            self._replace_nan()
        self._goal.aim_at(self._proposal)

    def accept(self) -> bool:
        """One rollout often proves that the stored plan can follow the proposal."""
        certifier, may_pass = self._for_proposals, self._is_nearest and self._known.is_inside
        is_safe = may_pass and certifier.check(
            self._goal.wanted, self._memory.plan, certifier.roomy_margins, 0.0
        )
        if is_safe and certifier.plan.padded_cost == 0.0:
            self._chosen.take(certifier.plan)
            return True
        self._deadline.has_fallback = self._deadline.is_running and self._known.has_stored_answer()
        return may_pass and not self._deadline.is_late(False) and self._correction.passes_afresh()

    def correct(self) -> bool:
        return (
            self._known.is_inside
            and not self._deadline.is_late(False)
            and self._correction.search(self._memory.plan)
        )

    def recover(self) -> bool:
        self._deadline.renew_allowance()
        if self._deadline.is_late(False):
            return False
        is_found = self._recovery.search(self._chosen)
        if is_found:
            self._value = self._recovery.value
        return (not self._known.is_inside and self._takes_way_out(is_found)) or is_found

    def follow(self) -> bool:
        if not self._has_stored_plan():
            return False
        self._chosen.take(self._known.plan)
        # It is none if the solvers were stopped before they could fail.
        self.answer.fallback = not (self._deadline.was_met or self._deadline.work_ran_out)
        return True

    def best_effort(self) -> None:
        self._deadline.renew_allowance()
        self._best_effort.search(self._chosen)
        self._is_best_effort = True

    @routine
    def commit(self) -> None:
        plan, memory, answer = self._chosen, self._memory, self.answer
        memory.was_safe = plan.cost == 0.0 and not self._is_best_effort
        memory.is_lost = self._is_best_effort or not (memory.was_safe or plan.reaches_terminal)
        memory.was_recovering = not (memory.was_safe or memory.is_lost)
        memory.has_plan, memory.has_way_out = plan.violation < math.inf, self._is_way_out
        plan.shift_into(memory.plan)
        answer.status = (
            SAFE_CODE if memory.was_safe else UNRECOVERABLE_CODE if memory.is_lost else RECOVERING_CODE
        )
        answer.value = (
            math.inf if self._is_best_effort else self._value if 0 < self._value < plan.cost else plan.cost
        )
        answer.action[:] = plan.action
        answer.intervened = (plan.action != self.request.proposal).any()
        answer.cut_short = self._deadline.was_met or self._deadline.work_ran_out
        self._deadline.lift()

    def _takes_way_out(self, has_other_plan: bool) -> bool:
        """One that has begun goes on until a plan within the horizon is as good, so that V* keeps falling."""
        way, memory, chosen = self._way_out, self._memory, self._chosen
        self._deadline.renew_allowance()
        way.first, way.second, way.steps = memory.first_input, memory.second_input, memory.steps_of_first
        if memory.has_way_out and way.holds():
            if has_other_plan and chosen.cost <= way.cost:
                return False
        elif has_other_plan or self._has_stored_plan() or not way.search():
            return False
        memory.first_input, memory.second_input = way.first, way.second
        memory.steps_of_first, self._is_way_out, self._value = max(way.steps - 1, 0), True, math.inf
        chosen.action[:] = way.action
        chosen.cost, chosen.reaches_terminal, chosen.violation = way.cost, True, math.inf  # no stages to keep
        return True

    def _has_stored_plan(self) -> bool:
        return self._known.has_plan() and self._known.plan.reaches_terminal

    def _replace_nan(self) -> None:
        """By what was planned."""
        self.answer.saw_nan, planned = True, self._certifier.plan.action
        self._certifier.attempt(self._memory.plan, self._starts.own, self._starts.own)
        self._proposal[:] = np.where(
            self._proposal == self._proposal, self._proposal, np.where(planned == planned, planned, 0.0)
        )
        self._certifier.rollout.round(self._proposal)
