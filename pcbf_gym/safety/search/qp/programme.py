"""What the solvers of a dense quadratic programme take and give."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from pcbf_gym.arrays import Array

ActiveSet: TypeAlias = Array  # for each row: 1 at its upper bound, -1 at its lower, else 0

UNBOUNDED = 1e30
ACCURACY = 1e-10  # a thousandth of the least margin


def most_pivots(size: int) -> int:
    """A solver that needs more is going round in circles."""
    return 100 + 10 * size


class Programme:
    """Minimise `z @ hessian @ z / 2 + cost @ z` with `lower <= (z[:boxed], rows @ z) <= upper`.

    Write into the arrays, but replace `hessian`.
    """

    def __init__(self, hessian: Array, rows: Array, boxed: int) -> None:
        self.hessian, self.rows, self.boxed, self.cost = hessian, rows, boxed, np.zeros(len(hessian))
        self.lower, self.upper = np.full(boxed + len(rows), -UNBOUNDED), np.full(boxed + len(rows), UNBOUNDED)
        self.most_pivots = most_pivots(len(hessian))


class Solution(NamedTuple):
    point: Array
    multipliers: Array  # positive at an upper bound, and negative at a lower one


class QpSolver(Protocol):
    def solve(self, start: ActiveSet, new_rows: bool) -> Solution | None:
        """None if infeasible or out of time. It raises `SolverError` where it breaks down."""
