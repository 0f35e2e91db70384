"""One stage of a rollout in one scenario: judge the state, choose an allowed action, and step the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.algebra import constant
from pcbf_gym.model.description import Model
from pcbf_gym.safety.design.discrete.errors import ROUNDING, most_rounding, rounding
from pcbf_gym.safety.design.discrete.feedback import Feedback, Numbers, Scores
from pcbf_gym.safety.design.discrete.moving_target import LEADS
from pcbf_gym.safety.design.discrete.selection import clipped, first_least, least, pick

IGNORED, PREFERRED, FORCED = 0.0, 1.0, 2.0  # how much the action that a plan names for a stage counts
_HYSTERESIS = 1e-2  # a preferred action is kept while it scores within this of the best; a switch costs 1
_MOST_ROUNDED = 0.01  # of a state: so a policy may let one decay towards a bound at zero
_EXACT_FRACTION = 16  # sums and products of small multiples of one over this are exact, even in float32

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Stage:
    """`clamped` marks the state rows that the model itself stops at, where nothing is rounded."""

    feedback: Feedback
    backup: ca.Function | None
    state_error: Array
    clamped: Mask

    @property
    def model(self) -> Model:
        return self.feedback.scaling.model

    @property
    def has_errors(self) -> bool:
        return bool(self.state_error.any() or not self.model.disturbance.is_zero)

    @property
    def has_regions(self) -> bool:
        """Whether samples can show a lasting region: it must have no holes, and stay where it is."""
        model = self.model
        is_fixed = self.backup is None and not len(model.parameters)
        return is_fixed and model.has_linear_rows and not model.periods.any()

    @cached_property
    def watched(self) -> Mask:
        """The states that must settle: those that a row or the backup depends on, however indirectly."""
        on_backup = replace(self.model, backup=self.backup).states_that_affect(
            np.zeros(self.model.row_count, bool)
        )
        return np.asarray(self.feedback.scaling.rest.settled | on_backup)

    @cached_property
    def inert(self) -> Mask:
        """The states on which neither the motion nor the backup depends, such as a position."""
        model, n = self.model, self.model.state_dim
        z = model.symbol()
        feeds = ca.jacobian(model.successor(z) - z[:n], z[:n])[np.flatnonzero(self.watched).tolist(), :]
        if self.backup is not None:
            feeds = ca.vertcat(feeds, ca.jacobian(self.backup(z[:n], z[model.size :, 0]), z[:n]))
        return np.array([column.is_zero() for column in ca.horzsplit(feeds)])

    @cached_property
    def harmless(self) -> Array:
        """For each watched state, upwards and then downwards: 1 if going on for ever brings no row nearer."""
        model, n = self.model, self.model.state_dim
        may_run = self.inert & ~model.row_pattern[~model.linear_rows, :n].any(axis=0)
        slopes = self.feedback.scaling.row_jacobians[:, :n]
        sides = [may_run & ~(side * slopes > 0).any(axis=0) for side in (1, -1)]
        return np.concatenate([side[self.watched] for side in sides]).astype(float)

    @property
    def carried(self) -> Shapes:
        """What each scenario takes from one stage to the next."""
        model, n = self.model, self.model.state_dim
        return {
            "state": (n,),
            "policy_state": (model.input_dim + n * self.has_errors,),  # the integral error, and the anchor
            "rounding": (n,),  # what float32 may have added to the state so far
            "action": (model.input_dim,),
            "slack": (),
            "cost": (),  # the slack so far
            "has_arrived": (),
            "peaks": (len(self.harmless) + model.soft_count,),  # as `Settling` has them
        }

    @property
    def shared(self) -> Shapes:
        """What all scenarios are given at a stage."""
        n, count = self.model.state_dim, len(self.model.parameters)
        return {
            "wish": (self.model.input_dim,),  # the action that the plan names
            "flags": (3,),  # how much that counts, whether this is the first stage, and whether the policy's
            "numbers": (self.feedback.size,),
            "region": (n + 1, n),  # the centre and root of the policy's lasting ellipsoid; NaN for none
            "margin": (n,),
            "guard": (n,),
            "factors": (3,),  # the `Reserve`'s
            "parameters": (1 + len(LEADS), count),  # now, and at each lead
        }

    @cached_property
    def function(self) -> ca.Function:
        """From the `carried`, the `shared` and a row of the `Scenarios`, to the next of the `carried`."""
        n = self.model.state_dim
        shapes = self.carried | self.shared | {"misreading": (n,), "push": (n,), "steering": (n, n)}
        symbols = {name: ca.SX.sym(name, *shape) for name, shape in shapes.items()}
        results = self._advanced(SimpleNamespace(**symbols))
        outputs = ca.cse([ca.densify(ca.SX(results[name])) for name in self.carried])
        names = [f"next_{name}" for name in self.carried]
        return ca.Function("stage", list(symbols.values()), outputs, list(symbols), names)

    def _advanced(self, given: SimpleNamespace) -> dict[str, Any]:
        feedback, model, m = self.feedback, self.model, self.model.input_dim
        insistence, is_first, is_free = ca.vertsplit(given.flags)
        p, later = given.parameters[0, :].T, given.parameters[1:, :]
        policy = feedback.moved(feedback.unpacked(given.numbers), p, later)
        misreading, push = self._errors(given, policy)
        x = given.state + is_first * given.factors[1] * misreading
        reading, integral, anchor = x - misreading, given.policy_state[:m], given.policy_state[m:, 0]
        if self.has_errors:
            anchor = reading - clipped(reading - anchor, policy.leash)
            policy = feedback.anchored(policy, anchor)
        policy = feedback.aimed(policy, reading)

        rounded = self._rounded(x, given.rounding)
        worst_rounding = (rounded > 0) * ca.fmin(most_rounding(feedback.scaling), _MOST_ROUNDED * ca.fabs(x))
        if self.backup is None:
            scores = feedback.scores(policy, reading, integral, p, given.wish)
            leaves = self._leaves(scores.successors, later[0, :].T, given.guard, worst_rounding)
        else:
            scores = self._near(self.backup(reading, p), given.wish)
            leaves = [0] * len(scores.actions)
        forbidden = self._forbidden(scores.actions, x, p, given.margin + worst_rounding)
        index = _choice(insistence, scores.costs, forbidden, leaves)
        action = pick(index, scores.actions)
        if scores.is_exact and not self.state_error.any():
            successor = pick(index, scores.successors) + push
        else:
            successor = model.successor(ca.vertcat(x, action, p)) + push
        if self.backup is None:
            integral = feedback.integrated(policy, successor - misreading, integral)

        is_refused = ca.logic_all(ca.vertcat(is_first, insistence == FORCED, forbidden[0]))
        slack = self._slack(x, p, given.margin, (1 - is_first) * given.factors[2] * rounded)
        slack = ca.if_else(ca.logic_or(pick(index, forbidden), is_refused), np.inf, slack)
        has_arrived = ca.fmax(given.has_arrived, is_free * self._is_in_region(x, given.region))
        return {
            "state": successor,
            "policy_state": ca.vertcat(integral, anchor),
            "rounding": constant(feedback.scaling.steepest_state_jacobians, x) @ rounded,
            "action": action,
            "slack": slack,
            "cost": given.cost + slack,
            "has_arrived": has_arrived * (slack == 0),
            "peaks": ca.fmax(given.peaks, self._signals(x, p)),
        }

    def _errors(self, given: SimpleNamespace, policy: Numbers) -> tuple[ca.SX, ca.SX]:
        """The state less its reading, and the disturbance. A switching misreading hides the offset."""
        model, none = self.model, ca.SX(self.model.state_dim, 1)
        if not self.has_errors:
            return none, none
        direction = given.steering @ model.offset(given.state, policy.target[: model.state_dim])
        switches = ca.norm_inf(given.steering) > 0
        misreading = given.misreading + switches * ca.copysign(self.state_error, direction)
        segments, corners = model.disturbance.segments, model.disturbance.corners
        farthest = constant(segments, none) @ ca.copysign(1, constant(segments.T, none) @ direction)
        if corners.size:
            gains = ca.vertsplit(ca.fmin(-constant(corners.T, none) @ direction, np.inf))
            farthest += pick(first_least(gains), list(corners.T))
        push = given.factors[0] * (given.push + switches * farthest)
        return misreading if self.state_error.any() else none, none if model.disturbance.is_zero else push

    def _rounded(self, x: ca.SX, before: ca.SX) -> ca.SX:
        """A whole number, or near, is exact. Otherwise float32 errs in proportion to the number."""
        scaling = self.feedback.scaling
        is_inexact = ca.floor(_EXACT_FRACTION * x) != _EXACT_FRACTION * x
        own = is_inexact * ca.fmin(ROUNDING * ca.fabs(x), rounding(scaling))
        return ca.fmin(before + own, most_rounding(scaling))

    def _is_in_region(self, x: ca.SX, region: ca.SX) -> Any:
        return ca.sumsqr(region[1:, :] @ (x - region[0, :].T)) <= 1 if self.has_regions else 0

    def _signals(self, x: ca.SX, p: ca.SX) -> ca.SX:
        """In scaled units, and with angles less their whole turns."""
        scaling, model = self.feedback.scaling, self.model
        offset = model.offset(x, ca.SX(scaling.rest.point[: model.state_dim])) * (1 / scaling.state_scale)
        states = offset[np.flatnonzero(self.watched).tolist(), 0]
        rows = model.rows(ca.vertcat(x, self.feedback.actions.points[0], p)) * (1 / scaling.widths)
        return ca.vertcat(states, -states, rows[: model.soft_count, 0])

    def _near(self, wanted: ca.SX, wish: ca.SX) -> Scores:
        """A backup's action is taken as it is, unless it is no allowed one."""
        feedback, unit = self.feedback, self.feedback.scaling.input_scale
        actions = [wish, *(feedback.options(wanted) if feedback.actions.is_grid else feedback.actions.points)]
        costs = [ca.sumsqr((wanted - action) / unit) / feedback.spacing.max() ** 2 for action in actions]
        return Scores(actions, costs, [])

    def _widened(self, u: Any, x: ca.SX, p: ca.SX, margin: ca.SX, rounding: ca.SX) -> ca.SX:
        """All rows, each with the most that such errors in the state add to it, to first order."""
        model = self.model
        at = ca.SX.sym("at", model.state_dim)
        jacobians = ca.fabs(ca.substitute(ca.jacobian(model.smooth_rows(ca.vertcat(at, u, p)), at), at, x))
        extra = jacobians @ (margin + rounding)
        for row in np.flatnonzero(self.clamped).tolist():
            extra[row] = jacobians[row, :] @ margin
        return model.rows(ca.vertcat(x, u, p)) + extra

    def _slack(self, x: ca.SX, p: ca.SX, margin: ca.SX, rounding: ca.SX) -> ca.SX:
        count = self.model.soft_count
        rows = self._widened(self.feedback.actions.points[0], x, p, margin, rounding)[:count, 0]
        is_finite = ca.fabs(ca.sum1(rows) + ca.sum1(x)) < np.inf  # a maximum would pass over NaN
        return ca.if_else(is_finite, -least([0, *ca.vertsplit(-rows)]), np.inf)

    def _forbidden(self, actions: list[Any], x: ca.SX, p: ca.SX, margin: ca.SX) -> list[Any]:
        """For each action, whether the input constraints rule it out."""
        model = self.model
        first = model.soft_count + 2 * model.input_dim  # after the box around the actions
        if model.row_count == first:
            return [0] * len(actions)
        none = ca.SX(model.state_dim, 1)
        return [_is_broken(self._widened(action, x, p, margin, none)[first:]) for action in actions]

    def _leaves(self, successors: list[ca.SX], p: ca.SX, margin: ca.SX, rounding: ca.SX) -> list[Any]:
        """For each action, whether it breaks a flat row at once. Only rows that an action moves count."""
        model = self.model
        n = model.state_dim
        on_state = model.row_pattern.astype(float)[: model.soft_count, :n]
        on_input = model.successor_pattern.astype(float)[:, n : model.size]
        rows = np.flatnonzero(self.feedback.steady.flat_rows & (on_state @ on_input).any(axis=1)).tolist()
        if not rows:
            return [0] * len(successors)
        x = ca.SX.sym("x", n)
        broken = _is_broken(self._widened(self.feedback.actions.points[0], x, p, margin, rounding)[rows])
        return [ca.substitute(broken, x, each) for each in successors]


def _choice(insistence: ca.SX, costs: list[Any], forbidden: list[Any], leaves: list[Any]) -> ca.SX:
    """The index of the cheapest action of those that break the least. Each list has the wish first."""
    is_forced = insistence == FORCED
    faults = [2 * hard + soft for hard, soft in zip(forbidden, leaves, strict=True)]
    faults[0] = ca.if_else(insistence == IGNORED, np.inf, ca.if_else(is_forced, 2 * forbidden[0], faults[0]))
    costs = [ca.if_else(is_forced, -np.inf, costs[0] - _HYSTERESIS), *costs[1:]]
    fewest, largest = least(faults), np.finfo(float).max
    # The minimum also turns NaN into a number, so that some action is always chosen.
    pairs = zip(costs, faults, strict=True)
    return first_least([ca.if_else(fault == fewest, ca.fmin(cost, largest), np.inf) for cost, fault in pairs])


def _is_broken(rows: ca.SX) -> ca.SX:
    return ca.logic_not(ca.logic_all(rows <= 0))
