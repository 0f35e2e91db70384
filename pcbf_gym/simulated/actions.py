"""An action space as a box of flat vectors. A discrete one has only the whole numbers in its box."""

from __future__ import annotations

import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

from pcbf_gym.arrays import Array
from pcbf_gym.environments.versions import start_of

_MOST_ACTIONS = 4096  # of a discrete space: a search or a mask may try each one


class Actions:
    """`rest` is the action nearest to zero. `points` has a row for each discrete action, in C order."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space, self.is_discrete = space, not isinstance(space, Box)
        self.low, self.high = (np.ravel(end).astype(float) for end in _ends(space))
        self.size = len(self.low)
        self.middle = (self.low + self.high) / 2
        self.half_width = np.where(self.high > self.low, (self.high - self.low) / 2, 1.0)
        self.sizes = tuple((self.high - self.low + 1).astype(int).tolist()) if self.is_discrete else ()
        if math.prod(self.sizes) > _MOST_ACTIONS:
            raise ValueError(
                f"{space} has {math.prod(self.sizes):,} actions, and a SimulatedPlant may have to try each. "
                f"Use at most {_MOST_ACTIONS:,}, or a Box."
            )
        self.points = np.array(list(np.ndindex(*self.sizes))) + self.low if self.is_discrete else None
        self.rest = self.nearest(np.zeros(self.size))

    def nearest(self, vector: Array) -> Array:
        """The nearest action, exactly as the environment would receive it."""
        inside = np.minimum(np.maximum(vector, self.low), self.high)
        return np.rint(inside) if self.is_discrete else inside.astype(self.space.dtype).astype(float)

    def for_environment(self, vector: Array) -> Any:
        """A copy in the space's shape and dtype. That of a `Discrete` space is a NumPy integer."""
        action = vector.astype(self.space.dtype).reshape(self.space.shape or ())
        return action[()] if self.is_discrete else action

    def as_vector(self, action: Any, name: str) -> Array:
        """What an agent or a backup gave, in the space's precision. It may be out of range, or NaN."""
        given = np.asarray(action)
        if given.dtype.kind not in "fiub":
            raise TypeError(f"{name} must be made of real numbers, got {action!r}.")
        if given.shape not in (self.space.shape, (self.size,)) and (given.ndim or self.size > 1):
            raise ValueError(f"{name} must have shape {self.space.shape}, got {given.shape}.")
        if not self.is_discrete:
            if given.dtype != self.space.dtype:
                with np.errstate(over="ignore"):
                    given = given.astype(self.space.dtype)
            return given.astype(float).ravel()
        vector = given.astype(float).ravel()
        if (vector != self.nearest(vector)).any():
            raise ValueError(f"{name} must be in {self.space}, got {action!r}.")
        return vector

    def distance(self, first: Array, second: Array) -> Any:
        """In half-widths. Either may be rows of actions."""
        return np.sqrt(np.square((first - second) / self.half_width).sum(axis=-1))

    def extremes(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Every discrete action, or every corner of the box. If there are too many, `count` at random."""
        if self.points is not None:
            return list(self.points[np.sort(rng.permutation(len(self.points))[:count])])
        if 2**self.size <= count:
            return [np.array(corner) for corner in itertools.product(*zip(self.low, self.high, strict=True))]
        return list(np.where(rng.random((count, self.size)) < 0.5, self.low, self.high))


def _ends(space: gym.Space[Any]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(space, Discrete | MultiDiscrete):
        return start_of(space), start_of(space) + (space.n if isinstance(space, Discrete) else space.nvec) - 1
    if isinstance(space, MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    if isinstance(space, Box) and space.dtype.kind == "f" and space.is_bounded():
        return space.low, space.high
    raise ValueError(
        "A SimulatedPlant needs a bounded Box of floats, or Discrete, MultiDiscrete or MultiBinary actions, "
        f"got {space}. Put any wrapper that changes the action space outside the shield."
    )
