"""The input set and the input constraints as hard limits."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from pcbf_gym.arrays import Array
from pcbf_gym.environments.window import steady_state
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant, Polytope
from pcbf_gym.model.plant import rules_of
from pcbf_gym.sets.inequalities import inner_ball

# In half-widths. With less room than this, shrinking towards the resting input would leave next to nothing.
_LEAST_ROOM = 1e-4
_HALVINGS = 26  # finer than a float32 action


class Actuators:
    """Clips an action to the input set's bounding box, then shrinks it towards an allowed input."""

    def __init__(self, plant: Plant, input_set: Polytope | Ellipsoid) -> None:
        self._plant = plant
        self._low, self._high = input_set.bounding_box
        self.space: gym.Space[Any] = gym.spaces.Box(*plant.input_bounds_float32, dtype=np.float32)
        self._faces = input_set if isinstance(input_set, Polytope) and not input_set.is_box else None
        self._is_curved = isinstance(input_set, Ellipsoid) or plant.input_constraints is not None
        if isinstance(input_set, Ellipsoid):
            self._anchor = input_set.center
        elif self._faces is not None or self._is_curved:
            self._anchor = _inner_input(plant, input_set)

    def deliver(self, action: ArrayLike, state: Array, parameters: Array | None) -> Array:
        wanted = np.array(action, dtype=float, ndmin=1)
        if wanted.shape != self._low.shape:
            raise ValueError(f"The action must have shape {self._low.shape}, got {wanted.shape}.")
        applied = np.minimum(np.maximum(wanted, self._low), self._high)
        if math.isnan(sum(applied.tolist())):
            raise ValueError(
                f"The action {wanted} contains NaN. PCBFShield would replace it with a safe one."
            )
        if self._faces is not None and not self._faces.contains(applied):
            applied = _within_faces(self._faces, self._anchor, applied)
        return self._within_every_row(applied, state, parameters) if self._is_curved else applied

    def _within_every_row(self, wanted: Array, state: Array, parameters: Array | None) -> Array:
        rules = rules_of(self._plant)

        def rows(u: Array) -> Array:
            return rules.input_values(state, u, parameters)

        if rows(wanted).max() <= 0:
            return wanted
        allowed = self._anchor if rows(self._anchor).max() <= 0 else self._most_allowed(rows, wanted)
        for _ in range(_HALVINGS):
            middle = (allowed + wanted) / 2
            allowed, wanted = (middle, wanted) if rows(middle).max() <= 0 else (allowed, middle)
        return allowed

    def _most_allowed(self, rows: Callable[[Array], Array], start: Array) -> Array:
        """The input whose largest row is least, by a local search in half-widths."""
        scale = self._plant.input_scale
        found = minimize(
            lambda z: z[-1],
            np.append(start / scale, rows(start).max()),
            method="SLSQP",
            bounds=[*zip(self._low / scale, self._high / scale, strict=True), (None, None)],
            constraints={"type": "ineq", "fun": lambda z: z[-1] - rows(z[:-1] * scale)},
        ).x[:-1]
        return np.clip(found * scale, self._low, self._high) if np.isfinite(found).all() else self._anchor


class Switch:
    """Applies the row of a `FiniteSet` that an action names, or the nearest that the constraints allow."""

    def __init__(self, plant: Plant, input_set: FiniteSet) -> None:
        self._plant, self._points = plant, input_set.points
        self.space: gym.Space[Any] = gym.spaces.Discrete(len(input_set))

    def deliver(self, action: ArrayLike, state: Array, parameters: Array | None) -> Array:
        index, count = np.asarray(action), len(self._points)
        if index.size != 1 or index.dtype.kind not in "iub" or not 0 <= index.item() < count:
            raise ValueError(
                f"The action must be an integer from 0 to {count - 1}, which names a row of the plant's "
                f"FiniteSet, got {action!r}."
            )
        wanted = self._points[int(index.item())]
        if self._plant.input_constraints is None:
            return wanted.copy()
        rows = rules_of(self._plant).input_values(np.tile(state, (count, 1)), self._points, parameters)
        scale = np.where(self._plant.input_scale > 0, self._plant.input_scale, 1.0)
        distances = np.linalg.norm((self._points - wanted) / scale, axis=1)
        return self._points[np.lexsort([distances, rows.max(axis=1, initial=0.0)])[0]].copy()


def make_actuators(plant: Plant) -> Actuators | Switch:
    inputs = plant.input_set
    return Switch(plant, inputs) if isinstance(inputs, FiniteSet) else Actuators(plant, inputs)


def _within_faces(faces: Polytope, anchor: Array, wanted: Array) -> Array:
    used, room = faces.H @ (wanted - anchor), faces.h - faces.H @ anchor
    return anchor + (wanted - anchor) * np.min(room[used > 0] / used[used > 0], initial=1.0)


def _inner_input(plant: Plant, input_set: Polytope) -> Array:
    """The resting input, or the middle of the input set if there is none or it lies on a bound."""
    steady, scale = steady_state(plant), plant.input_scale
    rest = np.mean(input_set.bounding_box, axis=0) if steady is None else steady[1]
    rows = input_set.H * scale
    lengths = np.linalg.norm(rows, axis=1)
    room = (input_set.h - input_set.H @ rest) / lengths
    if room.min() > _LEAST_ROOM:
        return rest
    return rest + scale * inner_ball(rows / lengths[:, None], room)[0]
