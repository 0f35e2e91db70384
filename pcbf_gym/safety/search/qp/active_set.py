"""`Pivoting` on a programme. With this processor's vector units it is about four times as quick as DAQP."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows, add, assign, clear, dot, padded
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.qp.pivoting import GOING_ON, NEW_MATRICES, NEW_VECTORS, Pivoting
from pcbf_gym.safety.search.qp.programme import BROKEN, SOLVED, UNFINISHED, Programme

PIVOTS_A_CALL = 32  # between two looks at the clock
_FIRM_PRICE = 0.1  # it more than halves the pivots of a recovery; 0.01 and 1 did less
# In the filter stage a smaller price does as much, but only where the plan has many inputs.
_GENTLE_PRICE, _MANY_VARIABLES = 1e-3, 200


class ActiveSetSolver(Record):
    _is_indexed: bool

    def __init__(self, programme: Programme, deadline: Deadline) -> None:
        self._programme, self._deadline, self._work = programme, deadline, Pivoting(programme)
        self._row = padded(programme.size)

    @routine
    def solve(self, has_new_matrices: bool) -> int:
        change = NEW_VECTORS
        if has_new_matrices or not self._is_indexed:
            self._is_indexed, change = self._load_hessian(), NEW_MATRICES
            if not self._is_indexed:
                return BROKEN
        outcome = self._work.solve(change, PIVOTS_A_CALL)
        return self._finish() if outcome == UNFINISHED else outcome

    def _finish(self) -> int:
        """A nearly linear programme wanders from corner to corner. A firmer cost shows it the way first."""
        extra = self._extra_price()
        if extra == 0:
            return self._to_the_end(GOING_ON)
        self._load_scales(extra)
        outcome = self._to_the_end(NEW_MATRICES)
        self._load_scales(0.0)
        self._is_indexed = outcome == SOLVED
        return self._to_the_end(NEW_MATRICES) if outcome == SOLVED else outcome

    def _extra_price(self) -> float:
        programme = self._programme
        prices = programme.prices[: programme.size]
        if programme.is_dense or prices.max() < _FIRM_PRICE:
            return 0.0 if programme.is_dense else _FIRM_PRICE
        return _GENTLE_PRICE if programme.size > _MANY_VARIABLES and prices.min() < _GENTLE_PRICE else 0.0

    def _to_the_end(self, change: int) -> int:
        for _ in range(0, self._programme.most_pivots, PIVOTS_A_CALL):
            if self._deadline.has_passed():
                self._is_indexed = False
                break
            outcome = self._work.solve(change, PIVOTS_A_CALL)
            if outcome != UNFINISHED:
                return outcome
            change = GOING_ON
        return UNFINISHED

    def _load_scales(self, extra: float) -> None:
        programme, size = self._programme, self._programme.size
        self._work.scales[:size] = 1 / np.sqrt(programme.prices[:size] + programme.shift + extra)

    def _load_hessian(self) -> bool:
        """False if it is not positive definite."""
        programme, root, work = self._programme, self._work.factor, self._work
        work.is_dense = programme.is_dense
        if not programme.is_dense:
            self._load_scales(0.0)
            return True
        for i in range(programme.size):
            row, diagonal = root[i], programme.dense[i, i] + programme.prices[i] + programme.shift
            clear(row)
            for j in range(i):  # Cholesky's factor, row by row
                row[j] = (programme.dense[i, j] - dot(row, root[j], j)) / root[j, j]
            rest = diagonal - dot(row, row, i)
            if not rest > 0:
                return False
            row[i], work.scales[i] = math.sqrt(rest), 1 / math.sqrt(diagonal)
        _invert(root, self._row)
        return True


def _invert(lower: Rows, former: Array) -> None:
    """In place. Each row needs only its `former` self, and the inverse's rows above it."""
    for i in range(len(lower)):
        row = lower[i]
        former[:] = row
        clear(row)
        row[i] = 1.0
        for j in range(i):
            add(row, -former[j], lower[j], j + 1)
        assign(row, 1 / former[i], row, i + 1)
