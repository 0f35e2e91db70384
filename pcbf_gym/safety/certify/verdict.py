"""What a rollout costs, and whether it keeps the hard constraints."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.compile.sweep import Sweep, in_turn
from pcbf_gym.safety.certify.rollout import Rollout
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import EQUALITY, FLOAT64_NOISE, SOLVER_EXCESS


class Judge:
    """Adds up a rollout's rows against one set of margins.

    After `run`, the `verdict` has whether it is valid, its cost, its padded cost, whether it ends in the
    terminal set, its violation, and its miss of that set. `highest` has each state row's largest slack.
    """

    def __init__(self, problem: Problem, rollout: Rollout, margins: Margins) -> None:
        self._problem, self.verdict = problem, np.zeros(6)
        rows = {"values": rollout.values, "exact": margins.exact, "certified": margins.certified}
        sums = np.zeros((problem.horizon + 1, 7 + problem.model.soft_count))
        roles = np.column_stack([np.arange(problem.horizon) > 0, problem.is_backed_up]).astype(float)
        self.highest = sums[-1, 7:]
        of_stages = {name: problem.stage_part(each) for name, each in rows.items()}
        of_end = {name: problem.terminal_part(each)[None] for name, each in rows.items()}
        self._stages = Sweep(self._stage, {**of_stages, "sums": sums[:-1], "role": roles}, {"sums": sums[1:]})
        self._end = Sweep(
            self._last_stage,
            {**of_end, "sums": sums[-1:], "z": rollout.stages[-1:]},
            {"verdict": self.verdict[None]},
        )
        self.run = in_turn([self._stages.run, self._end.run])

    def _stage(
        self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, role: ca.SX
    ) -> dict[str, ca.SX]:
        problem, soft = self._problem, self._problem.model.soft_count
        norm = {1.0: ca.sum1, 2.0: ca.norm_2, np.inf: ca.mmax}[problem.options.slack_norm]
        hard = [*problem.options.hard_rows, *range(soft, problem.model.row_count)]
        is_later, is_backed_up = role[0], role[1] if problem.terminal.steps else ca.SX(0)
        slacks, hard_excess, misses = [], [], []
        for excess in (values + exact, values + certified):
            slacks.append(ca.if_else(is_backed_up, 0, norm(problem.soft_widths * ca.fmax(excess[:soft], 0))))
            misses.append(ca.if_else(is_backed_up, ca.mmax(excess[:soft]), 0))
            # The action gets no tolerance at all. A later, clipped input can be a rounding error over.
            worst = ca.mmax(excess[hard])
            hard_excess.append(ca.if_else(is_later, worst - FLOAT64_NOISE, ca.if_else(worst > 0, np.inf, 0)))
        size = ca.sum1(ca.fabs(values + certified))  # fmax passes over NaN, so this keeps track of it
        worst_so_far = ca.fmax(sums[2:4], ca.vertcat(*hard_excess))
        return {
            "sums": ca.vertcat(
                sums[:2] + ca.vertcat(*slacks),
                worst_so_far,
                sums[4] + size,
                ca.fmax(sums[5:7], ca.vertcat(*misses)),
                ca.fmax(sums[7:], (values + exact)[:soft]),
            )
        }

    def _last_stage(
        self, values: ca.SX, exact: ca.SX, certified: ca.SX, sums: ca.SX, z: ca.SX
    ) -> dict[str, ca.SX]:
        problem, weight = self._problem, self._problem.options.terminal_weight
        slack, padded_slack, hard_excess, padded_hard_excess, size = ca.vertsplit(sums[:5])
        beyond = [
            ca.fmax(values + margins - self._equality_tolerance(z), under_backup)
            for margins, under_backup in ((exact, sums[5]), (certified, sums[6]))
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
            size = ca.fabs(z[: problem.model.state_dim]) / problem.scaling.state_scale
            each = EQUALITY + FLOAT64_NOISE * ca.sparsify(ca.DM(terminal.sensitivity)) @ size
            tolerance[np.flatnonzero(problem.is_equality).tolist()] = ca.vertcat(each, each)
        return tolerance
