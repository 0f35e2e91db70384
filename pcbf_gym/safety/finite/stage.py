"""One stage of a rollout: judge the state, choose an allowed action, and step the model."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Mask
from pcbf_gym.safety.finite.moving import LEADS
from pcbf_gym.safety.finite.policies import Feedback, Scores
from pcbf_gym.safety.finite.selection import first_least, least, pick

# A rollout's record at each stage: the slack so far, and from STATE on the state, the policy's debt, for each
# state whether it may have been rounded, and the action that led there.
COST, STATE = range(2)
# A stored action is kept while it scores within this of the best, so that rounding cannot flip a switch.
_LOYALTY = 1e-2
_EXACT_FRACTION = 16  # sums and products of small multiples of one over this are exact, even in float32


@dataclass(frozen=True)
class Stage:
    """`clamped` marks the state rows that the model itself stops at, where nothing is rounded."""

    feedback: Feedback
    backup: ca.Function | None
    clamped: Mask

    def function(self) -> ca.Function:
        model = self.feedback.scaling.model
        n, m, count = model.state_dim, model.input_dim, len(model.parameters)
        shapes = {
            "record": (STATE + 3 * n + m, 1),
            "candidate": (3 + 2 * m, 1),  # script_end, hold_end, is_loyal, and the first and held actions
            "numbers": (self.feedback.size, 1),
            "push": (n, 1),
            "clock": (1 + m, 1),  # the stage's number, and the script's action there
            "room": (4, n),  # the margin and the rounding now, and those that a policy keeps clear of
            "p": (count, 1),
            "later": (len(LEADS), count),
        }
        symbols = {name: ca.SX.sym(name, *shape) for name, shape in shapes.items()}
        result = ca.cse(ca.densify(self._next_record(SimpleNamespace(**symbols))))
        return ca.Function("stage", list(symbols.values()), [result], list(symbols), ["next"])

    def _next_record(self, given: SimpleNamespace) -> ca.SX:
        feedback, model, p = self.feedback, self.feedback.scaling.model, given.p
        x, debt, rounded = ca.vertsplit(given.record[STATE : -model.input_dim], model.state_dim)
        rounded = self._may_be_rounded(x, rounded)
        margin, rounding, guard, most_rounding = (row.T for row in ca.vertsplit(given.room))
        wish = _Wish.of(given.candidate, given.clock)
        policy = feedback.aimed(feedback.unpacked(given.numbers), x, p, given.later)
        if self.backup is None:
            scores = feedback.scores(policy, x, debt, p, wish.action)
            leaves = self._leaves(scores.successors, given.later[0, :].T, guard, rounded * most_rounding)
        else:
            scores = self._near(self.backup(x, p), wish.action)
            leaves = [0] * len(scores.actions)
        forbidden = self._forbidden(scores.actions, x, p, margin + rounded * most_rounding)
        index = wish.choice(scores.costs, forbidden, leaves)
        action = pick(index, scores.actions)
        reached = (
            pick(index, scores.successors) if scores.is_exact else model.successor(ca.vertcat(x, action, p))
        )
        successor = reached + given.push
        if self.backup is None:
            debt = ca.fmin(
                ca.fmax(feedback.error(policy, successor, debt), -policy.most_debt), policy.most_debt
            )
        is_refused = ca.logic_all(ca.vertcat(given.clock[0] == 0, wish.exists, forbidden[0]))
        is_void = ca.logic_or(pick(index, forbidden), is_refused)
        slack = ca.if_else(is_void, np.inf, self._slack(x, p, margin, rounded * rounding))
        return ca.vertcat(given.record[COST] + slack, successor, debt, rounded, action)

    def _near(self, wanted: ca.SX, wish: ca.SX) -> Scores:
        """A backup's action is taken as it is, unless it is no allowed one."""
        menu, unit = self.feedback.menu, self.feedback.scaling.input_scale
        actions = [wish, *(self.feedback.options(wanted) if menu.is_grid else menu.points)]
        costs = [ca.sumsqr((wanted - action) / unit) / self.feedback.spacing.max() ** 2 for action in actions]
        return Scores(actions, costs, [])

    def _may_be_rounded(self, x: ca.SX, before: ca.SX) -> ca.SX:
        """A state is exact while it, and every state that it came from, has been a whole number or near."""
        model = self.feedback.scaling.model
        sources = ca.DM(model.successor.jac_sparsity(0, 0), 1)[:, : model.state_dim]
        return ca.logic_or(ca.floor(_EXACT_FRACTION * x) != _EXACT_FRACTION * x, sources @ before)

    def _widened(self, u: Any, x: ca.SX, p: ca.SX, margin: ca.SX, rounding: ca.SX) -> ca.SX:
        """All rows, each with the most that such errors in the state add to it, to first order."""
        model = self.feedback.scaling.model
        at = ca.SX.sym("at", model.state_dim)
        jacobians = ca.fabs(ca.substitute(ca.jacobian(model.smooth_rows(ca.vertcat(at, u, p)), at), at, x))
        extra = jacobians @ (margin + rounding)
        for row in np.flatnonzero(self.clamped).tolist():
            extra[row] = jacobians[row, :] @ margin
        return model.rows(ca.vertcat(x, u, p)) + extra

    def _slack(self, x: ca.SX, p: ca.SX, margin: ca.SX, rounding: ca.SX) -> ca.SX:
        count = self.feedback.scaling.model.soft_count
        rows = self._widened(self.feedback.menu.points[0], x, p, margin, rounding)[:count, 0]
        is_finite = ca.fabs(ca.sum1(rows) + ca.sum1(x)) < np.inf  # a maximum would pass over NaN
        return ca.if_else(is_finite, -least([0, *ca.vertsplit(-rows)]), np.inf)

    def _forbidden(self, actions: list[Any], x: ca.SX, p: ca.SX, margin: ca.SX) -> list[Any]:
        """For each action, whether the input constraints rule it out."""
        model = self.feedback.scaling.model
        first = model.soft_count + 2 * model.input_dim  # after the box around the actions
        if model.row_count == first:
            return [0] * len(actions)
        none = ca.SX(model.state_dim, 1)
        return [_is_broken(self._widened(action, x, p, margin, none)[first:]) for action in actions]

    def _leaves(self, successors: list[ca.SX], p: ca.SX, margin: ca.SX, rounding: ca.SX) -> list[Any]:
        """For each action, whether it breaks a flat row at once. Only rows that an action moves count."""
        model = self.feedback.scaling.model
        n = model.state_dim
        on_state = model.row_pattern.astype(float)[: model.soft_count, :n]
        on_input = model.successor_pattern.astype(float)[:, n : model.size]
        rows = np.flatnonzero(self.feedback.steady.flat_rows & (on_state @ on_input).any(axis=1)).tolist()
        if not rows:
            return [0] * len(successors)
        x = ca.SX.sym("x", n)
        broken = _is_broken(self._widened(self.feedback.menu.points[0], x, p, margin, rounding)[rows])
        return [ca.substitute(broken, x, each) for each in successors]


class _Wish(NamedTuple):
    """The action that a candidate names for this stage, if any; whether it insists on it, or prefers it."""

    action: ca.SX
    exists: ca.SX
    is_forced: ca.SX
    is_loyal: ca.SX

    @classmethod
    def of(cls, candidate: ca.SX, clock: ca.SX) -> _Wish:
        script_end, hold_end, is_loyal = ca.vertsplit(candidate[:3])
        now, scripted = clock[0], clock[1:]
        first, held = ca.vertsplit(candidate[3:], scripted.numel())
        is_holding = ca.logic_and(script_end <= now, now < hold_end)
        action = ca.if_else(now == 0, first, ca.if_else(is_holding, held, scripted))
        return cls(action, ca.fabs(action[0]) < np.inf, now < hold_end, is_loyal)

    def choice(self, costs: list[Any], forbidden: list[Any], leaves: list[Any]) -> ca.SX:
        """The index of the cheapest action of those that break the least. Each list has the wish first."""
        faults = [2 * hard + soft for hard, soft in zip(forbidden, leaves, strict=True)]
        counts = ca.logic_and(self.exists, ca.logic_or(self.is_forced, self.is_loyal))
        faults[0] = ca.if_else(counts, ca.if_else(self.is_forced, 2 * forbidden[0], faults[0]), np.inf)
        costs = [ca.if_else(self.is_forced, -np.inf, costs[0] - _LOYALTY), *costs[1:]]
        fewest, largest = least(faults), np.finfo(float).max
        # The minimum also turns NaN into a number, so that some action is always chosen.
        pairs = zip(costs, faults, strict=True)
        return first_least(
            [ca.if_else(fault == fewest, ca.fmin(cost, largest), np.inf) for cost, fault in pairs]
        )


def _is_broken(rows: ca.SX) -> ca.SX:
    return ca.logic_not(ca.logic_all(rows <= 0))
