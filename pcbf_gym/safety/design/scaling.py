"""The units that the filter works in, and the plant's Jacobians at one of its steady states.

The steady state only seeds the design: the scales, the horizon and the terminal set. Plans, gains and margins
are computed wherever the state is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, orth

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.model.description import Local, Model
from pcbf_gym.model.equilibrium import Rest
from pcbf_gym.model.rows.edges import edge_points
from pcbf_gym.model.rows.valves import shut_at
from pcbf_gym.model.scales import Bounds, reach
from pcbf_gym.safety.design.lqr import Regulator, regulator
from pcbf_gym.safety.tolerances import NO_ROOM, PROOF
from pcbf_gym.sets.error_set import ErrorSet

SHORTEST_REACH = 20  # steps: a scale from fewer would describe the time step, not the plant
# An input whose slope at rest is less than this share of its average effect has a dead zone there.
_DEAD_SLOPE = 1e-3
# A state that the linearisation moves by less than this share of what simulation does is steered nonlinearly.
_HARDLY_MOVED = 1e-3
_FINEST_RESOLUTION = 0.01  # keeps the least margin ten times above what the solvers leave over
_BLOWN_UP = 1e6  # times a state's size: a run that gets so far shows the integrator, not the plant
_HAIR, _KINK = 1e-10, 0.1  # over so short a way, no smooth Jacobian changes by so much
_SIMULATIONS, _SAMPLES = 32, 16


@dataclass(frozen=True, eq=False)
class Scaling:
    """`scale` is one unit of each entry of `(x, u)`. Jacobians, room and margins are in these units."""

    model: Model
    bounds: Bounds
    rest: Rest
    scale: Array
    input_weight: float = 1.0  # of the feedback that counters errors
    rows_touched_when_shut: tuple[
        int, ...
    ] = ()  # input bounds that the plant rests on while its valves are shut

    @classmethod
    def at(cls, model: Model, bounds: Bounds, rest: Rest) -> Scaling:
        return cls(model, bounds, rest, bounds.size).scaled_for(SHORTEST_REACH)

    def scaled_for(self, steps: int, limit: Array | None = None) -> Scaling:
        """A state's unit becomes what the inputs can do to it in `steps`, within its bounds and `limit`."""
        n, steps = self.model.state_dim, max(steps, SHORTEST_REACH)
        inputs, half_widths = self.bounds.size[n:], (self.bounds.high - self.bounds.low)[:n] / 2
        moved = self.scale[:n] * reach(self.A, self.B, inputs / self.scale[n:], steps)
        if not self.model.is_linear:
            simulated = self._simulated_reach(steps)
            # The Jacobian of a moving plant depends on which way it happens to head.
            share = _HARDLY_MOVED if self.model.backup is None else 1.0
            moved = np.where(moved < share * simulated, simulated, moved)
        is_moved = moved > NO_ROOM * self.bounds.size[:n]
        scale = np.minimum(np.where(is_moved, moved, self.bounds.size[:n]), half_widths)
        if limit is not None:
            scale = np.where(limit > NO_ROOM * self.bounds.size[:n], np.minimum(scale, limit), scale)
        scale = np.where(np.isfinite(scale), scale, self.bounds.size[:n])
        return replace(self, scale=np.concatenate([self._limited_by_effect(scale, is_moved), inputs]))

    def _limited_by_effect(self, scale: Array, is_moved: Mask) -> Array:
        """A state that no input moves gets no larger a unit than moves another state by one in a step."""
        effects = np.abs(self._local.successor_jacobian[:, : len(scale)]) / scale[:, None]
        return np.where(is_moved, scale, np.minimum(scale, 1 / effects[is_moved].max(axis=0, initial=1e-300)))

    def _simulated_reach(self, steps: int) -> Array:
        """How far held inputs move each state of the model itself."""
        model, n, start = self.model, self.model.state_dim, self.rest.point
        stages = np.tile(start, (_SIMULATIONS, 1))
        stages[:, n:] += np.random.default_rng(0).uniform(-2, 2, stages[:, n:].shape) * self.bounds.size[n:]
        farthest = np.zeros((_SIMULATIONS, n))
        for _ in range(steps):
            stages = stages.clip(model.low, model.high)
            farthest = np.fmax(farthest, np.abs(stages - start)[:, :n])
            stages[:, :n] = model.successors(stages)
        return farthest[(farthest < _BLOWN_UP * self.bounds.size[:n]).all(axis=1)].max(axis=0, initial=0.0)

    @cached_property
    def _local(self) -> Local:
        return self.model.local(self.rest.point)

    @cached_property
    def samples(self) -> list[Local]:
        """The model at some points within a unit of rest, where it is finite."""
        model = self.model
        offsets = np.random.default_rng(0).uniform(-1, 1, (0 if model.is_linear else _SAMPLES, model.size))
        found = map(model.local, (self.rest.point + offsets * self.scale).clip(model.low, model.high))
        return [self._local, *(local for local in found if np.isfinite(local.successor_jacobian).all())]

    def sides_of_a_kink(self) -> list[Scaling]:
        """If rest lies on a kink, as where a speed stops at zero: this scaling a hair to either side."""
        nudge = _HAIR * self.scale * np.random.default_rng(0).uniform(0.5, 1, self.model.size)
        sides = [
            replace(self, rest=Rest(self.rest.point + sign * nudge, self.rest.settled)) for sign in (1, -1)
        ]
        return [side for side in sides if np.abs(side.jacobians - self.jacobians).max() > _KINK]

    @cached_property
    def steepest_state_jacobians(self) -> Array:
        """The size of each entry of `A` in the plant's units, at its largest over the `samples`."""
        return np.abs([local.successor_jacobian[:, : self.model.state_dim] for local in self.samples]).max(
            axis=0
        )

    @cached_property
    def stage(self) -> Array:
        return self.model.stage(self.rest.point)

    @property
    def state_scale(self) -> Array:
        return self.scale[: self.model.state_dim]

    @property
    def input_scale(self) -> Array:
        return self.scale[self.model.state_dim :]

    @cached_property
    def jacobians(self) -> Array:
        """`[A B]` at rest, exactly."""
        return self._local.successor_jacobian * self.scale / self.state_scale[:, None]

    @cached_property
    def A(self) -> Array:
        return self.jacobians[:, : self.model.state_dim]

    @cached_property
    def B(self) -> Array:
        """What feedback can work with at rest: nothing of the `shut_inputs`."""
        return np.where(self.shut_inputs, 0.0, self._effects)

    @cached_property
    def _effects(self) -> Array:
        """An input with no slope at rest gets its average effect over its range."""
        return np.where(self.dead_inputs, self._secants, self.jacobians[:, self.model.state_dim :])

    @cached_property
    def shut_inputs(self) -> Mask:
        """The valves that are shut at rest, if the other inputs have to counter disturbances and can."""
        if not self.model.disturbance.is_zero:
            is_shut = shut_at(self.model.unswitched or self.model, self.stage)
            if is_shut.any() and self.is_steered_without(is_shut):
                return is_shut
        return np.zeros(self.model.input_dim, bool)

    def is_steered_without(self, inputs: Mask) -> bool:
        """Whether the other inputs can move every state that has to rest."""
        settled = self.rest.settled
        if inputs.all():
            return False
        span = _steered(self.A[np.ix_(settled, settled)], self._effects[np.ix_(settled, ~inputs)])
        return bool(span.shape[1] == settled.sum())

    @cached_property
    def strongest_B(self) -> Array:
        """The size of each entry of `B`, as large as it is seen to get across the bounds."""
        model, sides = self.model, np.array([self.bounds.low, self.bounds.high])
        low, high = np.where(np.isfinite(sides), sides, self.rest.point + np.outer([-1, 1], self.scale))
        shares = np.random.default_rng(0).random((0 if model.is_linear else _SAMPLES, model.size)).round()
        found = [
            model.local(corner).successor_jacobian[:, len(self.A) :] for corner in low + shares * (high - low)
        ]
        in_units = [each * self.input_scale / self.state_scale[:, None] for each in found]
        return np.nan_to_num(np.abs([self.B, *in_units]), posinf=0.0).max(axis=0)

    @cached_property
    def dead_inputs(self) -> Mask:
        at_rest = np.linalg.norm(self.jacobians[:, self.model.state_dim :], axis=0)
        return at_rest < _DEAD_SLOPE * np.linalg.norm(self._secants, axis=0)

    @cached_property
    def _secants(self) -> Array:
        model, n, start = self.model, self.model.state_dim, self.rest.point
        outwards = np.where(model.high - start >= start - model.low, 2.0, -2.0) * self.bounds.size
        ends = (start + np.diag(outwards)[n:]).clip(model.low, model.high)
        moves = (model.successors(ends) - self._local.successor) / self.state_scale
        return np.nan_to_num(
            moves.T / np.diag((ends - start)[:, n:]) * self.input_scale, posinf=0.0, neginf=0.0
        )

    @cached_property
    def resolution(self) -> Array:
        """The share of each unit that margins are sized on.

        A long horizon makes for large units, but near a bound the plant still moves in small steps.
        """
        nearest_bound = np.abs([self.model.low, self.model.high]).min(axis=0)
        fine = np.maximum(self.scaled_for(SHORTEST_REACH).scale, nearest_bound)
        return (fine / self.scale).clip(_FINEST_RESOLUTION, 1.0)

    @cached_property
    def widths(self) -> Array:
        """One unit of each row. A curved one is measured where it binds."""
        widths = np.linalg.norm(self._local.row_jacobians * self.scale, axis=1)
        widths[~self.model.linear_rows] = np.median(
            np.linalg.norm(self.edges[1] * self.scale, axis=2), axis=1
        )
        return np.where(widths > 0, widths, np.maximum(np.abs(self._local.rows), NO_ROOM))

    @cached_property
    def row_jacobians(self) -> Array:
        return self._local.row_jacobians * self.scale / self.widths[:, None]

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """For each curved row, some `(x, u)` at which it binds, and its gradients there, unscaled."""
        if self.model.has_linear_rows:
            return np.zeros((0, 1, self.model.size)), np.zeros((0, 1, self.model.size))
        return edge_points(self.model, self.rest.point, self.scale)

    @cached_property
    def binding_jacobians(self) -> Array:
        """`row_jacobians`, but for a curved row about the steepest that it is where it binds."""
        jacobians, is_curved = self.row_jacobians.copy(), ~self.model.linear_rows
        jacobians[is_curved] = np.abs(self.edges[1]).max(axis=1) * self.scale / self.widths[is_curved, None]
        return jacobians

    @cached_property
    def room(self) -> Array:
        """How far the steady state is inside each row."""
        return np.maximum(-self._local.rows / self.widths, 0.0)

    @cached_property
    def resting_rows(self) -> Mask:
        """The bounds that the plant has to touch in order to rest."""
        return self.room < NO_ROOM

    @cached_property
    def disturbance(self) -> ErrorSet:
        return self.model.disturbance.in_units(self.state_scale)

    @cached_property
    def regulator(self) -> Regulator:
        at_rest = regulator(self.A, self.B, self.rest.settled, self.input_weight)
        return at_rest.leaving(self.sliding) if self.is_nonholonomic else at_rest

    @cached_property
    def sliding(self) -> Array:
        """Projects onto the directions along which every steady state has others, like a cart's position."""
        n, scale = self.model.state_dim, self.state_scale
        drifts = np.vstack(
            [(local.successor_jacobian[:, :n] - np.eye(n)) / scale[:, None] for local in self.samples]
        )
        directions = null_space(drifts * scale, PROOF)
        return np.where(np.abs(directions @ directions.T) > PROOF, directions @ directions.T, 0.0)

    @cached_property
    def is_nonholonomic(self) -> bool:
        """Whether the plant can move along some direction only while under way, as a car can sideways."""
        if self.model.is_linear or self.model.backup is not None or not self.sliding.any():
            return False
        in_units = self.scale / self.state_scale[:, None]
        under_way = [
            _steered(*np.hsplit(each.successor_jacobian * in_units, [len(self.A)])) for each in self.samples
        ]
        at_rest = _steered(self.A, self.B)
        ranks = [
            np.linalg.matrix_rank(np.hstack(each)[self.rest.settled], _HARDLY_MOVED**2)
            for each in ([at_rest], [at_rest, *under_way])
        ]
        return bool(ranks[0] < ranks[1])

    @cached_property
    def steered(self) -> Array:
        """Projects onto the directions along which the inputs can move the plant at rest."""
        span = _steered(self.A, self.B)
        return span @ span.T

    def in_own_units(self, gain: Array) -> Array:
        """A gain in these units, as it acts on the plant's own numbers."""
        return gain * self.input_scale[:, None] / self.state_scale

    def in_scaling_units(self, gain: Array) -> Array:
        return gain / self.input_scale[:, None] * self.state_scale


def _steered(A: Array, B: Array) -> Array:
    """Orthonormal columns that span what the inputs can do to the state of `x+ = A x + B u`."""
    span = orth(B, NO_ROOM)
    for _ in A:
        span = orth(np.hstack([span, A @ span]), NO_ROOM) if span.size else span
    return span
