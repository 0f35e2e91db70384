"""Matrix operations that are spelt differently for symbols, recorded matrices and stacks of NumPy's."""

from __future__ import annotations

from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgesv

from pcbf_gym.arrays import Array
from pcbf_gym.compile.recorded_matrix import RecordedMatrix

Matrix: TypeAlias = Any


def constant(values: Array, like: Matrix) -> Matrix:
    """`values`, ready to combine with `like`. Among symbols its zeros then cost nothing."""
    return ca.sparsify(ca.DM(values)) if isinstance(like, ca.SX) else values


def transpose(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, ca.SX) else matrix.swapaxes(-1, -2)


def symmetric(matrix: Matrix) -> Matrix:
    return ca.triu2symm(ca.triu(matrix)) if isinstance(matrix, ca.SX) else (matrix + transpose(matrix)) * 0.5


def split_rows(matrix: Matrix, count: int) -> tuple[Matrix, Matrix]:
    if isinstance(matrix, ca.SX):
        return matrix[:count, :], matrix[count:, :]
    return matrix[..., :count, :], matrix[..., count:, :]


def row_products(left: Matrix, right: Matrix) -> Matrix:
    """The product of each row with its partner, as a column."""
    if isinstance(left, RecordedMatrix):
        return (left * right) @ np.ones((left.memory.shape[1], 1))
    return ca.sum2(left * right) if isinstance(left, ca.SX) else (left * right).sum(axis=-1, keepdims=True)


def stack(upper: Matrix, lower: Matrix) -> Matrix:
    if isinstance(lower, RecordedMatrix):
        return lower.stacked_under(upper)
    return ca.vertcat(upper, lower) if isinstance(lower, ca.SX) else np.concatenate([upper, lower], axis=-2)


def absolute(matrix: Matrix) -> Matrix:
    return ca.fabs(matrix) if isinstance(matrix, ca.SX) else abs(matrix)


def largest_products(rows: Matrix, columns: Array) -> Matrix:
    """For each row, its largest product with any of the columns, as a column."""
    if isinstance(rows, ca.SX):
        return ca.vertcat(*(ca.mmax(row) for row in ca.vertsplit(rows @ constant(columns, rows))))
    if isinstance(rows, RecordedMatrix):
        return (rows @ columns).row_maxima()
    # One flat product, with the maximum down its long side, is ten times quicker than the stacked form.
    return (columns.T @ rows.reshape(-1, len(columns)).T).max(axis=0).reshape(*rows.shape[:-1], 1)


def solve_definite(matrix: Matrix, right: Matrix) -> Matrix:
    """`matrix⁻¹ right` for a positive definite matrix. It gives NaN rather than raise."""
    if isinstance(matrix, ca.SX):
        return ca.ldl_solve(right, *ca.ldl(symmetric(matrix)))
    if isinstance(right, RecordedMatrix):
        return right.by_columns(solve_definite, matrix)
    if matrix.ndim == 2:  # without NumPy's checks, which take longer than the solve
        *_, solution, failed = dgesv(matrix, right)
        return np.full_like(right, np.nan) if failed else solution
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
