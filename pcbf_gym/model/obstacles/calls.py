"""Finding the `keep_out` calls in traced constraints again.

A call leaves its arguments in its result, as a chain of comparisons whose outcome is always true. That
changes no value and no slope. Being plain operations, it lasts through pickles, saved files and any
function that is built on the constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from pcbf_gym.compile.differentiable import rewritten
from pcbf_gym.model.obstacles.geometry import ball_depth, ellipse_depth, polygon_depth

Depth = Callable[..., ca.SX]

# The constant at both ends of a chain names the shape. Saved plants hold these, so they never change.
_TAGS: dict[Depth, float] = {ball_depth: 1.01e300, ellipse_depth: 1.02e300, polygon_depth: 1.03e300}
_SHAPES = {tag: depth for depth, tag in _TAGS.items()}


class Call(NamedTuple):
    depth: Depth
    instant: ca.SX  # its argument

    def traced(self) -> ca.SX:
        """The depth, from which the call can be read back."""
        value = self.depth(self.instant)
        if value.is_constant():
            return value
        chain = value < _TAGS[self.depth]
        for entry in ca.vertsplit(self.instant):
            chain = entry < chain
        return ca.SX.binary(ca.OP_IF_ELSE_ZERO, chain < _TAGS[self.depth], value)


def with_calls_replaced(function: ca.Function, replacement: Callable[[Call], ca.SX]) -> list[ca.SX]:
    """Its outputs. They, and the calls that `replacement` gets, are in the symbols `function.sx_in()`."""

    def result(operation: int, operands: list[ca.SX]) -> ca.SX | None:
        call = _read(operands[0]) if operation == ca.OP_IF_ELSE_ZERO else None
        return None if call is None else replacement(call)

    return rewritten(function, result)


def calls_in(function: ca.Function | None) -> list[Call]:
    """In the symbols `function.sx_in()`."""
    nodes = [] if function is None else function.instructions_sx().elements()
    found = (_read(node.dep(0)) for node in nodes if node.is_op(ca.OP_IF_ELSE_ZERO))
    return [call for call in found if call is not None]


def _read(condition: ca.SX) -> Call | None:
    if (depth := _shape_at(condition)) is None:
        return None
    link, entries = condition.dep(0), []
    while link.is_op(ca.OP_LT) and _shape_at(link) is None:
        link, entries = link.dep(1), [link.dep(0), *entries]
    return Call(depth, ca.vertcat(*entries)) if _shape_at(link) is depth else None


def _shape_at(link: ca.SX) -> Depth | None:
    return _SHAPES.get(float(link.dep(1))) if link.is_op(ca.OP_LT) and link.dep(1).is_constant() else None
