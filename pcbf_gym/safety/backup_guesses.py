"""Plans to start from for a plant with a backup: the backup at once, or after holding a corner input."""

from __future__ import annotations

import itertools

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.sweep import Sweep, repeated
from pcbf_gym.safety.certificate import Certificate
from pcbf_gym.safety.problem import Problem

_MOST_CORNERS = 8
_SHARES_HELD = (0.25, 0.5, 1.0)  # of the stages that a plan chooses
_TAIL_WEIGHT = 100.0  # a guess that ends well is worth far more than one that begins well


class BackupGuesses:
    firm_gain = None  # the backup's own feedback is the only one known to suit the plant

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self._problem, self._forecast = problem, certificate.forecast
        model, n, length = problem.model, problem.model.state_dim, problem.horizon + 1
        sides = zip(*model.input_bounds_float32, strict=True)
        corners = list(itertools.islice(itertools.product(*sides), _MOST_CORNERS))
        holds = [(corners[0], 0.0), *itertools.product(corners, _SHARES_HELD)]
        self._held = np.array([corner for corner, _ in holds], float)
        self._holds = (np.arange(length)[:, None] < [share * problem.free_steps for _, share in holds]) * 1.0
        self._states, self._costs = np.zeros((length + 1, len(holds), n)), np.zeros((length + 1, len(holds)))
        self._plans = np.zeros((length, len(holds), model.size))
        weights = np.where(np.arange(length) < problem.free_steps, 1.0, _TAIL_WEIGHT)
        reads = {"x": self._states[:-1], "cost": self._costs[:-1], "holds": self._holds}
        reads |= {"held": repeated(self._held, length), "p": repeated(self._forecast, len(holds), 1)}
        reads |= {"weight": repeated(weights, len(holds), 1)}
        writes = {"x": self._states[1:], "cost": self._costs[1:], "z": self._plans}
        self._roll_out = Sweep(self._stage, reads, writes, np.full(length, len(holds))).run

    def resting(self, state: Array) -> Array:
        """The candidate that violates least. On a tie it is the backup at once."""
        return self._candidate(state, rank=0)

    stopping = resting

    def braking(self, state: Array, action: Array | None = None) -> Array:
        """Another one to try."""
        return self._candidate(state, rank=1)

    def _candidate(self, state: Array, rank: int) -> Array:
        self._states[0] = state
        self._roll_out()
        return np.hstack([self._plans[:, np.argsort(self._costs[-1], kind="stable")[rank]], self._forecast])

    def _stage(
        self, x: ca.SX, cost: ca.SX, holds: ca.SX, held: ca.SX, p: ca.SX, weight: ca.SX
    ) -> dict[str, ca.SX]:
        model = self._problem.model
        z = ca.if_else(holds, ca.vertcat(x, held, p), model.backed_up(x, p))
        excess = ca.mmax(model.rows(z)[: model.soft_count] / self._problem.soft_widths)
        return {"x": model.successor(z), "z": z[: model.size], "cost": cost + weight * ca.fmax(excess, 0)}
