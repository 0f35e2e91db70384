"""A plant whose actions act some steps after they are given."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from numbers import Integral

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from pcbf_gym.arrays import MAX_DIMENSION, Array
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.plant import Plant, rules_of
from pcbf_gym.model.terminal import Terminal, has_backup
from pcbf_gym.sets.convex import Polytope, outer_polytope
from pcbf_gym.sets.disturbances import as_skewed_box, corner_points


def checked_delay(steps: object, plant: Plant) -> int:
    if isinstance(steps, bool) or not isinstance(steps, Integral) or int(steps) < 0:
        raise ValueError(
            f"delay must be a whole number of steps, 0 or more, not {steps!r}. "
            "Divide a delay in seconds by the time step."
        )
    limit = (MAX_DIMENSION - plant.state_dim) // plant.input_dim
    if int(steps) > limit:
        raise ValueError(
            f"delay {int(steps):,} is past the limit of {limit:,} steps for this plant, since each pending "
            "action becomes a state. A longer time step shortens the delay."
        )
    return int(steps)


def delayed(plant: Plant, steps: int) -> Plant:
    """The plant with its `steps` pending actions as further states, oldest first.

    The state set keeps its rows, and leaves the pending actions open: each met the input set when it was
    given. A terminal set or point says nothing of them, so only a name or a backup carries over.

    >>> from pcbf_gym import plants
    >>> delayed(plants.linear(), 2).step([0.0, 0.0, 0.0, 0.25], 0.5)
    array([0.  , 0.  , 0.25, 0.5 ])
    """
    steps = checked_delay(steps, plant)
    return _delayed(plant, steps) if steps else plant


@functools.lru_cache(maxsize=16)
def _delayed(plant: Plant, steps: int) -> Plant:
    extra, disturbances = steps * plant.input_dim, plant.disturbance_set
    queue, on_inputs = _Queue(plant, steps), plant.input_constraints
    x, u, p = queue.x, queue.u, queue.p
    faces, own_rows = widened_state_rows(plant, queue.state, p, extra)
    terminal = plant.terminal if isinstance(plant.terminal, str) else None
    pending_names = (f"u{j + 1} in {i}" for i in range(steps) for j in range(plant.input_dim))
    return Plant(
        ca.Function("f", [x, u, p], [queue.successor()]),
        faces,
        plant.input_set,
        constraints=ca.Function("c", [x, p], [ca.vertcat(own_rows, queue.limits_now(on_inputs))]),
        input_constraints=on_inputs and ca.Function("g", [x, u, p], [on_inputs(queue.acted_on(), u, p)]),
        parameters=plant.parameters,
        between_steps=plant.between_steps,
        disturbance_set=None if disturbances is None else on_first_states(disturbances, extra),
        horizon=None if plant.horizon is None else plant.horizon + steps,
        terminal=delayed_backup(plant.terminal, plant, steps) if has_backup(plant.terminal) else terminal,
        name=plant.name,
        state_names=(*plant.state_names, *pending_names),
        calibration=plant.calibration and dataclasses.replace(plant.calibration, delay=0),  # none is left
    )


def widened_state_rows(plant: Plant, state: ca.SX, p: ca.SX, extra: int) -> tuple[Polytope, ca.SX]:
    """A state set that leaves `extra` more states open, and the rows that must follow it as constraints."""
    is_polytope, faces = isinstance(plant.state_set, Polytope), outer_polytope(plant.state_set)
    others = rules_of(plant).state_rows(state, p)[len(faces.h) * is_polytope :, 0]
    return Polytope(padded(faces.H, extra), faces.h if is_polytope else faces.h + np.inf), others


def delayed_backup(terminal: Terminal, plant: Plant, steps: int) -> Terminal:
    """A backup of `plant`, for the delayed plant."""
    queue, policy = _Queue(plant, steps), traced_backup(terminal, plant)
    late = ca.Function("backup", [queue.x, queue.p], [policy(queue.acted_on(), queue.p)])
    return Terminal(backup=late, steps=terminal.steps)


class _Queue:
    """The symbols of a delayed plant."""

    def __init__(self, plant: Plant, steps: int) -> None:
        n, m = plant.state_dim, plant.input_dim
        self.x, self.u = ca.SX.sym("x", n + steps * m), ca.SX.sym("u", m)
        self.p, self._dynamics = ca.SX.sym("p", plant.parameter_dim), plant.dynamics
        self.state, self._pending = self.x[:n], ca.vertsplit(self.x[n:], m)

    def successor(self) -> ca.SX:
        return ca.vertcat(self._step(self.state, self._pending[0]), *self._pending[1:], self.u)

    def acted_on(self) -> ca.SX:
        """The state that a new action will meet, if the parameters stay as they are until then."""
        return functools.reduce(self._step, self._pending, self.state)

    def limits_now(self, on_inputs: ca.Function | None) -> ca.SX:
        """Input constraints that vary with the parameters must also hold when an action gets to act."""
        rows = ca.SX(0, 1) if on_inputs is None else on_inputs(self.state, self._pending[0], self.p)
        return ca.vertcat(ca.SX(0, 1), *(row for row in ca.vertsplit(rows) if ca.depends_on(row, self.p)))

    def _step(self, state: ca.SX, action: ca.SX) -> ca.SX:
        return self._dynamics(*(state, action, self.p)[: self._dynamics.n_in()])


def padded(values: Array, extra: int) -> Array:
    """With `extra` zeros appended to the last axis."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], extra))], axis=-1)


def on_first_states(disturbances: Polytope, extra: int) -> Polytope:
    """Each kind of set stays of its kind, since filters are quickest on boxes, plain or skewed."""
    low, high = disturbances.bounding_box
    if not disturbances.is_box:
        if as_skewed_box(disturbances) is not None:
            axes = block_diag(disturbances.H[: len(low)], np.eye(extra))
            return Polytope(np.vstack([axes, -axes]), padded(disturbances.h.reshape(2, -1), extra).ravel())
        with contextlib.suppress(ValueError):  # with too many corners, filters take the box around it anyway
            return Polytope.hull(padded(corner_points(disturbances), extra))
    return Polytope.box(padded(low, extra), padded(high, extra))
