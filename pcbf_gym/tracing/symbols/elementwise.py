"""What each NumPy ufunc does to scalar symbols."""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca


def _mod(value: ca.SX, period: ca.SX) -> ca.SX:
    """With the sign of the period, as in NumPy. C's has the sign of the value."""
    rest = ca.fmod(value, period)
    return rest + ca.if_else(ca.sign(rest) * period < 0, period, 0)


def _rint(value: ca.SX) -> ca.SX:
    return value - ca.remainder(value, 1)  # halves go to the even neighbour


def _either(first: ca.SX, second: ca.SX) -> ca.SX:
    return ca.ne(ca.logic_not(first), ca.logic_not(second))


_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt fabs sign copysign floor ceil fmod fmin fmax "
    "hypot power erf"
)

OPERATIONS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{
        f"arc{name}": getattr(ca, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "negative": lambda value: -value,
    "reciprocal": lambda value: 1 / value,
    "square": lambda value: value * value,
    "float_power": ca.power,
    "cbrt": lambda value: ca.sign(value) * ca.fabs(value) ** (1 / 3),
    "exp2": lambda value: 2**value,
    "log2": lambda value: ca.log(value) / math.log(2),
    "logaddexp": lambda first, second: ca.logsumexp(ca.vertcat(first, second)),
    "expit": lambda value: (1 + ca.tanh(value / 2)) / 2,
    **dict.fromkeys(("positive", "conjugate"), lambda value: value),
    **dict.fromkeys(("deg2rad", "radians"), lambda value: value * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda value: value * (180 / math.pi)),
    "absolute": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "clip": lambda value, low, high: ca.fmin(ca.fmax(value, low), high),
    "heaviside": lambda value, at_zero: ca.if_else(ca.eq(value, 0), at_zero, value > 0),
    "remainder": _mod,
    "floor_divide": lambda value, period: ca.floor((value - _mod(value, period)) / period + 0.5),
    "rint": _rint,
    "trunc": lambda value: ca.sign(value) * ca.floor(ca.fabs(value)),
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    # Symbols are real numbers, so the bitwise operators can only be meant for comparisons' results.
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), _either),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
}


def interpolate(value: ca.SX, knots: list[ca.SX], heights: list[ca.SX], left: ca.SX, right: ca.SX) -> ca.SX:
    """`np.interp` at one point."""
    result = left
    for start, end, first, last in zip(knots, knots[1:], heights, heights[1:], strict=False):
        result = ca.if_else(value >= start, (last - first) / (end - start) * (value - start) + first, result)
    return ca.if_else(value > knots[-1], right, ca.if_else(value >= knots[-1], heights[-1], result))
