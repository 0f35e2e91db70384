"""The steady states that policies aim at: those of the plant with every mixture of its actions allowed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import null_space, orth

from pcbf_gym.model.algebra import constant
from pcbf_gym.model.arrays import Array
from pcbf_gym.model.description import Mask, Model
from pcbf_gym.model.equilibrium import Rest, states_that_matter
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.anchor import first_frame
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import NO_ROOM

_DEPENDENT = 1e-6  # directions and equations that differ by less only repeat each other
_WEAK = 0.2  # of the strongest effect on a state: a fitted model has some of every other


def any_frame(model: Model, options: Options) -> Frame:
    """At a steady state, else at the middle of the bounds. Simulation decides whether the plant is viable."""
    try:
        return first_frame(model, options)
    except ValueError:
        bounds = Bounds.of(model)
        return Frame.at(model, bounds, Rest(model.inner_point, states_that_matter(model, bounds)))


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """To first order about the frame's own, and in its units."""

    frame: Frame

    @cached_property
    def _drift(self) -> Array:
        frame = self.frame
        slopes = np.nan_to_num(np.hstack([frame.A, frame.B]))
        return (slopes - np.eye(*slopes.shape))[frame.rest.settled]

    @cached_property
    def slides(self) -> Array:
        """Orthonormal columns: the steps in `(x, u)` that lead to other steady states."""
        lengths = np.maximum(np.linalg.norm(self._drift, axis=1, keepdims=True), NO_ROOM)
        return null_space(self._drift / lengths, _DEPENDENT)

    @cached_property
    def unrest(self) -> Array:
        """Projects a state's offset on the part that no steady state explains, such as its speeds."""
        n = self.frame.model.state_dim
        along = orth(self.slides[:n], _DEPENDENT)
        return np.eye(n) - along @ along.T

    @cached_property
    def inner_room(self) -> Array:
        """For bounded states that every steady state shares, such as a tilt or a speed, their room. Else zero."""
        frame, n = self.frame, self.frame.model.state_dim
        room = np.minimum(frame.bounds.high - frame.rest.point, frame.rest.point - frame.bounds.low) / frame.scale
        return np.where(np.isfinite(room[:n]) & (np.diag(self.unrest) > 0.5), room[:n], 0.0)

    @cached_property
    def outer(self) -> Mask:
        """The states that hardly move those. Feedback steers them through those, and must not ask too much."""
        is_inner, slope = self.inner_room > 0, np.abs(np.nan_to_num(self.frame.A))
        np.fill_diagonal(slope, 0.0)
        for _ in slope:
            rows = slope[is_inner]
            is_inner = is_inner | (rows > np.maximum(_WEAK * rows.max(axis=1, keepdims=True), _DEPENDENT)).any(axis=0)
        return np.asarray(~is_inner & self.frame.rest.settled & is_inner.any())

    def ends(self) -> list[Array]:
        """The steps to the last steady states within the box, up and down each state that slides."""
        frame, n = self.frame, self.frame.model.state_dim
        above, below = (
            (side - frame.rest.point) / frame.scale for side in (frame.bounds.high, frame.bounds.low)
        )
        found: list[Array] = []
        for direction in (sign * row for row in self.slides[:n] @ self.slides.T for sign in (1, -1)):
            moves = np.abs(direction) > _DEPENDENT
            if not moves[:n].any():
                continue
            length = (np.where(direction > 0, above, below)[moves] / direction[moves]).min()
            is_new = not any(np.allclose(length * direction, other) for other in found)
            if NO_ROOM < length < np.inf and is_new:
                found.append(length * direction)
        return found

    @cached_property
    def flat_rows(self) -> Mask:
        """The state rows that are affine in the state, whatever the parameters do to them."""
        model = self.frame.model
        z = model.symbol()
        rows, x = ca.vertsplit(model.rows(z))[: model.soft_count], z[: model.state_dim]
        return np.array([ca.is_linear(row, x) for row in rows], bool)

    @cached_property
    def shift(self) -> ca.Function:
        """How far the steady state moves, in the plant's units, with the parameters `(now, later)`.

        It balances the dynamics of now, and keeps its place between the bounds of later.
        """
        frame, model = self.frame, self.frame.model
        now, later = (ca.SX.sym(name, len(model.parameters)) for name in ("now", "later"))
        settled, flat = (np.flatnonzero(mask).tolist() for mask in (frame.rest.settled, self.flat_rows))

        def change(function: ca.Function, parameters: ca.SX, unit: Array, rows: list[int]) -> ca.SX:
            values = function(ca.vertcat(frame.rest.point, parameters))
            difference = (values - function(frame.stage)) / unit
            return ca.vertcat(
                ca.SX(0, 1), *(difference[i] if ca.depends_on(values[i], parameters) else 0 for i in rows)
            )

        drift = change(model.successor, now, frame.state_scale, settled)
        step = constant(-np.linalg.pinv(self._drift, _DEPENDENT), now) @ drift
        if flat:
            slopes = np.nan_to_num(frame.row_slopes[flat])
            moved = change(model.rows, later, frame.widths, flat) + constant(slopes, now) @ step
            effects = slopes @ self.slides
            effects[np.abs(effects) < _DEPENDENT] = 0.0
            step -= constant(self.slides @ np.linalg.pinv(effects, _DEPENDENT), now) @ moved
        return ca.Function("shift", [now, later], [ca.densify(step * frame.scale)])

    @cached_property
    def moves_with_parameters(self) -> bool:
        return bool(self.shift.jac_sparsity(0, 0).nnz()) or self.has_moving_bounds

    @cached_property
    def has_moving_bounds(self) -> bool:
        return bool(self.shift.jac_sparsity(0, 1).nnz())
