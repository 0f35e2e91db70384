"""Bounds that a backup comes to rest on, as braking does on a speed of zero.

Such a row can have no margin that grows along the plan. With none at all, a simulator's rounding would
cross it. So the backup is held a few roundings inside, and plans keep a constant margin a little smaller.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.tolerances import FLOAT32_STEP, NO_ROOM

CERTIFIED, AIMED, HELD = 1.0, 1.5, 2.0  # times the clearance

_TOUCHING = 1e-4  # less room than the margins of a long plan take
_MOST_TO_REPAIR = 1e-3  # a larger excess is the backup's own doing


def clearances(frame: Frame) -> Array:
    """For each state row, what rounding can add to it in a step. Zero unless an input can hover above it."""
    n, soft, size = frame.model.state_dim, frame.model.soft_count, np.abs(frame.rest.point / frame.scale)
    on_state = frame.row_slopes[:soft, :n]
    on_input = np.abs(on_state @ frame.slopes[:, n:])
    rounding = 2 * FLOAT32_STEP * (np.abs(on_state) @ size[:n] + on_input @ (size[n:] + 1))
    return np.where((frame.room[:soft] < _TOUCHING) & (on_input.sum(axis=1) > NO_ROOM), rounding, 0.0)


def hovering(frame: Frame) -> Frame:
    """With a backup that keeps the next state clear of those rows."""
    model, n, clearance = frame.model, frame.model.state_dim, clearances(frame)
    if model.backup is None or not clearance.any():
        return frame
    z, x, p = model.symbol(), ca.SX.sym("x", n), ca.SX.sym("p", len(model.parameters))
    values = model.smooth_rows(ca.vertcat(model.smooth_successor(z), z[n:])) / frame.widths
    slopes = ca.jacobian(values, z[n : model.size]) @ ca.diag(frame.input_scale)
    tangent, u = ca.Function("tangent", [z], [values, slopes]), model.backup(x, p)
    for row in np.flatnonzero(clearance).tolist():
        values, slopes = tangent(ca.vertcat(x, u, p))
        excess, slope = values[row] + HELD * clearance[row], slopes[row, :].T
        moved = model.clip_input(u - frame.input_scale * slope * excess / (ca.sumsqr(slope) + NO_ROOM**2))
        u = ca.if_else((excess > 0) * (excess < _MOST_TO_REPAIR), moved, u)
    return replace(frame, model=replace(model, backup=ca.Function("backup", [x, p], [ca.densify(u)])))
