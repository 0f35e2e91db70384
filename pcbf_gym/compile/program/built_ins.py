"""The functions of Python and NumPy that a compiled method may call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Expression, Kind, binary, constant
from pcbf_gym.compile.program.views import extreme, mapped


def negated(value: Expression) -> Expression:
    if isinstance(value, tree.Constant):  # so that a range knows its direction
        return constant(-value.value)
    return tree.Operation(value.kind, "neg", (value,))


def _of_float(operator: str, value: Expression) -> Expression:
    return tree.Operation(Kind.FLOAT, operator, (tree.widened(value, Kind.FLOAT),))


def _keeping_first(relation: str, first: Expression, second: Expression) -> Expression:
    """Python's `min` and `max` keep the first unless the second is beyond it."""
    return tree.choice("select", binary(relation, second, first), second, first)


def sign(value: Expression) -> Expression:
    zero = constant(0.0)
    below = tree.choice("select", binary("<", value, zero), constant(-1.0), value)
    return tree.choice("select", binary(">", value, zero), constant(1.0), below)


BUILT_INS: dict[object, Callable[..., Any]] = {
    len: lambda array: array.words[1],
    min: partial(_keeping_first, "<"),
    max: partial(_keeping_first, ">"),
    bool: tree.truth,
    int: partial(tree.converted, kind=Kind.INT),
    float: partial(tree.converted, kind=Kind.FLOAT),
    math.sqrt: partial(_of_float, "sqrt"),
    np.float32: partial(_of_float, "float32"),
    time.perf_counter: lambda: tree.Operation(Kind.FLOAT, "clock", ()),
    np.zeros: lambda lanes: tree.Constant(Kind.PACK, 0.0),
    abs: partial(mapped, partial(_of_float, "abs")),
    np.abs: partial(mapped, partial(_of_float, "abs")),
    np.sqrt: partial(mapped, partial(_of_float, "sqrt")),
    np.sign: partial(mapped, sign),
    np.minimum: partial(mapped, partial(extreme, "min")),
    np.maximum: partial(mapped, partial(extreme, "max")),
    np.where: partial(mapped, partial(tree.choice, "select")),
}
