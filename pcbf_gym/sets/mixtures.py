"""Whether a point lies in the hull of many samples, without listing the hull's faces."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pcbf_gym.arrays import Array
from pcbf_gym.sets.linear_programme import LinearProgramme

_ON_THE_HULL = 1e-9  # in half-widths: well above a least-squares residual, well below any real error
_BATCH = 6  # samples a dimension to try at a time; a mixture needs about one
_ROUNDS = 20  # a handful settle it, unless nnls is stuck


def is_mixture(samples: Array, point: Array, allowance: Array, sizes: Array) -> bool:
    """Whether weights >= 0 that sum to 1, and a move within `allowance`, give `point`.

    `sizes` are the units in which to measure each coordinate.
    """
    offsets, room = (samples - point) / sizes, allowance / sizes
    batch = min(_BATCH * len(point), len(samples))
    tried = np.linspace(0, len(samples) - 1, batch).astype(int)
    for _ in range(_ROUNDS):
        system, target = _equations(offsets[tried], room)
        try:
            weights = nnls(system, target)[0]
        except RuntimeError:  # out of iterations
            break
        residual = target - system @ weights
        if np.abs(residual).max() <= _ON_THE_HULL:
            return True
        missing = residual[: len(point)]
        gains = offsets @ missing
        if gains.max() + np.abs(missing) @ room < 0:
            return False  # a plane parts the point from every sample
        tried = np.union1d(tried[weights[: len(tried)] > 0], np.argpartition(gains, -batch)[-batch:])
    # nnls proved neither: it can stop short when rows are dependent.
    system, target = _equations(offsets, room)
    programme = LinearProgramme(system.shape[1], np.tile([0.0, np.inf], (system.shape[1], 1)))
    programme.require(system, target, target)
    return programme.support(np.zeros(1)) == 0.0


def _equations(offsets: Array, room: Array) -> tuple[Array, Array]:
    """The unknowns are the weights, the move counted from its lowest value, and what is left of the move."""
    count, dim = offsets.shape
    system = np.zeros((2 * dim + 1, count + 2 * dim))
    system[:dim, :count], system[-1, :count] = offsets.T, 1.0
    system[:-1, count:] = np.eye(2 * dim) + np.eye(2 * dim, k=-dim)
    return system, np.concatenate([room, 2 * room, [1.0]])
