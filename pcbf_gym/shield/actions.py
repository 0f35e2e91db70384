"""Between an environment's actions, in the shape and dtype of its space, and a plant's flat inputs."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.model import Plant

# Relative to the size of an input's bounds: one rounding to float32, and one in rescaling an action.
_SATURATION_ROUNDING = 2 * float(np.finfo(np.float32).eps)


class ActionFormat:
    """Converts one action, or one for each of `batch` environments. Entries count in NumPy's order."""

    def __init__(self, action_space: gym.Space[Any], plant: Plant, batch: tuple[int, ...] = ()) -> None:
        space = check_action_space(action_space)
        _check_inputs_fit(space, plant)
        self._dtype, self._shape = space.dtype, space.shape
        self._given_shape, self._flat_shape = (*batch, *space.shape), (*batch, plant.input_dim)
        half_width = np.ravel(space.high.astype(float) - space.low) / 2
        self.half_width = np.where(np.isfinite(half_width) & (half_width > 0), half_width, plant.input_scale)
        # What a delayed environment is taken to apply until the first action arrives.
        self.idle = np.ravel(np.clip(0.0, space.low, space.high)).astype(float)

        bounds = plant.input_set.bounding_box
        self._low, self._high = np.array(plant.input_bounds_float32 if space.dtype == np.float32 else bounds)
        self._rounding = _SATURATION_ROUNDING * np.abs(bounds).max(axis=0)
        self._slanted_set = None if plant.input_set.is_box else plant.input_set

    def proposal(self, actions: ArrayLike) -> np.ndarray:
        """A flat copy, as the environment would receive it: that is what must be certified.

        An action that misses the input set by a rounding error, as float32(0.4) misses 0.4, is taken
        for the one just inside. So an agent that saturates is not corrected for it.
        """
        given = self._cast(actions)
        inside = np.minimum(np.maximum(given, self._low), self._high)
        if inside.tobytes() != given.tobytes():
            inside = np.where(np.abs(given - inside) <= self._rounding, inside, given)
        return inside if self._slanted_set is None else self._inside_slanted_faces(inside)

    def for_environment(self, inputs: np.ndarray) -> np.ndarray:
        """A copy of one flat input, or of rows of them, in the shape and dtype of the action space."""
        actions = inputs.astype(self._dtype)
        return actions if len(self._shape) == 1 else actions.reshape(inputs.shape[:-1] + self._shape)

    def _cast(self, actions: ArrayLike) -> np.ndarray:
        given = np.asarray(actions)
        if given.dtype.kind not in "fiub":
            raise TypeError(f"An action must be made of real numbers, got {actions!r}.")
        if given.shape != self._flat_shape:
            if given.shape != self._given_shape and (*given.shape, 1) != self._flat_shape:
                raise ValueError(f"The action must have shape {self._given_shape}, got {given.shape}.")
            given = given.reshape(self._flat_shape)
        if given.dtype == self._dtype:
            return given
        with np.errstate(over="ignore"):
            return given.astype(self._dtype)

    def _inside_slanted_faces(self, inputs: np.ndarray) -> np.ndarray:
        assert self._slanted_set is not None
        H, h = self._slanted_set.H, self._slanted_set.h
        with np.errstate(invalid="ignore"):  # an infinite action times a zero of H
            excess = inputs @ H.T - h
            crossed = (excess > 0) & (excess <= np.abs(H) @ self._rounding)
            if not crossed.any():
                return inputs
            moved = (inputs - np.sign(crossed @ np.sign(H)) * self._rounding).astype(self._dtype)
            return np.where(np.expand_dims(self._slanted_set.contains(moved), -1), moved, inputs)


def as_action(inputs: np.ndarray, space: gym.Space[Any]) -> np.ndarray:
    """A flat input of the plant, for an environment that has no shield to convert it."""
    return np.reshape(inputs, space.shape or ()).astype(space.dtype)


def check_action_space(space: gym.Space[Any]) -> gym.spaces.Box:
    if isinstance(space, gym.spaces.Box) and space.dtype == np.float16:
        raise ValueError(
            f"The action space is {space}, and rounding a certified action to float16 can make it unsafe. "
            "Give the environment a float32 Box; the shield still accepts float16 actions."
        )
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        raise ValueError(
            f"The shield needs a continuous action space, a float32 or float64 Box, got {space}. "
            "For discrete actions, shield the continuous environment and discretise outside the shield."
        )
    return space


def _check_inputs_fit(space: gym.spaces.Box, plant: Plant) -> None:
    if math.prod(space.shape) != plant.input_dim:
        raise ValueError(
            f"The action space has shape {space.shape}, but the plant has {plant.input_dim} inputs. "
            "Give the plant one input for each entry of an action."
        )
    low, high = plant.input_bounds_float32
    if np.any(low < space.low.ravel()) or np.any(high > space.high.ravel()):
        raise ValueError(
            f"The plant's inputs range from {low} to {high}, beyond the action space {space}, so the shield "
            "could choose actions that the environment cannot apply. Narrow the plant's input_set, and put "
            "any wrapper that rescales actions outside the shield."
        )
