"""Choosing among symbols without a branch. Each is a tree, whose parts the processor works on at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array


def least(values: Sequence[Any]) -> ca.SX:
    """It passes over NaN."""
    return _in_pairs(ca.fmin, values)


def clipped(values: ca.SX, bound: Any) -> ca.SX:
    return ca.fmin(ca.fmax(values, -bound), bound)


def first_least(values: Sequence[Any]) -> ca.SX:
    """The index of the first of the least values. None may be NaN."""
    lowest, count = least(values), len(values)
    return count + least([(value <= lowest) * (index - count) for index, value in enumerate(values)])


def pick(index: ca.SX, options: Sequence[Any]) -> ca.SX:
    return _in_pairs(ca.plus, [ca.if_else(index == i, ca.SX(option), 0) for i, option in enumerate(options)])


def nearest_level(value: ca.SX, levels: Array) -> ca.SX:
    """Exactly one of the rising `levels`, even for NaN."""
    middles = (levels[:-1] + levels[1:]) / 2
    reached = [
        ca.if_else(value <= middle, level, np.inf) for middle, level in zip(middles, levels, strict=False)
    ]
    return least([*reached, levels[-1]])


def _in_pairs(combine: Callable[[Any, Any], Any], values: Sequence[Any]) -> ca.SX:
    if len(values) == 1:
        return ca.SX(values[0])
    middle = len(values) // 2
    return combine(_in_pairs(combine, values[:middle]), _in_pairs(combine, values[middle:]))
