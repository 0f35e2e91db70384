"""The inputs of a plant with discrete actions."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import as_numbers, as_points, as_vector, frozen, require_dimension, require_finite

MOST_ACTIONS = 256  # a mask takes a rollout for each, and each stage of a rollout chooses among them all


class FiniteSet:
    """Row `i` of `points` is the input that action `i` applies. A flat list is one input an action.

    >>> FiniteSet([-10, 10]).nearest(3.0)
    1
    """

    def __init__(self, points: ArrayLike) -> None:
        rows = as_numbers(points, "The points of a FiniteSet")
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or len(rows) < 2:
            raise ValueError(
                "A FiniteSet needs at least two actions, one a row, as in [[-10], [10]]; not shape "
                f"{rows.shape}."
            )
        if len(rows) > MOST_ACTIONS:
            raise ValueError(
                f"{len(rows):,} actions are past the limit of {MOST_ACTIONS}. Use fewer levels, or a "
                "continuous input_set and action space."
            )
        require_dimension(rows.shape[1], "The FiniteSet")
        require_finite(rows, "The points of a FiniteSet")
        self.points = frozen(rows)
        self.dim: int = rows.shape[1]
        self.bounding_box = frozen(rows.min(axis=0)), frozen(rows.max(axis=0))
        widths = np.ptp(rows, axis=0)
        self._widths = np.where(widths > 0, widths, 1.0)

    def contains(self, u: ArrayLike) -> Any:
        """Whether `u` is exactly one of the rows: a bool, or an array for rows of inputs."""
        inputs = as_points(u, self.dim)
        found = (inputs[..., None, :] == self.points).all(axis=-1).any(axis=-1)
        return found if inputs.ndim > 1 else bool(found)

    def nearest(self, u: ArrayLike) -> int:
        """The first of the rows nearest to `u`, in half-widths of each input."""
        offsets = (self.points - as_vector(u, self.dim, "The input")) / self._widths
        return int(np.square(offsets).sum(axis=1).argmin())

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"FiniteSet({self.points.tolist()})"
