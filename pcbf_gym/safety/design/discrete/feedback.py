"""Policies that end a plan: linear-quadratic feedback that picks among the allowed actions.

A policy scores each action by the cost of the action and of the state it leads to, and takes the lowest.
All policies of a plant share one formula and differ in its numbers, so one compiled loop runs any of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.safety.design.discrete.actions import Actions
from pcbf_gym.safety.design.discrete.moving_target import LEADS, MovingTarget
from pcbf_gym.safety.design.discrete.selection import clipped, nearest_level
from pcbf_gym.safety.design.discrete.steady import SteadyStates
from pcbf_gym.safety.design.scaling import Scaling

_MOST_INSTRUCTIONS_TO_TRY_ALL = 2_000  # beyond it, the slope at rest predicts what each action does
FEW_ACTIONS = 9  # are held, by policies and in a search
_MOST_OPTIONS = 27  # that a policy compares at each stage


class Numbers(NamedTuple):
    """What tells one policy from another. Arrays, or symbols for them."""

    target: Any  # `(x, u)` in the plant's units
    root: Any  # of the cost matrix, for states in the plant's units
    input_weight: Any  # for inputs in scaled units
    gain: Any  # from the weighted error that the target's input would leave, to the best change of it
    demand: Any  # what the outer states' offset asks of each input, as a share of what it may
    integrator: Any  # from the weighted error to the inputs that would undo it; zero for no integral action
    leash: Any  # how far a target that stays where the plant stopped may lag behind it; zero for a fixed one
    heeds: Any  # one for each lead whose bounds the target keeps within
    ahead: Any  # a vehicle holds the point that lies this far along its heading, and these many steps on


class Scores(NamedTuple):
    """Some actions, what each costs, and the state that it is expected to lead to."""

    actions: list[Any]
    costs: list[ca.SX]
    successors: list[ca.SX]
    is_exact: bool = False  # whether those come from the model, not from its slope


@dataclass(frozen=True, eq=False)
class Feedback:
    """The formula of a plant's policies."""

    scaling: Scaling

    @cached_property
    def steady(self) -> SteadyStates:
        return SteadyStates(self.scaling)

    @cached_property
    def moving(self) -> MovingTarget:
        return MovingTarget(self.steady)

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.scaling)

    @cached_property
    def spacing(self) -> Array:
        """The widest gap between the values of each input, in scaled units."""
        return (
            np.array([np.diff(each).max(initial=0.0) for each in self.actions.levels])
            / self.scaling.input_scale
        )

    @cached_property
    def _effects(self) -> Array:
        """Of one unit of each input on the state, in the plant's units."""
        return np.nan_to_num(self.scaling.B) * self.scaling.state_scale[:, None]

    @cached_property
    def _shapes(self) -> Numbers:
        n, m = self.scaling.model.state_dim, self.scaling.model.input_dim
        return Numbers((n + m, 1), (n, n), (1, 1), (m, n), (m, n), (m, n), (n, 1), (len(LEADS), 1), (2, 1))

    @property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self._shapes)

    def unpacked(self, flat: ca.SX) -> Numbers:
        parts = ca.vertsplit(flat, np.cumsum([0, *(np.prod(shape) for shape in self._shapes)]).tolist())
        return Numbers(*map(ca.reshape, parts, self._shapes))

    def moved(self, numbers: Numbers, p: ca.SX, later: ca.SX) -> Numbers:
        """With the target moved to suit the parameters. `later` has a row of them for each lead."""
        if not self.moving.moves:
            return numbers
        return numbers._replace(target=numbers.target + self.moving.shift(p, later, numbers.heeds))

    def anchored(self, numbers: Numbers, anchor: ca.SX) -> Numbers:
        """If the policy has a leash, with its target slid to the steady state nearest to `anchor`."""
        scaling, n = self.scaling, self.scaling.model.state_dim
        sliding = (np.eye(n) - self.steady.unrest) * scaling.state_scale[:, None] / scaling.state_scale
        slide = (numbers.leash[0] > 0) * (constant(sliding, anchor) @ (anchor - numbers.target[:n]))
        return numbers._replace(target=numbers.target + ca.vertcat(slide, np.zeros(scaling.model.input_dim)))

    def aimed(self, numbers: Numbers, x: ca.SX) -> Numbers:
        """With the target so near that the way to it keeps the bounds."""
        model, target = self.scaling.model, numbers.target
        if self.steady.outer.any():
            offset = model.offset(x, target[: model.state_dim]) * self.steady.outer.astype(float)
            share = 1 / ca.fmax(ca.norm_inf(numbers.demand @ offset), 1)
            target = target + ca.vertcat((1 - share) * offset, np.zeros(model.input_dim))
        return numbers._replace(target=target)

    def scores(self, numbers: Numbers, x: ca.SX, integral: ca.SX, p: ca.SX, wish: ca.SX) -> Scores:
        model, unit = self.scaling.model, self.scaling.input_scale
        at_rest = numbers.target[model.state_dim :]
        middle = model.successor(ca.vertcat(x, at_rest, p))
        actions = [wish, *self.options(at_rest + numbers.gain @ self.error(numbers, middle, integral))]
        changes = [(action - at_rest) * (1 / unit) for action in actions]
        work = len(actions) * model.successor.n_instructions()
        if is_exact := len(actions) <= 4 or work <= _MOST_INSTRUCTIONS_TO_TRY_ALL:
            successors = [model.successor(ca.vertcat(x, action, p)) for action in actions]
        else:
            successors = [middle + constant(self._effects, x) @ change for change in changes]
        costs = [
            ca.sumsqr(self.error(numbers, successor, integral)) + numbers.input_weight * ca.sumsqr(change)
            for successor, change in zip(successors, changes, strict=True)
        ]
        return Scores(actions, costs, successors, is_exact)

    def options(self, ideal: ca.SX) -> list[Any]:
        """All the actions if they are few. Else some far apart, and on a grid the one nearest to `ideal`."""
        actions = self.actions
        if len(actions.distinct) <= FEW_ACTIONS or not actions.is_grid:
            return list(actions.points[sorted(actions.far_apart(_MOST_OPTIONS))])
        nearest = ca.vertcat(*map(nearest_level, ca.vertsplit(ideal), actions.levels))
        return [nearest, *actions.points[actions.far_apart(FEW_ACTIONS)]]

    def error(self, numbers: Numbers, state: ca.SX, integral: ca.SX) -> ca.SX:
        model = self.scaling.model
        target = numbers.target[: model.state_dim]
        offset = model.offset(state, target)
        if self.holds_a_point_ahead:
            offset += self._to_point_ahead(state, numbers.ahead) - self._to_point_ahead(target, numbers.ahead)
        return numbers.root @ (offset + constant(self._effects, state) @ integral)

    @cached_property
    def holds_a_point_ahead(self) -> bool:
        """Wheels cannot move a vehicle sideways, but turning moves a point in front of it that way."""
        return self.scaling.is_nonholonomic and not self.scaling.disturbance.is_zero

    @cached_property
    def _to_point_ahead(self) -> ca.Function:
        scaling, model, n = self.scaling, self.scaling.model, self.scaling.model.state_dim
        z, ahead = model.symbol(), ca.SX.sym("ahead", 2)
        travel = constant(scaling.sliding, z) @ ((model.successor(z) - z[:n]) / scaling.state_scale)
        drives = np.linalg.norm(scaling.sliding @ (scaling.jacobians - np.eye(n, model.size)), axis=0)
        heading = ca.jacobian(travel, z[int(drives.argmax())]) * scaling.scale[drives.argmax()] / drives.max()
        shift = scaling.state_scale * (ahead[0] * heading + ahead[1] * travel)
        return ca.Function("ahead", [z[:n], ahead], [ca.substitute(shift, z[n:], ca.SX(scaling.stage[n:]))])

    def integrated(self, numbers: Numbers, state: ca.SX, integral: ca.SX) -> ca.SX:
        """The errors so far, as an input of one switch at most. Making up for them zeroes a mean speed."""
        return clipped(numbers.integrator @ self.error(numbers, state, integral), self.spacing)
