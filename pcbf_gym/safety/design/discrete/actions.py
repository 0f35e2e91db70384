"""The rows of a finite input set, by number."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.safety.design.scaling import Scaling


class Actions:
    """An input that the set has twice goes by its first number, which is its entry of `firsts`."""

    def __init__(self, scaling: Scaling) -> None:
        assert scaling.model.actions is not None
        self.points = np.array(scaling.model.actions, np.float64, order="C")
        self.at_rest = scaling.rest.point[scaling.model.state_dim :].copy()
        widths = np.ptp(self.points, axis=0)
        self.widths = np.where(widths > 0, widths, 1.0)
        self.firsts: Indices = (self.points[:, None] == self.points).all(axis=2).argmax(axis=1)
        self.distinct: Indices = np.unique(self.firsts)

    @cached_property
    def levels(self) -> list[Array]:
        """The values that each input takes, rising."""
        return [np.unique(column) for column in self.points.T]

    @property
    def is_grid(self) -> bool:
        return math.prod(map(len, self.levels)) == len(self.distinct)

    def far_apart(self, count: int) -> list[int]:
        """The action nearest to rest, and then each time the one farthest from those taken."""
        points = self.points / self.widths
        taken = [int(np.square((self.points - self.at_rest) / self.widths).sum(axis=1).argmin())]
        while len(taken) < min(len(self.distinct), count):
            taken.append(int(np.linalg.norm(points[:, None] - points[taken], axis=2).min(axis=1).argmax()))
        return taken
