"""Policies that end a plan: linear-quadratic feedback that picks among the allowed actions.

A policy scores each action by the cost of the action and of the state it leads to, and takes the lowest.
All policies of a plant share one formula and differ in its numbers, so one compiled loop runs any of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from pcbf_gym.model.algebra import constant
from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.finite.menu import Menu
from pcbf_gym.safety.finite.selection import nearest_level
from pcbf_gym.safety.finite.steady import SteadyStates
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.tolerances import NO_ROOM

LEADS = 3  # a target follows the bounds of the next stage, or those of two later ones
_MOST_INSTRUCTIONS_TO_TRY_ALL = 2_000  # beyond it, the slope at rest predicts what each action does
_DISCOUNT = 1 - 1e-4  # lets the Riccati equation pass over a mode that feedback cannot move at rest
_INPUT_WEIGHTS = (0.01, 1.0, 30.0, 1000.0)  # against what an input's first effects cost
_POSITION_WEIGHTS = (1.0, 0.05, 20.0)  # on the directions in which steady states slide
_SHARES_OF_THE_WAY = (1.0, 0.9, 0.7, 0.4)  # from the middle to the last steady state
_MOST_ENDS = 4
FEW_ACTIONS = 9  # are held, by policies and in a search
_MOST_OPTIONS = 27  # that a policy compares at each stage


class Numbers(NamedTuple):
    """What tells one policy from another. Arrays, or symbols for them."""

    target: Any  # `(x, u)` in the plant's units
    root: Any  # of the cost matrix, for states in the plant's units
    input_weight: Any  # for inputs in the frame's units
    gain: Any  # from the weighted error that the target's input would leave, to the best change of it
    most_debt: Any  # how much of past errors is made up for, which stops a slow drift
    follows: Any  # one for the lead whose bounds the target follows


class Scores(NamedTuple):
    """Some actions, what each costs, and the state that it is expected to lead to."""

    actions: list[Any]
    costs: list[ca.SX]
    successors: list[ca.SX]


@dataclass(frozen=True, eq=False)
class Policy:
    """Of a `family`, the first that keeps the plant safe is kept whatever the samples say."""

    purpose: str
    numbers: Array
    family: int | None = None


@dataclass(frozen=True, eq=False)
class Feedback:
    """Makes a plant's policies, and knows their formula."""

    frame: Frame

    @cached_property
    def steady(self) -> SteadyStates:
        return SteadyStates(self.frame)

    @cached_property
    def menu(self) -> Menu:
        return Menu(self.frame)

    @cached_property
    def spacing(self) -> Array:
        """The widest gap between the values of each input, in the frame's units."""
        return (
            np.array([np.diff(each).max(initial=0.0) for each in self.menu.levels]) / self.frame.input_scale
        )

    @cached_property
    def _effects(self) -> Array:
        """Of one unit of each input on the state, in the plant's units."""
        return np.nan_to_num(self.frame.B) * self.frame.state_scale[:, None]

    def policies(self) -> Iterator[Policy]:
        """Those worth simulating."""
        steady, n = self.steady, self.frame.model.state_dim
        here, sliding = np.zeros(self.frame.model.size), np.eye(n) - steady.unrest
        has_both = steady.unrest.trace() > 0.5 and sliding.trace() > 0.5
        for position, weight in itertools.product(
            _POSITION_WEIGHTS[: None if has_both else 1], _INPUT_WEIGHTS
        ):
            yield Policy(
                "steers to the middle", self._numbers(here, steady.unrest + position * sliding, weight)
            )
        for weight, repays in itertools.product(_INPUT_WEIGHTS[:2] if has_both else (), (True, False)):
            yield Policy("stops where it is", self._numbers(here, steady.unrest, weight, repays))
        for action in self.menu.points[self.menu.spread(FEW_ACTIONS)]:
            held = np.append(np.zeros(n), (action - self.frame.rest.point[n:]) / self.frame.input_scale)
            yield Policy("holds one action", self._numbers(held, np.zeros((n, n)), 1.0))
        yield from self._for_other_parameters(steady.unrest + _POSITION_WEIGHTS[-1] * sliding)

    def _for_other_parameters(self, weights: Array) -> Iterator[Policy]:
        """Samples have the typical parameters, so they cannot tell what a forecast will call for."""
        steady, firm = self.steady, _INPUT_WEIGHTS[0]
        if steady.has_moving_bounds:
            for lead in range(LEADS):
                numbers = self._numbers(np.zeros(self.frame.model.size), weights, firm, lead=lead)
                yield Policy("steers to the middle", numbers, lead)
        ends = steady.ends()[:_MOST_ENDS]
        for (index, end), share in itertools.product(enumerate(ends), _SHARES_OF_THE_WAY):
            if steady.moves_with_parameters:
                numbers = self._numbers(share * end, weights, firm)
                yield Policy("steers to one end of the range", numbers, LEADS + index)
            elif share == _SHARES_OF_THE_WAY[-2]:
                yield Policy("steers to one end of the range", self._numbers(share * end, weights, firm))

    def _numbers(
        self, step: Array, weights: Array, input_weight: float, repays: bool = False, lead: int = 0
    ) -> Array:
        """Scores are scaled so that a step to the next action costs about one."""
        frame = self.frame
        input_weight *= self._first_effects(weights)
        values, vectors = np.linalg.eigh(self._cost_matrix(weights, input_weight))
        root = np.sqrt(values.clip(0.0))[:, None] * vectors.T / frame.state_scale
        effects, own = root @ self._effects, input_weight * np.eye(frame.model.input_dim)
        whole = own + effects.T @ effects
        unit = max(float((np.diag(whole) * self.spacing**2).max()), NO_ROOM**2)
        numbers = Numbers(
            target=frame.rest.point + step * frame.scale,
            root=root / unit**0.5,
            input_weight=input_weight / unit,
            gain=-np.linalg.solve(whole, effects.T) * unit**0.5 * frame.input_scale[:, None],
            most_debt=repays * np.abs(effects) @ self.spacing / unit**0.5,
            follows=np.eye(LEADS)[lead],
        )
        return np.concatenate([np.ravel(part, order="F") for part in numbers])

    def _first_effects(self, weights: Array) -> float:
        """The largest cost that one unit of input causes at one of the next few stages, or else one."""
        frame, effects, costs = self.frame, np.nan_to_num(self.frame.B), []
        for _ in range(frame.model.state_dim):
            costs.append(np.diag(effects.T @ weights @ effects).max())
            effects = np.nan_to_num(frame.A) @ effects
        return float(max(costs)) if max(costs) > NO_ROOM**2 else 1.0

    def _cost_matrix(self, weights: Array, input_weight: float) -> Array:
        frame, settled = self.frame, self.frame.rest.settled
        block, cost = np.ix_(settled, settled), weights * np.outer(settled, settled)
        if not cost.any():
            return cost
        try:
            own = input_weight * np.eye(frame.model.input_dim)
            running = (cost + cost.T)[block] / 2
            cost[block] = solve_discrete_are(_DISCOUNT * frame.A[block], frame.B[settled], running, own)
        except (ValueError, np.linalg.LinAlgError):
            pass  # the running cost alone still makes a policy, and simulation judges it
        return cost

    @cached_property
    def _shapes(self) -> Numbers:
        n, m = self.frame.model.state_dim, self.frame.model.input_dim
        return Numbers((n + m, 1), (n, n), (1, 1), (m, n), (n, 1), (LEADS, 1))

    @property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self._shapes)

    def unpacked(self, flat: ca.SX) -> Numbers:
        parts = ca.vertsplit(flat, np.cumsum([0, *(np.prod(shape) for shape in self._shapes)]).tolist())
        return Numbers(*map(ca.reshape, parts, self._shapes))

    def moved(self, numbers: Numbers, p: ca.SX, later: ca.SX) -> Numbers:
        """With the target that suits the parameters. `later` has a row of them for each lead."""
        if not self.steady.moves_with_parameters:
            return numbers
        return numbers._replace(target=numbers.target + self.steady.shift(p, later.T @ numbers.follows))

    def scores(self, numbers: Numbers, x: ca.SX, debt: ca.SX, p: ca.SX, wish: ca.SX) -> Scores:
        model, unit = self.frame.model, self.frame.input_scale
        at_rest = numbers.target[model.state_dim :]
        middle = model.successor(ca.vertcat(x, at_rest, p))
        actions = [wish, *self.options(at_rest + numbers.gain @ self.error(numbers, middle, debt))]
        changes = [(action - at_rest) * (1 / unit) for action in actions]
        if (
            len(actions) <= 4
            or len(actions) * model.successor.n_instructions() <= _MOST_INSTRUCTIONS_TO_TRY_ALL
        ):
            successors = [model.successor(ca.vertcat(x, action, p)) for action in actions]
        else:
            successors = [middle + constant(self._effects, x) @ change for change in changes]
        costs = [
            ca.sumsqr(self.error(numbers, successor, debt)) + numbers.input_weight * ca.sumsqr(change)
            for successor, change in zip(successors, changes, strict=True)
        ]
        return Scores(actions, costs, successors)

    def options(self, ideal: ca.SX) -> list[Any]:
        """All the actions if they are few. Else some far apart, and on a grid the one nearest to `ideal`."""
        menu = self.menu
        if len(menu.distinct) <= FEW_ACTIONS or not menu.is_grid:
            return list(menu.points[sorted(menu.spread(_MOST_OPTIONS))])
        nearest = ca.vertcat(*map(nearest_level, ca.vertsplit(ideal), menu.levels))
        return [nearest, *menu.points[menu.spread(FEW_ACTIONS)]]

    def error(self, numbers: Numbers, state: ca.SX, debt: ca.SX) -> ca.SX:
        model = self.frame.model
        return numbers.root @ model.offset(state, numbers.target[: model.state_dim]) + debt
