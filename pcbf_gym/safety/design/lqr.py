"""Linear-quadratic feedback, at a steady state and along a plan. All of it is in scaled units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.algebra import Matrix, constant, solve_definite, split_rows, symmetric, transpose
from pcbf_gym.riccati import lqr

# A final weight this heavy makes the feedback land a perturbed plan on the planned final state.
_LANDING_WEIGHT = 1e9
# Lets the Riccati equation pass over a mode that neither moves nor can be moved, such as a constant.
_DISCOUNT = 1 - 1e-6


@dataclass(frozen=True)
class Regulator:
    """`u = gain x`, for a unit weight on each `settled` state. The others may move as they like."""

    gain: Array
    cost: Array
    settled: Mask
    input_weight: float
    stabilises: bool
    landed: Array | None = None  # projects onto the errors that feedback removes; all, if None

    def leaving(self, directions: Array) -> Regulator:
        """One that lets an error stay along the `directions` that this matrix projects onto."""
        landed = np.eye(len(self.cost)) - directions
        return replace(self, cost=landed @ self.cost @ landed, landed=landed)

    def favouring(self, directions: Array) -> Regulator:
        """One that weighs states as lightly as inputs, but for the `directions` that this projects onto."""
        others = np.eye(len(self.cost)) - directions
        return replace(self, landed=directions + np.sqrt(self.input_weight) * others)

    @property
    def landing_cost(self) -> Array:
        return _LANDING_WEIGHT * self._state_cost

    @cached_property
    def _state_cost(self) -> Array:
        weights = np.diag(self.settled.astype(float))
        return weights if self.landed is None else self.landed @ weights @ self.landed

    @cached_property
    def _input_cost(self) -> Array:
        return self.input_weight * np.eye(len(self.gain))

    def step_back(self, cost: Matrix, jacobians: Matrix) -> dict[str, Matrix]:
        """Riccati's step for `jacobians = [A B]`: this stage's gain, and the cost matrix one stage earlier.

        `counter` is the input that answers a known error in the next state.
        """
        A, B = map(transpose, split_rows(transpose(jacobians), len(self.cost)))
        weighted = transpose(B) @ cost
        counter = -solve_definite(constant(self._input_cost, cost) + weighted @ B, weighted)
        gain = counter @ A
        loop = A + B @ gain
        # This form stays positive definite under the landing weight, where the usual difference cancels.
        running = constant(self._state_cost, cost) + self.input_weight * transpose(gain) @ gain
        return {
            "gain": gain,
            "counter": counter,
            "earlier": symmetric(running + transpose(loop) @ (cost @ loop)),
        }

    def gains_towards(self, jacobians: Array, horizon: int, cost: Array) -> Array:
        """One gain a stage. With the landing cost, they remove any error by the end of the horizon."""
        gains = []
        for _ in range(horizon):
            step = self.step_back(cost, jacobians)
            cost = step["earlier"]
            gains.append(step["gain"])
        return np.array(gains[::-1])


def regulator(A: Array, B: Array, settled: Mask, input_weight: float = 1.0) -> Regulator:
    """The infinite-horizon regulator. Where there is none, no feedback, and `stabilises` is false."""
    block = np.ix_(settled, settled)
    gain, cost = np.zeros(B.T.shape), np.diag(settled.astype(float))
    A, B = _DISCOUNT * A[block], B[settled]
    found = lqr(A, B, np.eye(len(A)), input_weight * np.eye(B.shape[1]))
    if found is None or not np.isfinite(found.gain).all() or spectral_radius(A + B @ found.gain) >= 1:
        return Regulator(gain, cost, settled, input_weight, False)
    gain[:, settled], cost[block] = found
    return Regulator(gain, cost, settled, input_weight, True)


def first_gain(A: Array, B: Array, horizon: int) -> Array:
    """Of the regulator with unit weights over a finite horizon, which every plant has."""
    weights = Regulator(np.zeros(B.T.shape), np.eye(len(A)), np.ones(len(A), bool), 1.0, False)
    return weights.gains_towards(np.hstack([A, B]), horizon, weights.cost)[0]


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def responses(A: Array, B: Array, gains: Array) -> Array:
    """What a unit error in the state does to `(x, u)` at each later stage, one matrix a stage."""
    error, stages = np.eye(len(A)), []
    for gain in gains:
        stages.append(np.vstack([error, gain @ error]))
        error = (A + B @ gain) @ error
    return np.array(stages)
