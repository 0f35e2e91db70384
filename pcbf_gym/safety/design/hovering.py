"""Bounds that a backup comes to rest on, as braking does on a speed of zero.

Such a row can have no margin that grows along the plan. With none at all, a simulator's rounding would
cross it. So the backup is held a few roundings inside, and plans keep a constant margin a little smaller.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.tolerances import FLOAT32_STEP, NO_ROOM

_CERTIFIED, _AIMED, HELD = 1.0, 1.5, 2.0  # times the clearance
FLOORS = (_AIMED, 2 * (_AIMED - _CERTIFIED))  # the least margin and its last growth that give those

_TOUCHING = 1e-4  # less room than the margins of a long plan take
_MOST_TO_REPAIR = 1e-3  # a larger excess is the backup's own doing


def clearances(scaling: Scaling) -> Array:
    """For each state row, what rounding can add to it in a step. Zero unless an input can hover above it."""
    n, soft, size = (
        scaling.model.state_dim,
        scaling.model.soft_count,
        np.abs(scaling.rest.point / scaling.scale),
    )
    on_state = scaling.row_jacobians[:soft, :n]
    on_input = np.abs(on_state @ scaling.jacobians[:, n:])
    rounding = 2 * FLOAT32_STEP * (np.abs(on_state) @ size[:n] + on_input @ (size[n:] + 1))
    return np.where((scaling.room[:soft] < _TOUCHING) & (on_input.sum(axis=1) > NO_ROOM), rounding, 0.0)


def hovering(scaling: Scaling) -> Scaling:
    """With a backup that keeps the next state clear of those rows."""
    model, n, clearance = scaling.model, scaling.model.state_dim, clearances(scaling)
    if model.backup is None or not clearance.any():
        return scaling
    z, x, p = model.symbol(), ca.SX.sym("x", n), ca.SX.sym("p", len(model.parameters))
    values = model.smooth_rows(ca.vertcat(model.smooth_successor(z), z[n:])) / scaling.widths
    jacobians = ca.jacobian(values, z[n : model.size]) @ ca.diag(scaling.input_scale)
    linearisation, u = ca.Function("linearisation", [z], [values, jacobians]), model.backup(x, p)
    for row in np.flatnonzero(clearance).tolist():
        values, jacobians = linearisation(ca.vertcat(x, u, p))
        excess, slope = values[row] + HELD * clearance[row], jacobians[row, :].T
        moved = model.clip_input(u - scaling.input_scale * slope * excess / (ca.sumsqr(slope) + NO_ROOM**2))
        u = ca.if_else((excess > 0) * (excess < _MOST_TO_REPAIR), moved, u)
    return replace(scaling, model=replace(model, backup=ca.Function("backup", [x, p], [ca.densify(u)])))
