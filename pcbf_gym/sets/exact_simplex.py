"""The simplex method in whole numbers: slow, but blind to units, offsets and huge bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array

# Rows may give by this share of their bound, 32 roundings, so that a flat set with rounded rows is not empty.
GIVE = 2.0**-47
_SHORTFALL, _LOOSE_COST, _TRUE_COST = -3, -2, -1  # the tableau's last rows


class Optimum(NamedTuple):
    """`value` is `inf` if there is no limit and `-inf` if there is no point; `point` is then NaN."""

    value: float
    point: Array


def maximise_exactly(direction: Array, H: Array, h: Array) -> Optimum:
    """The largest `direction . z` with `H z <= h`, as the least `h . y` with `H' y = direction`, `y >= 0`."""
    tableau, nowhere = _Tableau(direction, H, h), np.full(len(direction), np.nan)
    tableau.minimise(_SHORTFALL)
    if tableau.cells[_SHORTFALL, -1]:
        return Optimum(math.inf, nowhere)
    tableau.drop_artificial_columns()
    return tableau.optimum() if tableau.minimise(_LOOSE_COST) else Optimum(-math.inf, nowhere)


class _Tableau:
    """A row a coordinate. Columns: the rows of `H`, an artificial one a coordinate, and the right side."""

    def __init__(self, direction: Array, H: Array, h: Array) -> None:
        self._count, dim = H.shape
        self.cells = np.zeros((dim + 3, self._count + dim + 1), dtype=object)
        self._basis = list(range(self._count, self._count + dim))
        self._divisor = 1
        self._row_factors = []
        for row, (column, target) in enumerate(zip(H.T, direction, strict=True)):
            whole, factor = _whole_numbers([*column, target], sign=-1 if target < 0 else 1)
            self.cells[row, : self._count], self.cells[row, -1] = whole[:-1], whole[-1]
            self._row_factors.append(factor)
        self.cells[_SHORTFALL] = -self.cells[:dim].sum(axis=0)
        self.cells[range(dim), self._basis] = 1
        loose = (Fraction(bound) + abs(Fraction(bound)) * Fraction(GIVE) for bound in h)
        self.cells[_LOOSE_COST, : self._count] = _whole_numbers(loose)[0]
        self.cells[_TRUE_COST, : self._count], self._cost_factor = _whole_numbers(h)

    def minimise(self, cost_row: int) -> bool:
        """False if the cost has no lower limit."""
        stalled = False
        while len(improving := np.flatnonzero((costs := self.cells[cost_row, : self._count]) < 0)):
            # The steepest column is quick, and the first one cannot cycle (Bland's rule).
            column = int(improving[0] if stalled else costs.argmin())
            ratios = [
                (Fraction(self.cells[row, -1], self.cells[row, column]), basic, row)
                for row, basic in enumerate(self._basis)
                if self.cells[row, column] > 0
            ]
            if not ratios:
                return False
            step, _, row = min(ratios)
            stalled = step == 0
            self._pivot(row, column)
        return True

    def drop_artificial_columns(self) -> None:
        for row, basic in enumerate(self._basis):
            if basic >= self._count and len(columns := np.flatnonzero(self.cells[row, : self._count])):
                if self.cells[row, columns[0]] < 0:
                    self.cells[row] *= -1
                self._pivot(row, int(columns[0]))

    def optimum(self) -> Optimum:
        scale = -self._divisor * self._cost_factor
        *prices, value = self.cells[_TRUE_COST, self._count :]
        point = [
            _quotient(price * each, scale) for price, each in zip(prices, self._row_factors, strict=True)
        ]
        return Optimum(_quotient(value, scale), np.array(point))

    def _pivot(self, row: int, column: int) -> None:
        # Every entry is a determinant, so the division leaves no remainder (Bareiss).
        kept = self.cells[row].copy()
        self.cells = (self.cells * kept[column] - np.outer(self.cells[:, column], kept)) // self._divisor
        self.cells[row], self._divisor, self._basis[row] = kept, kept[column], column


def _whole_numbers(values: Iterable[float | Fraction], sign: int = 1) -> tuple[list[int], int]:
    """`values` times a power of two that makes them whole, and that factor."""
    ratios = [value.as_integer_ratio() for value in values]
    factor = sign * max((denominator for _, denominator in ratios), default=1)
    return [numerator * (factor // denominator) for numerator, denominator in ratios], factor


def _quotient(numerator: int, denominator: int) -> float:
    try:
        return numerator / denominator + 0.0  # never -0.0
    except OverflowError:
        return math.inf if (numerator > 0) == (denominator > 0) else -math.inf
