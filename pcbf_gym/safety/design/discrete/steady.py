"""The steady states that policies aim at: those of the plant with every mixture of its actions allowed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import null_space, orth, qr

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import Rest, states_that_matter
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.design.operating_point import first_scaling
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import NO_ROOM

DEPENDENT = 1e-6  # directions and equations that differ by less only repeat each other
_WEAK = 0.2  # of the strongest effect on a state: a fitted model has some of every other


def any_scaling(model: Model, options: Options) -> Scaling:
    """At a steady state, else at the middle of the bounds. Simulation decides whether the plant is viable."""
    try:
        return first_scaling(model, options)
    except ValueError:
        bounds = Bounds.of(model)
        return Scaling.at(model, bounds, Rest(model.inner_point, states_that_matter(model, bounds)))


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """To first order about the scaling's own, and in its units."""

    scaling: Scaling

    @cached_property
    def drift(self) -> Array:
        """The slope of `f(x, u) - x`, for the states that must settle."""
        scaling = self.scaling
        jacobians = np.nan_to_num(np.hstack([scaling.A, scaling.B]))
        return (jacobians - np.eye(*jacobians.shape))[scaling.rest.settled]

    @cached_property
    def slides(self) -> Array:
        """Orthonormal columns: the steps in `(x, u)` that lead to other steady states."""
        lengths = np.maximum(np.linalg.norm(self.drift, axis=1, keepdims=True), NO_ROOM)
        return null_space(self.drift / lengths, DEPENDENT)

    @cached_property
    def axes(self) -> Array:
        """Rows that span those of the slides that move the state. Each moves one state that no other does."""
        on_states = self.slides[: self.scaling.model.state_dim]
        if not on_states.size:
            return self.slides.T
        _, triangle, order = qr(on_states.T, pivoting=True)
        own = order[: np.count_nonzero(np.abs(np.diag(triangle)) > DEPENDENT)]
        axes = (self.slides @ np.linalg.pinv(on_states[own])).T
        return np.where(np.abs(axes) > DEPENDENT, axes, 0.0)

    @cached_property
    def unrest(self) -> Array:
        """Projects a state's offset on the part that no steady state explains, such as its speeds."""
        n = self.scaling.model.state_dim
        along = orth(self.slides[:n], DEPENDENT)
        return np.eye(n) - along @ along.T

    @cached_property
    def pending(self) -> Mask:
        """The states that only pass an action on, as under a delay."""
        model, n = self.scaling.model, self.scaling.model.state_dim
        found = np.zeros(n, bool)
        for _ in range(n):
            found[:] = ~(model.successor_pattern[:, :n] & ~found).any(axis=1)
        return found & ~model.row_pattern[:, :n][: model.soft_count].any(axis=0)

    @cached_property
    def inner_room(self) -> Array:
        """The room of each bounded state that all steady states share, such as a tilt. Else zero."""
        scaling, n = self.scaling, self.scaling.model.state_dim
        room = (
            np.minimum(scaling.bounds.high - scaling.rest.point, scaling.rest.point - scaling.bounds.low)
            / scaling.scale
        )
        return np.where(np.isfinite(room[:n]) & (np.diag(self.unrest) > 0.5), room[:n], 0.0)

    @cached_property
    def outer(self) -> Mask:
        """The states that hardly move those. They are steered through those, so must not ask too much."""
        is_inner, slope = self.inner_room > 0, np.abs(np.nan_to_num(self.scaling.A))
        np.fill_diagonal(slope, 0.0)
        for _ in slope:
            rows = slope[is_inner]
            is_inner = is_inner | (rows > np.maximum(_WEAK * rows.max(axis=1, keepdims=True), DEPENDENT)).any(
                axis=0
            )
        return np.asarray(~is_inner & self.scaling.rest.settled & is_inner.any())

    def ends(self) -> list[Array]:
        """The steps to the last steady states within the box, up and down each axis."""
        scaling = self.scaling
        above, below = (
            (side - scaling.rest.point) / scaling.scale for side in (scaling.bounds.high, scaling.bounds.low)
        )
        steps = []
        for direction in (sign * axis for axis in self.axes for sign in (1, -1)):
            moves = direction != 0
            length = (np.where(direction > 0, above, below)[moves] / direction[moves]).min()
            steps += [length * direction] if NO_ROOM < length < np.inf else []
        return steps

    @cached_property
    def flat_rows(self) -> Mask:
        """The state rows that are affine in the state, whatever the parameters do to them."""
        model = self.scaling.model
        z = model.symbol()
        rows, x = ca.vertsplit(model.rows(z))[: model.soft_count], z[: model.state_dim]
        return np.array([ca.is_linear(row, x) for row in rows], bool)
