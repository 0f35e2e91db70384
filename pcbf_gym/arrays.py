"""Turning what users pass into checked float64 arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MAX_DIMENSION = 1_000


def as_numbers(value: Any, name: str) -> Array:
    """A fresh, contiguous float64 copy of `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(np.float64, order="C")
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be real numbers in a list or an array, not {value!r:.80}.")


def as_flat(value: Any, name: str) -> Array:
    """A scalar or a column as a flat array. Other shapes are left for the caller to refuse."""
    array = as_numbers(value, name)
    return array.reshape(-1) if array.ndim == 0 or array.shape[1:] == (1,) else array


def as_vector(value: Any, size: int, name: str) -> Array:
    """`size` numbers, flat or in a column; a scalar stands for one."""
    vector = as_numbers(value, name)
    if vector.shape == (size,):
        return vector
    if vector.shape == (size, 1) or (vector.ndim == 0 and size == 1):
        return vector.reshape(size)
    raise ValueError(f"{name} has shape {vector.shape}, but must have shape ({size},).")


def as_rows(value: Any, size: int, name: str) -> Array:
    """One row of `size` numbers an item; a flat array stands for items of one number."""
    rows = as_numbers(value, name)
    if rows.ndim == 1 and size == 1:
        return rows.reshape(-1, 1)
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"{name} has shape {rows.shape}, but must have shape (count, {size}).")
    return rows


def as_points(z: ArrayLike, dim: int) -> Array:
    """One point or rows of them, not copied if they already fit. A column is one point."""
    points = np.atleast_1d(np.asarray(z, dtype=np.float64))
    if points.shape[-1] != dim:
        if points.shape == (dim, 1):
            return points[:, 0]
        raise ValueError(f"The set has {dim} dimensions, but the point has shape {points.shape}.")
    return points


def as_matrix(value: Any, name: str) -> Array:
    """A finite, read-only matrix; a scalar or a flat array stands for one row."""
    matrix = np.atleast_2d(as_numbers(value, name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix.")
    require_finite(matrix, name)
    return frozen(matrix)


def require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity: {array!s:.200}.")


def require_dimension(size: int, name: str) -> None:
    if not 1 <= size <= MAX_DIMENSION:
        raise ValueError(f"{name} has {size:,} dimensions; from 1 to the limit of {MAX_DIMENSION:,} work.")


def frozen(array: ArrayLike) -> Array:
    """A read-only copy, safe to share."""
    copy = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy
