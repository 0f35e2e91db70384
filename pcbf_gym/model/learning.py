"""From recorded steps to dynamics, and to the bound on their error."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.error_bound import ErrorBound, without_noise
from pcbf_gym.model.error_cost import ErrorCost
from pcbf_gym.model.regression import Fit, sparse_fit
from pcbf_gym.model.sets import Polytope
from pcbf_gym.model.terms import Factors
from pcbf_gym.model.transitions import Transitions

_NEGLIGIBLE_SHARE = 0.005  # of the room: no term is worth a slower filter to win back less
_MOST_SLOPES = 200  # steps, for the typical slopes


@dataclass(frozen=True)
class Learner:
    """`periods` is as `Transitions.periods` gives it. Recorded steps must be unwrapped with them."""

    state_set: Polytope
    input_set: Polytope
    periods: Array
    state_error: Array

    def dynamics(self, data: Transitions, base: ca.Function, may_curve: bool = True) -> ca.Function:
        """A prior or `standing_still`, plus the terms that held-out steps bear out."""
        factors, targets = self.factors(data), finite_errors(data, base)
        straight = Fit.of(factors, factors.linear_terms(), data, targets).added_to(base)
        if not may_curve:
            return straight
        cost = self.cost(straight, data)

        def share(errors: Array) -> float:
            return ErrorBound.around(errors, data.resolution, cost).share(cost)

        return sparse_fit(factors, data, targets, cost.metric, share, _NEGLIGIBLE_SHARE).added_to(base)

    def factors(self, data: Transitions) -> Factors:
        """An angle that its bounds keep from wrapping is a state like any other."""
        low, high = self.state_set.bounding_box
        return Factors.of(data.points, self.periods * (high - low >= self.periods))

    def cost(self, dynamics: ca.Function, data: Transitions) -> ErrorCost:
        slopes = data[:: len(data) // _MOST_SLOPES + 1].slopes(dynamics)
        typical = np.median(np.nan_to_num(slopes), axis=0)
        return ErrorCost.of(typical, self.state_set, self.input_set, data.states)

    def model_errors(self, dynamics: ca.Function, data: Transitions) -> Array:
        """Each step's error, less what `state_error` accounts for."""
        errors = finite_errors(data, dynamics)
        if not self.state_error.any():
            return errors
        return without_noise(errors, data.slopes(dynamics)[:, :, : self.state_set.dim], self.state_error)

    def bound(self, dynamics: ca.Function, data: Transitions, cost: ErrorCost) -> ErrorBound:
        errors = self.model_errors(dynamics, data)
        if self.state_error.any():
            # Noise hides a smaller error in any one step, but averages out of a fit.
            trend = sparse_fit(self.factors(data), data, data.errors(dynamics), cost.metric)
            errors = np.vstack([errors, trend(data.points)])
        return ErrorBound.around(errors, data.resolution, cost).widened(cost)


def standing_still(state_dim: int, input_dim: int) -> ca.Function:
    x, u = ca.SX.sym("x", state_dim), ca.SX.sym("u", input_dim)
    return ca.Function("f", [x, u], [x])


def finite_errors(data: Transitions, dynamics: ca.Function) -> Array:
    errors = data.errors(dynamics)
    if len(bad := np.flatnonzero(~np.isfinite(errors).all(axis=1))):
        raise ValueError(
            f"The model gives NaN or infinity at the state {data.states[bad[0]]} with the action "
            f"{data.actions[bad[0]]}, which did occur. Make it finite there, for example with np.maximum "
            "under a root, and check the order and units of the states."
        )
    return errors
