"""Solvers propose, the certificate decides: a plan counts once the true model has been run through it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.description import Mask
from pcbf_gym.model.sweep import Sweep
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.rollout import Rollout
from pcbf_gym.safety.tangent import Tangent
from pcbf_gym.safety.tolerances import EQUALITY, FLOAT64_NOISE, SOLVER_EXCESS
from pcbf_gym.safety.tube import Margins
from pcbf_gym.safety.tube_along import TubeAlong


@dataclass(slots=True)
class CertifiedPlan:
    """A plan that met the input, hard and terminal constraints when it was rolled out."""

    action: Array
    cost: float  # the sum of its slacks: an upper bound on V*, and exactly 0.0 if it never violates
    padded_cost: float  # the same, counted from the certified margins; inf if a hard row lacks them
    reaches_terminal: bool  # False only under a soft terminal constraint
    stages: Array
    ending: Array  # the two stages that end the plan one step later
    values: Array  # of its rows
    excess: Array  # the same with their exact margins: above zero is slack
    reserve: Array  # how much the aimed margins exceed the exact ones
    state_excess: Array  # the part of `excess` on the state's rows, one row a stage

    @property
    def shifted(self) -> Array:
        """What is left of it one step later, extended by the terminal controller."""
        return np.concatenate((self.stages[1:-1], self.ending))

    @property
    def crossed_rows(self) -> Mask:
        return self.state_excess.max(axis=0) > 0

    @property
    def reserve_kept(self) -> float:
        """The share of its reserve that the tightest row has left. One is all of it."""
        has_reserve = self.reserve > 0
        return float((-self.excess[has_reserve] / self.reserve[has_reserve]).min(initial=1.0))


class Attempt(NamedTuple):
    """Any rollout, certified or not: its total violation, and how far it misses the terminal set."""

    stages: Array
    ending: Array
    violation: float
    miss: float


class Certificate:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._is_nonlinear = problem, not problem.model.is_linear
        self._tangent = Tangent(problem) if self._is_nonlinear else None
        stages = (
            np.tile(problem.frame.stage, (problem.horizon + 1, 1))
            if self._tangent is None
            else self._tangent.plan
        )
        self.rollout = Rollout(problem, stages)
        self._tube = None if self._tangent is None else TubeAlong(self._tangent)
        self._margins = problem.margins if self._tube is None else self._tube.margins
        self._no_margins = np.zeros(problem.row_count)
        self._bare = _Judge(problem, self.rollout, Margins(*[self._no_margins] * 3))
        self._full = _Judge(problem, self.rollout, self._margins)
        self._first_stage, self._is_inside = problem.frame.stage[None].copy(), np.zeros(1)
        self._state_test = Sweep(
            lambda z: {"is_inside": ca.logic_all(problem.model.rows(z)[: problem.model.soft_count] <= 0)},
            {"z": self._first_stage},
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
        rollout = self.rollout
        action = rollout.run(state, action, plan, self._no_margins if margins is None else margins)
        if self._tangent is not None and self._tube is not None:
            is_valid, cost, *_ = self._bare.verdict()
            if not is_valid or cost > budget:  # no need to work out its margins
                return None
            self._tangent.update()
            self._tube.update()
        is_valid, cost, padded_cost, reaches_terminal, _, _ = self._full.verdict()
        if not is_valid or cost > budget:
            return None
        values, (exact, _, aimed), problem = rollout.values.copy(), self._margins, self._problem
        excess = values + exact
        return CertifiedPlan(
            action,
            cost,
            padded_cost,
            reaches_terminal == 1.0,
            rollout.stages.copy(),
            rollout.ending.copy(),
            values,
            excess,
            aimed - exact,
            problem.stage_part(excess)[:, : problem.model.soft_count],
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
        self.rollout.run(state, action, plan, self._no_margins, gain)
        *_, violation, miss = self._bare.verdict()
        return Attempt(self.rollout.stages.copy(), self.rollout.ending.copy(), violation, miss)


class _Judge:
    """Adds up a rollout's rows against one set of margins."""

    def __init__(self, problem: Problem, rollout: Rollout, margins: Margins) -> None:
        self._problem, self._verdict = problem, np.zeros(6)
        rows = {"values": rollout.values, "exact": margins.exact, "certified": margins.certified}
        sums, is_later = np.zeros((problem.horizon + 1, 5)), 1 - np.eye(1, problem.horizon)[0]
        of_stages = {name: problem.stage_part(each) for name, each in rows.items()}
        of_end = {name: problem.terminal_part(each)[None] for name, each in rows.items()}
        self._stages = Sweep(
            self._stage, {**of_stages, "sums": sums[:-1], "is_later": is_later}, {"sums": sums[1:]}
        )
        self._end = Sweep(
            self._last_stage,
            {**of_end, "sums": sums[-1:], "z": rollout.stages[-1:]},
            {"verdict": self._verdict[None]},
        )

    def verdict(self) -> list[float]:
        """Is it valid, its cost and padded cost, does it end in the set, its violation and its miss."""
        self._stages.run()
        self._end.run()
        return self._verdict.tolist()

    def _stage(
        self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, is_later: ca.SX
    ) -> dict[str, ca.SX]:
        problem, soft = self._problem, self._problem.model.soft_count
        norm = {1.0: ca.sum1, 2.0: ca.norm_2, np.inf: ca.mmax}[problem.options.slack_norm]
        hard = [*problem.options.hard_rows, *range(soft, problem.model.row_count)]
        slacks, hard_excess = [], []
        for excess in (values + exact, values + certified):
            slacks.append(norm(problem.soft_widths * ca.fmax(excess[:soft], 0)))
            # The action gets no tolerance at all. A later, clipped input can be a rounding error over.
            worst = ca.mmax(excess[hard])
            hard_excess.append(ca.if_else(is_later, worst - FLOAT64_NOISE, ca.if_else(worst > 0, np.inf, 0)))
        size = ca.sum1(ca.fabs(values + certified))  # fmax passes over NaN, so this keeps track of it
        worst_so_far = ca.fmax(sums[2:4], ca.vertcat(*hard_excess))
        return {"sums": ca.vertcat(sums[:2] + ca.vertcat(*slacks), worst_so_far, sums[4] + size)}

    def _last_stage(
        self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, z: ca.SX
    ) -> dict[str, ca.SX]:
        problem, weight = self._problem, self._problem.options.terminal_weight
        slack, padded_slack, hard_excess, padded_hard_excess, size = ca.vertsplit(sums)
        beyond = [
            ca.fmax(values + margins - self._equality_tolerance(z), 0) for margins in (exact, certified)
        ]
        miss, padded_miss = (ca.mmax(each) for each in beyond)
        is_finite = size + ca.sum1(ca.fabs(values + certified)) + ca.sum1(ca.fabs(z)) < np.inf
        reaches_terminal = miss <= SOLVER_EXCESS
        is_valid = is_finite * (hard_excess <= SOLVER_EXCESS)
        cost = slack + problem.slack_scale * (hard_excess + ca.fmin(miss, SOLVER_EXCESS))
        if weight is None:
            is_valid *= reaches_terminal
            padded_cost = ca.if_else(padded_miss > 0, np.inf, padded_slack)
        else:
            price, padded_price = (weight * ca.mmax(problem.terminal_prices * each) for each in beyond)
            cost, padded_cost = cost + ca.if_else(reaches_terminal, 0, price), padded_slack + padded_price
        padded_cost = ca.if_else(padded_hard_excess > 0, np.inf, padded_cost)
        outcome = ca.if_else(is_finite, ca.vertcat(slack, miss), np.inf)
        return {"verdict": ca.vertcat(is_valid, cost, padded_cost, reaches_terminal, outcome)}

    def _equality_tolerance(self, z: ca.SX) -> ca.SX:
        """For each terminal row. Far from zero, float64 itself cannot tell rest any better."""
        problem, terminal = self._problem, self._problem.terminal
        tolerance = ca.SX.zeros(len(problem.is_equality))
        if terminal.sensitivity is not None:
            size = ca.fabs(z[: problem.model.state_dim]) / problem.frame.state_scale
            each = EQUALITY + FLOAT64_NOISE * ca.sparsify(ca.DM(terminal.sensitivity)) @ size
            tolerance[np.flatnonzero(problem.is_equality).tolist()] = ca.vertcat(each, each)
        return tolerance
