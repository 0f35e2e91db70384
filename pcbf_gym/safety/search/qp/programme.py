"""What the solvers of a dense quadratic programme take and give."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import padded
from pcbf_gym.compile.record import Record

SOLVED, INFEASIBLE, UNFINISHED, BROKEN = range(4)  # the first two are answers

UNBOUNDED = 1e30
ACCURACY = 1e-10  # a thousandth of the least margin


class Programme(Record):
    """Minimise `z @ H @ z / 2 + cost @ z` with `lower <= rows @ z <= upper`. Arrays along `z` are padded.

    `H` is `diag(prices + shift)`, plus `dense` if `is_dense`. An active set has for each row 1 at its upper
    bound, -1 at its lower, and else 0. `sides` is a guess at one. `multipliers` have the same signs.
    """

    is_dense: bool
    shift: float

    def __init__(self, size: int, rows: Array) -> None:
        self.size, self.rows, count = size, rows, len(rows)
        self.cost, self.prices, self.point, self.dense = *(padded(size) for _ in range(3)), padded(size, size)
        self.lower, self.upper = np.full(count, -UNBOUNDED), np.full(count, UNBOUNDED)
        self.sides, self.multipliers = np.zeros((2, count))
        self.most_pivots = 100 + 10 * size  # a solver that needs more is going round in circles

    def make_dense(self) -> None:
        """So that terms can be added to `dense`."""
        if not self.is_dense:
            self.dense[:] = 0.0
            self.is_dense = True

    def weighted_square(self, first: int, stop: int) -> float:
        """`z @ H @ z` over these entries of the point."""
        point = self.point[first:stop]
        total = float(((self.prices[first:stop] + self.shift) * point) @ point)
        for i in range(first, stop if self.is_dense else first):
            total += self.point[i] * float(self.dense[i, first:stop] @ point)
        return total


class QpSolver(Protocol):
    def solve(self, has_new_matrices: bool) -> int:
        """Sets the programme's `point` and `multipliers` if it returns `SOLVED`."""
