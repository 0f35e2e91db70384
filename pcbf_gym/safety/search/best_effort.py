"""The action for a state from which no plan reaches the terminal set. It carries no promise."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.barrier_stage import BarrierSolver
from pcbf_gym.safety.search.goal import Goal, StepMemory
from pcbf_gym.safety.search.starts import Starts
from pcbf_gym.safety.tolerances import SAME_COST

# What a miss of the terminal set costs, in stages of slack. Where hurrying violates, a slow way may not.
_HURRYING, _PATIENT = 100.0, 0.01
# The ways that need no solver: firm feedback towards rest; the last plan with its own, with gentler and with
# no feedback; and holding the proposal.
_STOPPING, _OWN_FEEDBACK, _GENTLE_FEEDBACK, _NO_FEEDBACK, _HOLDING, _WAYS = range(6)
_PULLS = (1.0, *(1 - np.geomspace(1e-6, 1.0, 40)))  # from the whole action, in growing steps, to none of it


class BestEffort(Record):
    """Nearest to the terminal set, but never by violating more than braking or the proposal would."""

    def __init__(
        self,
        problem: Problem,
        solver: BarrierSolver,
        certifier: Certifier,
        starts: Starts,
        goal: Goal,
        memory: StepMemory,
    ) -> None:
        self._solver, self._certifier, self._starts, self._goal, self._memory = (
            solver,
            certifier,
            starts,
            goal,
            memory,
        )
        model, n = problem.model, problem.model.state_dim
        self._gentle_gain, self._no_gain = problem.gain.flatten(), np.zeros(problem.gain.size)
        self._unit, (self._violations, self._merits) = problem.slack_scale, np.zeros((2, _WAYS))
        self._stage, self._pulls = problem.scaling.stage.copy(), np.array(_PULLS)
        self._input, self._centre = self._stage[n : model.size], problem.scaling.rest.point[n:].copy()
        self._n, self._action = n, self._centre.copy()
        self._repair = Sweep(
            lambda z: {"u": repaired_input(model, z, np.zeros(model.row_count))},
            {"z": self._stage[None]},
            {"u": self._input[None]},
        ).run

    @routine
    def search(self, chosen: CheckedPlan) -> None:
        most_violation = self._choose_without_solver(chosen)
        if not self._improve(chosen, _HURRYING, most_violation):
            self._improve(chosen, _PATIENT, most_violation)
        self._make_admissible(chosen)

    def _merit(self, plan: CheckedPlan) -> float:
        return plan.violation + _HURRYING * self._unit * plan.miss

    def _choose_without_solver(self, chosen: CheckedPlan) -> float:
        """Returns the violation that no other plan may exceed."""
        for way in range(_WAYS):
            self._attempt(way)
            self._violations[way], self._merits[way] = (
                self._certifier.plan.violation,
                self._merit(self._certifier.plan),
            )
        most_violation, best = self._violations.min() * (1 + SAME_COST), -1
        for way in range(_WAYS):
            if self._violations[way] <= most_violation and (
                best < 0 or self._merits[way] < self._merits[best]
            ):
                best = way
        self._attempt(best)
        chosen.take(self._certifier.plan)
        return most_violation

    def _attempt(self, way: int) -> None:
        certifier, starts = self._certifier, self._starts
        if way == _STOPPING:
            starts.stopping()
            certifier.attempt(starts.plan, starts.firm_gain, starts.own)
        elif way == _HOLDING:
            starts.holding(self._goal.wanted)
        elif way == _OWN_FEEDBACK:
            certifier.attempt(self._memory.plan, starts.own, starts.own)
        else:
            certifier.attempt(
                self._memory.plan, self._gentle_gain if way == _GENTLE_FEEDBACK else self._no_gain, starts.own
            )

    def _improve(self, chosen: CheckedPlan, weight: float, most_violation: float) -> bool:
        """By plans under a soft terminal constraint. Returns whether any of them violates no more."""
        solver, tried, is_any_fit = self._solver, self._certifier.plan, False
        goes_on = self._memory.is_lost and chosen.violation < math.inf
        if not goes_on:
            self._starts.for_recovery()
        solver.soften(chosen.stages if goes_on else self._starts.plan, weight * self._unit)
        while solver.has_next_iterate():
            self._action[:] = solver.iterate[0, self._n : self._n + len(self._action)]
            self._certifier.rollout.round(self._action)
            self._certifier.attempt(solver.iterate, self._starts.own, self._action)
            if tried.violation <= most_violation:
                is_any_fit = True
                if self._merit(tried) < self._merit(chosen):
                    chosen.take(tried)
        return is_any_fit

    def _make_admissible(self, chosen: CheckedPlan) -> None:
        """Rounds the action, and pulls it towards the steady input until it meets every hard row."""
        rollout, action = self._certifier.rollout, self._action
        self._stage[:] = chosen.stages[0]
        rollout.round(self._input)
        self._repair()
        rollout.round(self._input)
        action[:] = self._centre if (self._input != self._input).any() else self._input
        for index in range(len(self._pulls)):
            self._input[:] = self._centre + self._pulls[index] * (action - self._centre)
            rollout.round(self._input)
            if self._certifier.admits_input(self._stage):
                break
        self._certifier.plan.stages[0, :] = self._stage
        rollout.shut_valves()
        chosen.action[:] = self._certifier.plan.action
