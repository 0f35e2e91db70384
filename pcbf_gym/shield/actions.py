"""Between an environment's actions, in the shape and dtype of its space, and a plant's flat inputs."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.shield.numbering import DiscreteSpace, Numbering, nearest_rows, rows_for
from pcbf_gym.shield.saturation import Saturation


class ActionFormat:
    """Converts one action, or one for each of `batch` environments. Entries count in NumPy's order.

    `idle` is the input that a delayed environment is taken to apply until the first action arrives.
    `plant` has the inputs as the environment receives them.
    """

    def __init__(self, action_space: gym.Space[Any], plant: Plant, batch: tuple[int, ...] = ()) -> None:
        self._batch, self.plant = batch, plant
        self.numbering = Numbering(action_space) if isinstance(action_space, DiscreteSpace) else None
        if isinstance(action_space, DiscreteSpace):
            self._choices = rows_for(action_space, plant)
            self.half_width = plant.input_scale
            self.idle = self._choices.points[self._choices.nearest(np.zeros(plant.input_dim))]
            self.saturation = Saturation(plant, np.dtype(float))
            return
        space = check_action_space(action_space)
        self._dtype, self._shape = np.dtype(space.dtype), space.shape
        self._given_shape, self._flat_shape = (*batch, *space.shape), (*batch, plant.input_dim)
        self.plant = _with_rows_in(self._dtype, plant)
        _check_inputs_fit(space, self.plant)
        half_width = np.ravel(space.high.astype(float) - space.low) / 2
        self.half_width = np.where(np.isfinite(half_width) & (half_width > 0), half_width, plant.input_scale)
        self.idle = np.ravel(np.clip(0.0, space.low, space.high)).astype(float)
        self.saturation = Saturation(self.plant, self._dtype)

    def proposal(self, actions: ArrayLike) -> np.ndarray:
        """A flat copy of the input, as the environment would receive it: that is what must be certified."""
        if self.numbering is None:
            return self.saturation.inside(self._cast(actions))
        return self._choices.points.take(self.numbering.numbers(actions, self._batch), axis=0)

    def for_environment(self, inputs: np.ndarray, wanted: ArrayLike | None = None) -> Any:
        """A copy of one flat input, or of rows of them, in the shape and dtype of the action space.

        Of several discrete actions that apply the same input, those that the agent `wanted` are kept.
        """
        if self.numbering is None:
            actions = inputs.astype(self._dtype)
            return actions if len(self._shape) == 1 else actions.reshape(inputs.shape[:-1] + self._shape)
        if wanted is None:
            return self.numbering.actions(nearest_rows(self._choices, inputs))
        numbers = self.numbering.numbers(wanted, self._batch)
        is_kept = (self._choices.points[numbers] == inputs).all(axis=-1)
        if not is_kept.all():
            numbers = np.where(is_kept, numbers, nearest_rows(self._choices, inputs))
        return self.numbering.actions(numbers)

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


def as_action(inputs: ArrayLike, space: gym.Space[Any], plant: Plant | None = None) -> Any:
    """A flat input of the plant, for an environment that has no shield to convert it.

    A discrete space needs the `plant`, and gets the first action whose row is nearest.
    """
    if isinstance(space, DiscreteSpace):
        return Numbering(space).actions(rows_for(space, plant).nearest(np.ravel(inputs)))
    return np.reshape(inputs, space.shape or ()).astype(space.dtype)


def as_inputs(action: ArrayLike, space: gym.Space[Any], plant: Plant) -> Array:
    """The flat input of the plant that an action of the space stands for."""
    if isinstance(space, DiscreteSpace):
        return rows_for(space, plant).points.take(Numbering(space).numbers(action), axis=0)
    return np.array(action, dtype=float).reshape(plant.input_dim)


def check_shieldable(space: gym.Space[Any]) -> None:
    """Whether a shield can take this kind of space, whatever the plant."""
    if not isinstance(space, DiscreteSpace):
        check_action_space(space)


def check_action_space(space: gym.Space[Any]) -> gym.spaces.Box:
    """The space, if it is a continuous one that a shield can take."""
    if isinstance(space, gym.spaces.Box) and space.dtype == np.float16:
        raise ValueError(
            f"The action space is {space}, and rounding a certified action to float16 can make it unsafe. "
            "Give the environment a float32 Box; the shield still accepts float16 actions."
        )
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        raise ValueError(
            f"The shield needs a continuous action space, a float32 or float64 Box, got {space}. "
            "For discrete actions, use a Discrete or MultiDiscrete space and a plant with a FiniteSet."
        )
    return space


def _with_rows_in(dtype: np.dtype, plant: Plant) -> Plant:
    """A float32 space delivers the row 0.1 of a `FiniteSet` as float32(0.1), so plans must use that."""
    if not isinstance(plant.input_set, FiniteSet):
        return plant
    points = plant.input_set.points
    delivered = points.astype(dtype)
    return plant if (delivered == points).all() else plant.replace(input_set=FiniteSet(delivered))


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
