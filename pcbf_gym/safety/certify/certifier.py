"""Solvers propose, the certificate decides: a plan counts once the true model has been run through it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.sweep import Run, Sweep, copying, in_turn
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.rollout import Rollout
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.certify.verdict import Judge
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem


@dataclass(slots=True)
class CertifiedPlan:
    """A plan that met the input, hard and terminal constraints when it was rolled out."""

    action: Array
    cost: float  # the sum of its slacks: an upper bound on V*, and exactly 0.0 if it never violates
    padded_cost: float  # the same, counted from the certified margins; inf if a hard row lacks them
    reaches_terminal: bool  # False only under a soft terminal constraint
    problem: Problem
    plans: Array  # its stages, and those of the shifted plan
    rows: Array  # its rows' values, exact margins and aimed margins; and each state row's largest excess
    value: float = math.nan  # V*, where a solver's multipliers tell it
    active_set: Array | None = None  # of the fast solver's barrier stage
    next_active_set: Array | None = None  # the same, one stage on
    binding_rows: Callable[[], Mask] | None = None  # the state rows that set its slacks

    @property
    def stages(self) -> Array:
        return self.plans[0]

    @property
    def shifted(self) -> Array:
        """What is left of it one step later, extended by the terminal controller."""
        return self.plans[1]

    @property
    def values(self) -> Array:
        return self.rows[0]

    @property
    def aimed_margins(self) -> Array:
        return self.rows[2]

    @property
    def excess(self) -> Array:
        """Above zero is slack."""
        return self.rows[0] + self.rows[1]

    @property
    def state_excess(self) -> Array:
        """The part of `excess` on the state's rows, one row a stage."""
        return self.problem.stage_part(self.excess)[:, : self.problem.model.soft_count]

    @property
    def crossed_rows(self) -> Mask:
        return self.rows[3, : self.problem.model.soft_count] > 0

    @property
    def reserve_kept(self) -> float:
        """The share of its reserve that the tightest row has left. One is all of it."""
        reserve = self.aimed_margins - self.rows[1]
        return float((-self.excess[reserve > 0] / reserve[reserve > 0]).min(initial=1.0))


class Attempt(NamedTuple):
    """Any rollout, certified or not: its total violation, and how far it misses the terminal set."""

    stages: Array
    shifted: Array
    violation: float
    miss: float


class Ports(NamedTuple):
    """`check` with a budget of zero, in parts for compiled callers. The arrays are flat.

    Write the first `(x, u)`, the plan and the margins, then run, and read the rest.
    """

    pair: Array
    plan: Array
    margins: Array
    run: Run
    verdict: Array
    values: Array
    shifted: Array


def has_no_slack(verdict: Array) -> bool:
    """Whether the plan is valid, and costs nothing even with its margins."""
    return verdict[0] > 0.0 and verdict[1] == 0.0 and verdict[2] == 0.0


class Certificate:
    """With `slides`, plans may end at another steady state than they meant to. That passes more proposals."""

    def __init__(self, problem: Problem, slides: bool = False) -> None:
        self._problem, self._no_margins = problem, np.zeros(problem.row_count)
        linearisation, model = Linearisation(problem), problem.model
        tube, self._rollout = Tube(linearisation), Rollout(problem, linearisation.plan, slides)
        rollout, is_linear = self._rollout, problem.model.is_linear
        self._bare = Judge(problem, rollout, Margins(*[self._no_margins] * 3))
        self._full = Judge(problem, rollout, tube.margins)
        self._plans, self._rows = np.zeros((2, *linearisation.plan.shape)), np.zeros((4, problem.row_count))
        stages, shifted = self._plans
        parts = [
            (rollout.stages, stages),
            (rollout.stages[1:-1], shifted[:-2]),
            (rollout.ending, shifted[-2:]),
        ]
        parts += zip(
            (rollout.values[None], tube.margins.exact[None], tube.margins.aimed[None]),
            self._rows[:3, None],
            strict=True,
        )
        parts.append((self._full.highest[None], self._rows[3:, : problem.model.soft_count]))
        self._record = in_turn(copying(source, target) for source, target in parts if len(target))
        self._budget, self._verdict = np.zeros(1), self._full.verdict
        run = in_turn([rollout.run, self._full.run, self._record])
        if not is_linear:  # its margins are worked out only if it holds without them
            first_look = Sweep(
                lambda verdict, budget: {"holds": verdict[0] * (verdict[1] <= budget)},
                {"verdict": self._bare.verdict[None], "budget": self._budget},
                {"holds": self._verdict[:1]},
            )
            with_margins = in_turn([linearisation.update, tube.update, self._full.run, self._record])
            run = in_turn(
                [rollout.run, self._bare.run, first_look.run, lambda: self._verdict[0] and with_margins()]
            )
        self._run = run
        self.ports = Ports(
            pair=rollout.stages[0, : model.size],
            plan=rollout.planned.reshape(-1),
            margins=rollout.margins,
            run=in_turn([copying(np.zeros((1, 1)), self._budget[None]), run]),
            verdict=self._verdict,
            values=self._rows[0],
            shifted=shifted.reshape(-1),
        )
        # One row of parameters a stage. Whatever a plan holds, it is judged by these.
        self.forecast = rollout.forecast
        self._first_stage, self._is_inside = problem.scaling.rest.point[None].copy(), np.zeros(1)
        self._state_test = Sweep(
            lambda z, p: {"is_inside": ca.logic_all(model.rows(ca.vertcat(z, p))[: model.soft_count] <= 0)},
            {"z": self._first_stage, "p": self.forecast[:1]},
            {"is_inside": self._is_inside},
        )

    def check(
        self,
        state: Array,
        action: Array | None,
        plan: Array,
        margins: Array | None = None,
        budget: float = math.inf,
    ) -> CertifiedPlan | None:
        """Apply `action`, or with None the plan's own, then follow `plan`, its inputs clipped to `margins`.

        None if that breaks a hard constraint or costs more than `budget`.
        """
        action = self._rollout.load(state, action, plan, self._no_margins if margins is None else margins)
        self._budget[0] = budget
        self._run()
        is_valid, cost, padded_cost, reaches, _, _ = self._verdict.tolist()
        if not is_valid or cost > budget:
            return None
        return CertifiedPlan(
            action, cost, padded_cost, reaches == 1.0, self._problem, self._plans.copy(), self._rows.copy()
        )

    def follow(self, state: Array, plan: Array) -> CertifiedPlan | None:
        """`plan` with feedback from the first step on: within its margins if it can, else into them."""
        roomy = self.check(state, None, plan, self._problem.margins.certified)
        if roomy is not None and (roomy.cost == 0.0 or not self.is_inside(state)):
            return roomy
        bare = self.check(state, None, plan, self._problem.margins.exact * self._problem.model.is_linear)
        return roomy if bare is None or (roomy is not None and roomy.cost <= bare.cost) else bare

    def is_inside(self, state: Array) -> bool:
        self._first_stage[0, : len(state)] = state
        self._state_test.run()
        return bool(self._is_inside[0])

    def attempt(self, state: Array, action: Array | None, plan: Array, gain: Array | None = None) -> Attempt:
        """Like `check`, but whatever comes of it, and with `gain` for feedback if one is given."""
        if gain is None:
            self._rollout.load(state, action, plan, self._no_margins)
            self._rollout.run()
        else:
            self._rollout.run_with(gain, state, action, plan)
        self._bare.run()
        self._record()
        *_, violation, miss = self._bare.verdict.tolist()
        return Attempt(self._plans[0].copy(), self._plans[1].copy(), violation, miss)
