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
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.finite.menu import Menu
from pcbf_gym.safety.finite.moving import LEADS, MovingTarget
from pcbf_gym.safety.finite.selection import nearest_level
from pcbf_gym.safety.finite.steady import SteadyStates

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
    most_debt: Any  # how much of past errors is made up for, which stops a slow drift
    heeds: Any  # one for each lead whose bounds the target keeps within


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
    def menu(self) -> Menu:
        return Menu(self.scaling)

    @cached_property
    def spacing(self) -> Array:
        """The widest gap between the values of each input, in scaled units."""
        return (
            np.array([np.diff(each).max(initial=0.0) for each in self.menu.levels]) / self.scaling.input_scale
        )

    @cached_property
    def _effects(self) -> Array:
        """Of one unit of each input on the state, in the plant's units."""
        return np.nan_to_num(self.scaling.B) * self.scaling.state_scale[:, None]

    @cached_property
    def _shapes(self) -> Numbers:
        n, m = self.scaling.model.state_dim, self.scaling.model.input_dim
        return Numbers((n + m, 1), (n, n), (1, 1), (m, n), (m, n), (n, 1), (len(LEADS), 1))

    @property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self._shapes)

    def unpacked(self, flat: ca.SX) -> Numbers:
        parts = ca.vertsplit(flat, np.cumsum([0, *(np.prod(shape) for shape in self._shapes)]).tolist())
        return Numbers(*map(ca.reshape, parts, self._shapes))

    def aimed(self, numbers: Numbers, x: ca.SX, p: ca.SX, later: ca.SX) -> Numbers:
        """With the target moved to suit the parameters, and so near that the way to it keeps the bounds.

        `later` has a row of parameters for each lead.
        """
        model, target = self.scaling.model, numbers.target
        if self.moving.moves:
            target = target + self.moving.shift(p, later, numbers.heeds)
        if self.steady.outer.any():
            offset = model.offset(x, target[: model.state_dim]) * self.steady.outer.astype(float)
            share = 1 / ca.fmax(ca.norm_inf(numbers.demand @ offset), 1)
            target = target + ca.vertcat((1 - share) * offset, np.zeros(model.input_dim))
        return numbers._replace(target=target)

    def scores(self, numbers: Numbers, x: ca.SX, debt: ca.SX, p: ca.SX, wish: ca.SX) -> Scores:
        model, unit = self.scaling.model, self.scaling.input_scale
        at_rest = numbers.target[model.state_dim :]
        middle = model.successor(ca.vertcat(x, at_rest, p))
        actions = [wish, *self.options(at_rest + numbers.gain @ self.error(numbers, middle, debt))]
        changes = [(action - at_rest) * (1 / unit) for action in actions]
        work = len(actions) * model.successor.n_instructions()
        if is_exact := len(actions) <= 4 or work <= _MOST_INSTRUCTIONS_TO_TRY_ALL:
            successors = [model.successor(ca.vertcat(x, action, p)) for action in actions]
        else:
            successors = [middle + constant(self._effects, x) @ change for change in changes]
        costs = [
            ca.sumsqr(self.error(numbers, successor, debt)) + numbers.input_weight * ca.sumsqr(change)
            for successor, change in zip(successors, changes, strict=True)
        ]
        return Scores(actions, costs, successors, is_exact)

    def options(self, ideal: ca.SX) -> list[Any]:
        """All the actions if they are few. Else some far apart, and on a grid the one nearest to `ideal`."""
        menu = self.menu
        if len(menu.distinct) <= FEW_ACTIONS or not menu.is_grid:
            return list(menu.points[sorted(menu.spread(_MOST_OPTIONS))])
        nearest = ca.vertcat(*map(nearest_level, ca.vertsplit(ideal), menu.levels))
        return [nearest, *menu.points[menu.spread(FEW_ACTIONS)]]

    def error(self, numbers: Numbers, state: ca.SX, debt: ca.SX) -> ca.SX:
        model = self.scaling.model
        return numbers.root @ model.offset(state, numbers.target[: model.state_dim]) + debt
