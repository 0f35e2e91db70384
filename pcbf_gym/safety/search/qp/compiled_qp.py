"""`Pivoting` as machine code. With this processor's vector units it is about four times as quick as DAQP."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import is_compiled
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.base import SolverError
from pcbf_gym.safety.search.qp.pivoting import (
    GOING_ON,
    INFEASIBLE,
    NEW_MATRICES,
    NEW_VECTORS,
    SOLVED,
    UNFINISHED,
    Pivoting,
)
from pcbf_gym.safety.search.qp.programme import ActiveSet, Programme, Solution

_PIVOTS_A_CALL = 32  # between two looks at the clock
_FIRM_PRICE = 0.1  # it more than halves the pivots of a recovery; 0.01 and 1 did less
# In the filter stage a smaller price does as much, but only where the plan has many inputs.
_GENTLE_PRICE, _MANY_VARIABLES = 1e-3, 200


class CompiledQp:
    def __init__(
        self, programme: Programme, deadline: Deadline, work: Pivoting, pivot: Callable[[int, int], int]
    ) -> None:
        self._programme, self._deadline, self._work, self._pivot = programme, deadline, work, pivot
        size, boxed = len(programme.cost), programme.boxed
        work.rows[:boxed, :size] = np.eye(boxed, size)
        self._rows, self._cost, self._point = work.rows[boxed:, :size], work.cost[:size], work.x[:size]
        self._rows[...] = programme.rows
        self._loaded_hessian: Array | None = None

    @classmethod
    def if_possible(cls, programme: Programme, deadline: Deadline) -> CompiledQp | None:
        work = Pivoting(len(programme.cost), programme.lower, programme.upper)
        pivot = work.solve
        return cls(programme, deadline, work, pivot) if is_compiled(pivot) else None

    def solve(self, start: ActiveSet, new_rows: bool) -> Solution | None:
        programme, change = self._programme, NEW_VECTORS
        if new_rows:
            self._rows[...], change = programme.rows, NEW_MATRICES
        if programme.hessian is not self._loaded_hessian:
            self._load_hessian(programme.hessian)
            change = NEW_MATRICES
        self._cost[...], self._work.sides[...] = programme.cost, start
        outcome = self._pivot(change, _PIVOTS_A_CALL)
        if outcome == UNFINISHED:
            outcome = self._finish()
        if outcome == UNFINISHED and self._deadline.was_met:
            return None
        if outcome == SOLVED:
            return Solution(self._point.copy(), self._work.multipliers.copy())
        if outcome == INFEASIBLE:
            return None
        raise SolverError(
            "the active set did not settle" if outcome == UNFINISHED else "the data is not finite"
        )

    def _finish(self) -> int:
        """A nearly linear programme wanders from corner to corner. A firmer cost shows it the way first."""
        work, prices = self._work, self._programme.hessian.diagonal()
        extra = 0.0 if work.is_dense[0] else _extra_price(prices)
        if not extra:
            return self._to_the_end(GOING_ON)
        scales = work.scales.copy()
        work.scales[: len(prices)], self._loaded_hessian = (prices + extra) ** -0.5, None
        outcome = self._to_the_end(NEW_MATRICES)
        work.scales[...] = scales
        return self._to_the_end(NEW_MATRICES) if outcome == SOLVED else outcome

    def _to_the_end(self, change: int) -> int:
        for _ in range(0, self._programme.most_pivots, _PIVOTS_A_CALL):
            if self._deadline.has_passed():
                break
            if (outcome := self._pivot(change, _PIVOTS_A_CALL)) != UNFINISHED:
                return outcome
            change = GOING_ON
        return UNFINISHED

    def _load_hessian(self, hessian: Array) -> None:
        work, size, self._loaded_hessian = self._work, len(hessian), None
        work.scales[:size] = hessian.diagonal() ** -0.5
        work.is_dense[0] = np.count_nonzero(hessian != 0) > size  # counting floats is several times slower
        if work.is_dense[0]:
            root, failed = dpotrf(hessian, lower=True)
            if failed:
                raise SolverError("the cost is not positive definite")
            work.factor[:, :size] = dtrtri(root, lower=True)[0]
        self._loaded_hessian = hessian


def _extra_price(prices: Array) -> float:
    if prices.max() < _FIRM_PRICE:
        return _FIRM_PRICE
    return _GENTLE_PRICE if len(prices) > _MANY_VARIABLES and prices.min() < _GENTLE_PRICE else 0.0
