"""The linear-quadratic regulator of `x+ = A x + B u`, for the running cost `x' Q x + u' R u`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from pcbf_gym.arrays import Array


class Lqr(NamedTuple):
    """`u = gain x` costs `x' cost x` from then on."""

    gain: Array
    cost: Array


def lqr(A: Array, B: Array, Q: Array, R: Array) -> Lqr | None:
    """Over an infinite horizon. None where Riccati's equation has no solution, or a number is not finite."""
    try:
        cost = solve_discrete_are(A, B, Q, R) if B.size else Q
        return Lqr(-np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A), cost)
    except (ValueError, np.linalg.LinAlgError):
        return None
