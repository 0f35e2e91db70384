"""Stand-ins for the NumPy functions whose own code needs the values of its arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.tracing.symbols import matrices
from pcbf_gym.tracing.symbols.elementwise import interpolate
from pcbf_gym.tracing.symbols.entries import as_entries, as_sx, holds_symbols


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    choose = np.frompyfunc(lambda *entries: ca.if_else(*map(as_sx, entries)), 3, 1)
    return choose(*map(as_entries, (condition, chosen, otherwise)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    knots, values = as_entries(xp), as_entries(fp)
    if knots.ndim != 1 or knots.shape != values.shape:
        raise ValueError("np.interp needs as many values as knots")
    if period is not None:
        x, knots, left, right = x % abs(period), knots % abs(period), None, None
        knots, values = np.sort(knots), values[np.argsort(knots)]
        knots = np.concatenate([knots[-1:] - abs(period), knots, knots[:1] + abs(period)])
        values = np.concatenate([values[-1:], values, values[:1]])
    table = list(map(as_sx, knots)), list(map(as_sx, values))
    ends = as_sx(values[0] if left is None else left), as_sx(values[-1] if right is None else right)
    return np.frompyfunc(lambda entry: interpolate(as_sx(entry), *table, *ends), 1, 1)(as_entries(x))


def _square(matrix: Any) -> ca.SX:
    entries = as_entries(matrix, keep_columns=True)
    if entries.ndim != 2 or len(entries) != entries.shape[1]:
        raise ValueError(f"expected one square matrix, not shape {entries.shape}")
    return as_sx(entries)


def _solve(a: Any, b: Any) -> Any:
    right = as_entries(b)
    solution = matrices.solve(_square(a), as_sx(right))
    return as_entries(solution, keep_columns=True).reshape(right.shape)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = np.atleast_1d(x)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        return np.sqrt(np.square(x).sum(axes, keepdims=keepdims))
    sizes = np.abs(x)
    if len(axes) == 2:
        if abs(ord) not in (1, np.inf):
            raise ValueError("of the matrix norms, 'fro', 1 and inf can be traced")
        sizes = sizes.sum(axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
    if len(axes) == 2 or abs(ord) == np.inf:
        return (sizes.max if ord > 0 else sizes.min)(axes, keepdims=keepdims)
    return (sizes**ord).sum(axes, keepdims=keepdims) ** (1 / ord)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """For LAPACK's functions, which also meet constant matrices that were made ready to hold symbols."""

    def call(*args: Any, **options: Any) -> Any:
        if holds_symbols(args):
            raise TypeError(f"np.linalg.{function.__name__} works on constant matrices only")
        numbers = (np.asarray(each, float) if isinstance(each, np.ndarray) else each for each in args)
        return function(*numbers, **options)

    return call


_LAPACK = (np.linalg.cholesky, np.linalg.eig, np.linalg.eigh, np.linalg.lstsq, np.linalg.pinv, np.linalg.svd)

FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.interp: _interp,
    np.round: _round,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.det: lambda a: matrices.determinant(_square(a)),
    np.linalg.norm: _norm,
    **{function: _on_numbers(function) for function in _LAPACK},
}
