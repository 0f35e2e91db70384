"""The actions of a `Discrete` or `MultiDiscrete` space as numbers from 0, which index a `FiniteSet`."""

import math
from typing import Any, TypeAlias

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.environments.versions import start_of
from pcbf_gym.model import FiniteSet, Plant

DiscreteSpace: TypeAlias = Discrete | MultiDiscrete


class Numbering:
    """An action counts from the space's `start`; the entries of a `MultiDiscrete` one count in C order."""

    def __init__(self, space: DiscreteSpace) -> None:
        self._space = space
        self.sizes: tuple[int, ...] = tuple(
            np.ravel(space.n if isinstance(space, Discrete) else space.nvec).tolist()
        )
        self._start = start_of(space).ravel()
        self._last = self._start + self.sizes - 1
        self._strides = np.array([math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))])

    def numbers(self, actions: ArrayLike, batch: tuple[int, ...] = ()) -> Indices:
        """Of one action, or of one for each of `batch` environments."""
        given, shape = np.asarray(actions), (*batch, *(self._space.shape or ()))
        if given.dtype.kind not in "fiub":
            raise TypeError(f"An action of {self._space} must be made of whole numbers, got {actions!r}.")
        if given.shape != shape:
            raise ValueError(
                f"The action must have shape {shape}, got {given.shape}. It is an action of {self._space}, "
                "not the input in a row of the FiniteSet."
            )
        entries = given.reshape(*batch, -1)
        is_whole = given.dtype.kind != "f" or (entries == np.floor(entries)).all()
        if not (is_whole and ((self._start <= entries) & (entries <= self._last)).all()):
            raise ValueError(
                f"The action {actions!r} is not in {self._space}. Give whole numbers from "
                f"{self._start.squeeze()} to {self._last.squeeze()}."
            )
        return (entries.astype(np.int64) - self._start) @ self._strides

    def actions(self, numbers: ArrayLike) -> Any:
        """In the space's own shape and dtype: one action of a `Discrete` space is a NumPy integer."""
        entries = np.asarray(numbers)[..., None] // self._strides % self.sizes + self._start
        return entries.astype(self._space.dtype).reshape(np.shape(numbers) + (self._space.shape or ()))[()]


def rows_for(space: DiscreteSpace, plant: Plant | None) -> FiniteSet:
    """The plant's input set, once it is found to have a row for each action of the space."""
    count = math.prod(Numbering(space).sizes)
    order = " The last entry of an action counts fastest." * isinstance(space, MultiDiscrete)
    fix = (
        f"Give the plant input_set=FiniteSet(points) with {count:,} rows, where row i is the input that "
        f"action i applies, as in FiniteSet([[-10], [10]]) for two actions.{order}"
    )
    if plant is None:
        raise ValueError(f"The actions of {space} mean nothing without a plant. Pass one. {fix}")
    if not isinstance(plant.input_set, FiniteSet):
        raise ValueError(
            f"The action space is {space}, but the plant's inputs need a continuous action space. {fix}"
        )
    if len(plant.input_set) != count:
        raise ValueError(
            f"The action space {space} has {count:,} actions, but the plant has {len(plant.input_set)}. {fix}"
        )
    return plant.input_set


def nearest_rows(choices: FiniteSet, inputs: Array) -> Indices:
    """For one input, or for rows of them."""
    rows = [choices.nearest(each) for each in np.reshape(inputs, (-1, choices.dim))]
    return np.array(rows, dtype=np.intp).reshape(inputs.shape[:-1])
