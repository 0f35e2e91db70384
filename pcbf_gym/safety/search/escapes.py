"""A coarse search for a way out, for problems whose slopes can lead nowhere, as at an obstacle's centre."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.safety.design.problem import Problem

Policy = Callable[[ca.SX, ca.SX], ca.SX]  # from `(x, p)` to a whole stage

_MOST_HELD_INPUTS = 16
_END_WEIGHT = 100.0  # a guess that ends well is worth far more than one that begins well


class Escapes:
    """Plans that hold an extreme input for one of these `shares` of the horizon, and then follow `policy`.

    The first of them follows it at once.
    """

    def __init__(self, problem: Problem, forecast: Array, policy: Policy, shares: tuple[float, ...]) -> None:
        self._problem, self._forecast, self._policy = problem, forecast, policy
        n, length, extremes = problem.model.state_dim, problem.horizon + 1, _extreme_inputs(problem)
        holds = [(0.0, extremes[0]), *itertools.product(shares, extremes)]
        self._held = np.array([held for _, held in holds])
        self._holds = np.greater(
            [share * problem.free_steps for share, _ in holds], np.arange(length)[:, None]
        ).astype(float)
        self._states, self._costs = np.zeros((length + 1, len(holds), n)), np.zeros((length + 1, len(holds)))
        self._plans = np.zeros((length, len(holds), problem.model.size))
        weights = np.where(np.arange(length) < problem.free_steps, 1.0, _END_WEIGHT)
        reads = {"x": self._states[:-1], "cost": self._costs[:-1], "holds": self._holds}
        reads |= {"held": repeated(self._held, length), "p": repeated(forecast, len(holds), 1)}
        margins = problem.stage_part(problem.margins.aimed)[:, : problem.model.soft_count]
        reads |= {"weight": repeated(weights, len(holds), 1)}
        reads |= {"margins": repeated(np.vstack([margins, margins[-1]]), len(holds), 1)}
        writes = {"x": self._states[1:], "cost": self._costs[1:], "z": self._plans}
        self._roll_out_all = Sweep(self._stage, reads, writes, np.full(length, len(holds))).run
        self._roll_out_first = Sweep(self._stage, reads, writes, np.ones(length)).run

    def best(self, state: Array, rank: int = 0) -> Array:
        """The plan that violates least, or the next best. On a tie it is the one that holds least."""
        self._states[0], self._holds[0, 0] = state, 0.0
        self._roll_out_all()
        return self._plan(np.argsort(self._costs[-1], kind="stable")[rank])

    def clear_after(self, state: Array, action: Array) -> Array | None:
        """`action` and then the policy, if that seems to keep every margin."""
        self._states[0, 0], self._holds[0, 0], self._held[0] = state, 1.0, action
        self._roll_out_first()
        return self._plan(0) if self._costs[-1, 0] == 0.0 else None

    def _plan(self, index: int) -> Array:
        return np.concatenate([self._plans[:, index], self._forecast], axis=1)

    def _stage(
        self, x: ca.SX, cost: ca.SX, holds: ca.SX, held: ca.SX, p: ca.SX, weight: ca.SX, margins: ca.SX
    ) -> dict[str, ca.SX]:
        model = self._problem.model
        z = ca.if_else(holds, ca.vertcat(x, held, p), self._policy(x, p))
        excess = ca.mmax(model.rows(z)[: model.soft_count] / self._problem.soft_widths + margins)
        return {"x": model.successor(z), "z": z[: model.size], "cost": cost + weight * ca.fmax(excess, 0)}


def _extreme_inputs(problem: Problem) -> Array:
    """Each input alone at either bound, and then corners of their box."""
    low, high = (bound.astype(float) for bound in problem.model.input_bounds_float32)
    middle, is_alone = (low + high) / 2, np.eye(len(low), dtype=bool)
    alone = np.stack([np.where(is_alone, high, middle), np.where(is_alone, low, middle)], axis=1)
    corners = itertools.product(*zip(high, low, strict=True)) if len(low) > 1 else ()
    return np.array(list(itertools.islice(itertools.chain(*alone, corners), _MOST_HELD_INPUTS)))
