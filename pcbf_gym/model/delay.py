"""A plant whose actions act some steps after they are given."""

from __future__ import annotations

import contextlib
from numbers import Integral

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from pcbf_gym.model.arrays import MAX_DIMENSION, Array
from pcbf_gym.model.disturbances import as_skewed_box, corner_points
from pcbf_gym.model.plant import Plant
from pcbf_gym.model.sets import Polytope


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
    given. A terminal set or point says nothing of them, so only a terminal condition's name carries over.

    >>> from pcbf_gym import plants
    >>> delayed(plants.linear(), 2).step([0.0, 0.0, 0.0, 0.25], 0.5)
    array([0.  , 0.  , 0.25, 0.5 ])
    """
    steps = checked_delay(steps, plant)
    if steps == 0:
        return plant
    n, m = plant.state_dim, plant.input_dim
    extra, disturbances = steps * m, plant.disturbance_set
    x, u = ca.SX.sym("x", n + extra), ca.SX.sym("u", m)
    queue = ca.vertcat(x[n:], u)
    return Plant(
        ca.Function("f", [x, u], [ca.vertcat(plant.dynamics(x[:n], queue[:m]), queue[m:])]),
        Polytope(padded(plant.state_set.H, extra), plant.state_set.h),
        plant.input_set,
        disturbance_set=None if disturbances is None else _on_first_states(disturbances, extra),
        horizon=None if plant.horizon is None else plant.horizon + steps,
        terminal=plant.terminal if isinstance(plant.terminal, str) else None,
        name=plant.name,
        state_names=(*plant.state_names, *(f"u{j + 1} in {i}" for i in range(steps) for j in range(m))),
        calibration=plant.calibration,
    )


def padded(values: Array, extra: int) -> Array:
    """With `extra` zeros appended to the last axis."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], extra))], axis=-1)


def _on_first_states(disturbances: Polytope, extra: int) -> Polytope:
    """Each kind of set stays of its kind, since filters are quickest on boxes, plain or skewed."""
    low, high = disturbances.bounding_box
    if not disturbances.is_box:
        if as_skewed_box(disturbances) is not None:
            axes = block_diag(disturbances.H[: len(low)], np.eye(extra))
            return Polytope(np.vstack([axes, -axes]), padded(disturbances.h.reshape(2, -1), extra).ravel())
        with contextlib.suppress(ValueError):  # with too many corners, filters take the box around it anyway
            return Polytope.hull(padded(corner_points(disturbances), extra))
    return Polytope.box(padded(low, extra), padded(high, extra))
