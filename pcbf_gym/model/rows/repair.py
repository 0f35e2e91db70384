"""Moving an input back within the hard rows that clipping cannot keep, such as a thrust circle."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.model.description import Model

_PASSES = 4  # of Newton's method: from a corner of the box around a circle, they miss it by 1e-12
_BEYOND = 5e-7  # in half-widths: so that the input is still allowed once it is rounded to float32


def repaired_input(model: Model, stage: ca.SX, margins: Any) -> ca.SX:
    """The input of `stage`, moved along the gradient of each row that it breaks. Nothing relies on success.

    `margins` has an entry for each of the model's rows, in that row's own units.
    """
    n, size, z = model.state_dim, model.size, model.symbol()
    low, high = (bound.astype(float) for bound in model.input_bounds_float32)
    rows = np.flatnonzero(model.rows_to_repair).tolist()
    if not rows:
        return stage[n:size]
    values, half_widths = model.smooth_rows(z)[rows, 0], (high - low) / 2
    linearised = ca.Function(
        "linearised", [z], [values, ca.jacobian(values, z[n:size]) @ ca.diag(half_widths)]
    )
    u = stage[n:size]
    for index, row in list(enumerate(rows)) * _PASSES:
        value, jacobian = linearised(ca.vertcat(stage[:n], u, stage[size:, 0]))
        excess, gradient = value[index] + margins[row], jacobian[index, :].T
        length = ca.sqrt(ca.sumsqr(gradient) + np.finfo(float).tiny)
        moved = model.clip_input(u - half_widths * gradient / length * (excess / length + _BEYOND))
        u = ca.if_else((excess > 0) * (ca.sumsqr(gradient) > 0), moved, u)
    return u
