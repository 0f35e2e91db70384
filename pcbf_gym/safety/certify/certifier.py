"""Solvers propose, the certifier decides: a plan counts once the true model has been run through it."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, in_turn
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.rollout import Rollout
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.certify.verdict import CheckedPlan, judging
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem


class Certifier(Record):
    """Judges plans from `state`, and leaves the last one in `plan`. A plan has its parameters in its stages.

    With `slides`, plans may end at another steady state than they meant to. That passes more proposals.
    """

    has_margins: bool  # whether the last check worked out `exact`, `certified` and `aimed` along its plan

    def __init__(self, problem: Problem, state: Array, slides: bool = False) -> None:
        model, self.state, self.plan = problem.model, state, CheckedPlan(problem)
        self._is_linear, self.no_margins = model.is_linear, np.zeros(problem.row_count)
        linearisation = Linearisation(problem, plan=self.plan.stages)
        self.tube = tube = Tube(linearisation, self.plan.values)
        self.rollout, self._follow_tail = Rollout(problem, state, self.plan, slides), tube.follow_tail
        self._judge_bare = judging(problem, self.plan, Margins(*[self.no_margins] * 3))
        along_plan = [] if model.is_linear else [linearisation.update, tube.update]
        self._judge = in_turn([*along_plan, judging(problem, self.plan, tube.margins)])
        self.exact, self.certified, self.aimed = tube.margins
        self.roomy_margins, self._bare_margins = (
            problem.margins.certified,
            problem.margins.exact * model.is_linear,
        )
        self._roomy = CheckedPlan(problem)
        self._stage, self._worst = problem.scaling.stage.copy(), np.zeros(2)

        def worst(z: ca.SX) -> dict[str, ca.SX]:
            parts = ca.vertsplit(model.rows(z), [0, model.soft_count, model.row_count])
            return {"holds": ca.vertcat(*(ca.logic_all(part <= 0) for part in parts))}

        self._test_stage = Sweep(worst, {"z": self._stage[None]}, {"holds": self._worst[None]})

    @routine
    def check(self, action: Array, plan: Rows, margins: Array, budget: float) -> bool:
        """Apply `action`, then follow `plan`, its inputs clipped to `margins`.

        False if that breaks a hard constraint or costs more than `budget`.
        """
        self.rollout.load(plan, margins)
        self.plan.action[:] = action
        return self._holds(budget)

    @routine
    def check_own(self, plan: Rows, margins: Array, budget: float) -> bool:
        """The same with feedback from the first step on."""
        self.rollout.load(plan, margins)
        self.rollout.choose_action()
        return self._holds(budget)

    @routine
    def follow(self, plan: Rows, is_inside: bool) -> bool:
        """`plan` with feedback from the first step on: within its margins if it can, else into them."""
        has_room = self.check_own(plan, self.roomy_margins, math.inf)
        if has_room and (self.plan.cost == 0.0 or not is_inside):
            return True
        self._roomy.take(self.plan)
        is_valid = self.check_own(plan, self._bare_margins, math.inf)
        if has_room and (not is_valid or self._roomy.cost <= self.plan.cost):
            self.plan.take(self._roomy)
        return has_room or is_valid

    @routine
    def attempt(self, plan: Rows, gain: Array, action: Array) -> None:
        """Whatever comes of `plan`, with no margins. An empty `gain` or `action` means the plan's own."""
        self.rollout.load(plan, self.no_margins)
        self.rollout.use_gain(gain)
        if len(action):
            self.plan.action[:] = action
        else:
            self.rollout.choose_action()
        self.rollout.run()
        self._follow_tail()
        self._judge_bare()

    @routine
    def hold(self, action: Array, plan: Rows) -> None:
        """Whatever comes of `action` at every stage. Only the parameters of `plan` are used."""
        self.rollout.hold(action, plan)
        self._follow_tail()
        self._judge_bare()

    @routine
    def is_inside(self, plan: Rows) -> bool:
        """Whether the state violates nothing, with the first parameters of `plan`."""
        self._stage[:] = plan[0]
        self._stage[: len(self.state)] = self.state
        self._test_stage.run()
        return self._worst[0] > 0

    @routine
    def admits_input(self, stage: Array) -> bool:
        self._stage[:] = stage
        self._test_stage.run()
        return self._worst[1] > 0

    def _holds(self, budget: float) -> bool:
        plan, self.has_margins = self.plan, False
        self.rollout.run()
        if not self._is_linear:  # its margins are worked out only if it holds without them
            self._follow_tail()
            self._judge_bare()
            if not (plan.is_valid and plan.cost <= budget):
                return False
        self._judge()
        self.has_margins = True
        plan.exact[:] = self.exact
        plan.aimed[:] = self.aimed
        return plan.is_valid and plan.cost <= budget
