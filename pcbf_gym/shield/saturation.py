"""An action that misses the input set by a rounding error is taken for the one just inside.

float32(0.4) misses 0.4, for one. So an agent that saturates is not corrected for it.
"""

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant, Polytope
from pcbf_gym.model.plant import rules_of

# Relative to the size of an input's bounds: one rounding to float32, and one in rescaling an action.
_SATURATION_ROUNDING = 2 * float(np.finfo(np.float32).eps)


class Saturation:
    """Each method takes one flat input in the action space's `dtype`, or rows of them."""

    def __init__(self, plant: Plant, dtype: np.dtype) -> None:
        region, bounds = plant.input_set, plant.input_set.bounding_box
        self._low, self._high = np.array(plant.input_bounds_float32 if dtype == np.float32 else bounds)
        self._rounding = _SATURATION_ROUNDING * np.abs(bounds).max(axis=0)
        self._slanted_set = region if isinstance(region, Polytope) and not region.is_box else None
        self._points = region.points.astype(dtype) if isinstance(region, FiniteSet) else None
        is_curved = isinstance(region, Ellipsoid) or plant.input_constraints is not None
        self.has_curves = is_curved and self._points is None

    def inside(self, given: np.ndarray) -> np.ndarray:
        """A copy, brought inside the flat faces of the input set, or onto a row of a `FiniteSet`."""
        if self._points is not None:
            return self._onto_rows(self._points, given)
        inside = np.minimum(np.maximum(given, self._low), self._high)
        if inside.tobytes() != given.tobytes():
            inside = np.where(np.abs(given - inside) <= self._rounding, inside, given)
        return inside if self._slanted_set is None else self._inside_faces(self._slanted_set, inside)

    def inside_curves(
        self, plant: Plant, states: Array, inputs: np.ndarray, parameters: Array | None
    ) -> np.ndarray:
        """The same for an `Ellipsoid` and `input_constraints`. `plant` and `states` are the filter's."""
        values_at = rules_of(plant).input_values
        values = values_at(states, inputs, parameters)
        crossed = values > 0
        if not crossed.any():
            return inputs
        with np.errstate(invalid="ignore"):  # an infinite action
            rises = [
                values_at(states, inputs + step, parameters) - values for step in np.diag(self._rounding)
            ]
            outwards = np.sign((np.sign(rises) * crossed).sum(axis=-1)).T
            moved = np.clip(inputs - outwards * self._rounding, self._low, self._high).astype(inputs.dtype)
            is_near = ((self._low <= inputs) & (inputs <= self._high)).all(axis=-1, keepdims=True)
            is_inside = (values_at(states, moved, parameters) <= 0).all(axis=-1, keepdims=True)
        return np.where(is_near & is_inside, moved, inputs)

    def _inside_faces(self, region: Polytope, inputs: np.ndarray) -> np.ndarray:
        H, h = region.H, region.h
        with np.errstate(invalid="ignore"):  # an infinite action times a zero of H
            excess = inputs @ H.T - h
            crossed = (excess > 0) & (excess <= np.abs(H) @ self._rounding)
            if not crossed.any():
                return inputs
            moved = (inputs - np.sign(crossed @ np.sign(H)) * self._rounding).astype(inputs.dtype)
            return np.where(np.expand_dims(region.contains(moved), -1), moved, inputs)

    def _onto_rows(self, points: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        roundings = (np.abs(inputs[..., None, :] - points) / self._rounding).max(axis=-1)
        return np.where(roundings.min(axis=-1, keepdims=True) <= 1, points[roundings.argmin(axis=-1)], inputs)
