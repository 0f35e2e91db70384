"""The input set as a hard limit."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from pcbf_gym.model import Plant

# In half-widths. With less room than this, shrinking towards the resting input would leave next to nothing.
_LEAST_ROOM = 1e-4


class Actuators:
    """Clips an action to the input set's bounding box, then shrinks it towards a point inside the set."""

    def __init__(self, plant: Plant) -> None:
        self._set = plant.input_set
        self._low, self._high = self._set.bounding_box
        self._anchor = None if self._set.is_box else _inner_input(plant)

    def deliver(self, action: ArrayLike) -> np.ndarray:
        wanted = np.array(action, dtype=float, ndmin=1)
        if wanted.shape != self._low.shape:
            raise ValueError(f"The action must have shape {self._low.shape}, got {wanted.shape}.")
        applied = np.minimum(np.maximum(wanted, self._low), self._high)
        if math.isnan(sum(applied.tolist())):
            raise ValueError(
                f"The action {wanted} contains NaN. PCBFShield would replace it with a safe one."
            )
        if self._anchor is None or self._set.contains(applied):
            return applied
        H, h, anchor = self._set.H, self._set.h, self._anchor
        used, room = H @ (applied - anchor), h - H @ anchor
        return anchor + (applied - anchor) * np.min(room[used > 0] / used[used > 0], initial=1.0)


def _inner_input(plant: Plant) -> np.ndarray:
    """The resting input, or the middle of the input set if that one lies on a bound."""
    rest, scale = plant.equilibrium[1], plant.input_scale
    rows = plant.input_set.H * scale
    lengths = np.linalg.norm(rows, axis=1)
    room = (plant.input_set.h - plant.input_set.H @ rest) / lengths
    if room.min() > _LEAST_ROOM:
        return rest
    # The largest ball inside, as an offset from the resting input and a radius.
    ball = np.column_stack([rows / lengths[:, None], np.ones(len(room))])
    found = linprog(np.append(np.zeros(len(rest)), -1.0), A_ub=ball, b_ub=room, bounds=(None, None))
    return rest + scale * found.x[:-1]
