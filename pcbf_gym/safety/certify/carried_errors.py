"""The disturbances that are on their way along a tail: what each has become, with like ones merged."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.compile.lanes import Rows, padded
from pcbf_gym.compile.record import Record

# Two errors that point the same way add to every row what their sum does. This is the cosine of 6 degrees.
_ALIKE = 0.995
_DIED_OUT = 1e-7  # of a fresh error: a thousand of these are far below the reserve, whichever way they point
_FEWEST_TO_MERGE = 40


class CarriedErrors(Record):
    """The first `count` columns of `matrices` each map one step's disturbance to an error in the state.

    Merging keeps the work along a tail about linear in its length. The first error is never merged.
    """

    count: int
    _limit: int

    def __init__(self, state_dim: int, most: int) -> None:
        self.matrices, self._identity = padded(state_dim**2, most), np.eye(state_dim).reshape(-1)

    def begin(self, errors: Rows) -> None:
        self.count, self._limit = len(errors[0]), _FEWEST_TO_MERGE
        for entry in range(len(errors)):
            self.matrices[entry, : self.count] = errors[entry]

    def add_fresh(self) -> None:
        if self.count >= self._limit:
            self._merge()
            self._limit = max(_FEWEST_TO_MERGE, self.count + self.count // 2)
        for entry in range(len(self._identity)):
            self.matrices[entry, self.count] = self._identity[entry]
        self.count += 1

    def _merge(self) -> None:
        """Each with its neighbour in age, at most once."""
        kept, column = 1, 1
        while column < self.count:
            stretch = self._stretch(column) if column + 1 < self.count else 0.0
            for entry in range(len(self.matrices)):
                row = self.matrices[entry]
                row[kept] = stretch * (row[column] + row[column + 1]) if stretch > 0 else row[column]
            kept, column = kept + 1, column + (2 if stretch > 0 else 1)
        self.count = kept

    def _stretch(self, column: int) -> float:
        """What makes the sum of this error and the next as large as both. Zero if they must stay apart."""
        first, second, product = 0.0, 0.0, 0.0
        for entry in range(len(self.matrices)):
            one, other = self.matrices[entry, column], self.matrices[entry, column + 1]
            first, second, product = first + one * one, second + other * other, product + one * other
        first, second = math.sqrt(first), math.sqrt(second)
        if first + second < _DIED_OUT:
            return 1.0
        if not product >= _ALIKE * first * second:
            return 0.0
        return (first + second) / math.sqrt(first * first + second * second + 2 * product)
