"""Interval arithmetic: bounds on a traced function over boxes of its argument.

Rounding is monotone, so these are bounds on the numbers that the function gives in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array

Interval = tuple[Any, Any]  # the lowest and highest value in each box; NaN where nothing is known


@np.errstate(all="ignore")
def bounds_over(function: ca.Function, low: Array, high: Array) -> tuple[Array, Array]:
    """For one box a row, a row of bounds on the result. They are NaN where it may be undefined."""
    results = np.zeros((2, len(low), function.numel_out(0)))
    places = function.sparsity_out(0).find()
    held: dict[int, Interval] = {}  # what each of CasADi's registers holds
    for index in range(function.n_instructions()):
        operation, reads = function.instruction_id(index), function.instruction_input(index)
        writes = function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            results[0, :, places[writes[1]]], results[1, :, places[writes[1]]] = held[reads[0]]
        elif operation == ca.OP_INPUT:
            held[writes[0]] = low[:, reads[1]], high[:, reads[1]]
        elif operation == ca.OP_CONST:
            held[writes[0]] = (np.float64(function.instruction_constant(index)),) * 2
        elif operation in _RULES:
            held[writes[0]] = _RULES[operation](*(held[each] for each in reads))
        else:
            held.update(dict.fromkeys(writes, (np.nan, np.nan)))
    return results[0], results[1]


def _hull(*values: Any) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _monotone(function: Callable[..., Any]) -> Callable[..., Interval]:
    """For a function that rises in every argument, or falls in every one."""
    return lambda *arguments: _hull(*(function(*ends) for ends in zip(*arguments, strict=True)))


def _product(a: Interval, b: Interval) -> Interval:
    """An infinite end stands for large numbers, and zero times those is zero."""
    return _hull(
        *(np.where((x == 0) & np.isinf(y) | np.isinf(x) & (y == 0), 0.0, x * y) for x in a for y in b)
    )


def _quotient(a: Interval, b: Interval) -> Interval:
    has_one_sign = (b[0] > 0) | (b[1] < 0)
    return _hull(*(np.where(has_one_sign, x / y, np.nan) for x in a for y in b))


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    is_fixed = exponent[0] == exponent[1]
    is_even = is_fixed & (exponent[0] % 2 == 0)
    low, high = (np.where(is_even, *ends) for ends in zip(_size(base), base, strict=True))
    is_monotone = (low > 0) | (is_fixed & (exponent[0] >= 0))
    return _hull(*(np.where(is_monotone, x**y, np.nan) for x in (low, high) for y in exponent))


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def bounds(a: Interval) -> Interval:
        low, high = _hull(*map(function, a))
        has_trough, has_crest = (
            np.ceil((a[0] - at) / (2 * np.pi)) <= (a[1] - at) / (2 * np.pi) for at in (crest + np.pi, crest)
        )
        return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)

    return bounds


def _truth(a: Interval) -> Interval:
    return _monotone(np.sign)(_size(a))


_RULES: dict[int, Callable[..., Interval]] = {
    ca.OP_ADD: _monotone(np.add),
    ca.OP_SUB: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    ca.OP_NEG: _monotone(np.negative),
    ca.OP_TWICE: lambda a: (2 * a[0], 2 * a[1]),
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_INV: lambda a: _quotient((1.0, 1.0), a),
    ca.OP_FABS: _size,
    ca.OP_SQ: lambda a: _monotone(np.square)(_size(a)),
    ca.OP_HYPOT: lambda a, b: _monotone(np.hypot)(_size(a), _size(b)),
    ca.OP_COSH: lambda a: _monotone(np.cosh)(_size(a)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: _wave(np.sin, np.pi / 2),
    ca.OP_COS: _wave(np.cos, 0.0),
    ca.OP_ATAN2: lambda y, x: (-np.pi, np.pi),
    ca.OP_LT: lambda a, b: (1.0 * (a[1] < b[0]), 1.0 - (a[0] >= b[1])),
    ca.OP_LE: lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 - (a[0] > b[1])),
    ca.OP_NOT: lambda a: _monotone(lambda truth: 1 - truth)(_truth(a)),
    ca.OP_AND: lambda a, b: _monotone(np.minimum)(_truth(a), _truth(b)),
    ca.OP_OR: lambda a, b: _monotone(np.maximum)(_truth(a), _truth(b)),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: _product(_truth(condition), a),
    ca.OP_FMIN: _monotone(np.minimum),
    ca.OP_FMAX: _monotone(np.maximum),
    ca.OP_SQRT: _monotone(np.sqrt),
    ca.OP_EXP: _monotone(np.exp),
    ca.OP_EXPM1: _monotone(np.expm1),
    ca.OP_LOG: _monotone(np.log),
    ca.OP_LOG1P: _monotone(np.log1p),
    ca.OP_TANH: _monotone(np.tanh),
    ca.OP_SINH: _monotone(np.sinh),
    ca.OP_ATAN: _monotone(np.arctan),
    ca.OP_ASIN: _monotone(np.arcsin),
    ca.OP_ACOS: _monotone(np.arccos),
    ca.OP_SIGN: _monotone(np.sign),
    ca.OP_FLOOR: _monotone(np.floor),
    ca.OP_CEIL: _monotone(np.ceil),
}
