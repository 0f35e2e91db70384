"""Linear algebra on symbols that stays right wherever an entry passes through zero."""

from __future__ import annotations

from functools import cache

import casadi as ca
import numpy as np

_LARGEST_FOR_CRAMER = 3  # which needs no branches, and up to here is as cheap and accurate as elimination


def determinant(matrix: ca.SX) -> ca.SX:
    """By minors, which never divides."""
    size = matrix.size1()

    @cache
    def minor(columns: tuple[int, ...]) -> ca.SX:
        row, total = size - len(columns), ca.SX(0 if columns else 1)
        for place, column in enumerate(columns):
            if not matrix[row, column].is_zero():
                total += (-1) ** place * matrix[row, column] * minor(columns[:place] + columns[place + 1 :])
        return total

    return minor(tuple(range(size)))


def solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """CasADi's own chooses its pivots once, and divides by zero at a state where one vanishes."""
    if matrix.is_constant():
        return ca.DM(np.linalg.inv(ca.evalf(matrix).full())) @ right
    if matrix.size1() <= _LARGEST_FOR_CRAMER:
        return _adjugate(matrix) @ right / determinant(matrix)
    return _eliminate(matrix, right)


def _adjugate(matrix: ca.SX) -> ca.SX:
    size = matrix.size1()
    without = [[other for other in range(size) if other != index] for index in range(size)]
    return ca.blockcat(
        [
            [
                (-1) ** (row + column) * determinant(matrix[without[column], without[row]])
                for column in range(size)
            ]
            for row in range(size)
        ]
    )


def _eliminate(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Gaussian elimination, with the largest pivot chosen at each evaluation."""
    size = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for pivot in range(size):
        below = [row for row in range(pivot + 1, size) if not rows[row][pivot].is_zero()]
        for row in below:
            swap = ca.fabs(rows[row][pivot]) > ca.fabs(rows[pivot][pivot])
            rows[pivot], rows[row] = (
                ca.if_else(swap, rows[row], rows[pivot]),
                ca.if_else(swap, rows[pivot], rows[row]),
            )
        for row in below:
            rows[row] = rows[row] - rows[row][pivot] / rows[pivot][pivot] * rows[pivot]
    solution = ca.SX.zeros(right.shape)
    for row in reversed(range(size)):
        solution[row, :] = (rows[row][:, size:] - rows[row][:, :size] @ solution) / rows[row][row]
    return solution
