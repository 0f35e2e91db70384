"""The actions by number, and in order of their distance from a proposal."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.design.scaling import Scaling

_FAR = 1e6  # widths: float64 still tells the actions apart from there, as it would not from infinity


class Menu:
    """An input that the set has twice goes by its first number."""

    def __init__(self, scaling: Scaling) -> None:
        assert scaling.model.actions is not None
        self.points, self._at_rest = scaling.model.actions, scaling.rest.point[scaling.model.state_dim :]
        widths = np.ptp(self.points, axis=0)
        self._widths = np.where(widths > 0, widths, 1.0)
        self._numbers: dict[tuple[float, ...], int] = {}
        self._firsts = [self._numbers.setdefault(tuple(row), i) for i, row in enumerate(self.points.tolist())]
        self.distinct = sorted(set(self._firsts))
        with np.errstate(over="ignore"):
            for row, number in zip(self.points.astype(np.float32).tolist(), self._firsts, strict=True):
                self._numbers.setdefault(tuple(row), number)

    def number_of(self, proposal: Array) -> int:
        """Of the row that the proposal is, in float64 or rounded to float32. If it is none, -1."""
        return self._numbers.get(tuple(proposal.tolist()), -1)

    @cached_property
    def neighbours(self) -> list[list[int]]:
        return [self.nearest_to(point, None) for point in self.points]

    def nearest_to(self, proposal: Array, planned: Array | None) -> list[int]:
        """Ties go to the first. A NaN stands for what was planned, or else for the input at rest."""
        wanted = np.where(np.isnan(proposal), self._at_rest if planned is None else planned, proposal)
        wanted = wanted.clip(self.points[0] - _FAR * self._widths, self.points[0] + _FAR * self._widths)
        distances = np.square((self.points[self.distinct] - wanted) / self._widths).sum(axis=1)
        return [self.distinct[index] for index in distances.argsort(kind="stable").tolist()]

    @cached_property
    def levels(self) -> list[Array]:
        """The values that each input takes, rising."""
        return [np.unique(column) for column in self.points.T]

    @property
    def is_grid(self) -> bool:
        return math.prod(map(len, self.levels)) == len(self.distinct)

    def spread(self, count: int) -> list[int]:
        """The action nearest to rest, and then each time the one farthest from those taken."""
        points, taken = self.points / self._widths, self.nearest_to(self._at_rest, None)[:1]
        while len(taken) < min(len(self.distinct), count):
            taken.append(int(np.linalg.norm(points[:, None] - points[taken], axis=2).min(axis=1).argmax()))
        return taken

    def mask(self, allowed: list[int]) -> Mask:
        return np.array([number in allowed for number in self._firsts])
