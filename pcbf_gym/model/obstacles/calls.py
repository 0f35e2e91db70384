"""Finding the `keep_out` calls in traced constraints again.

A call gives the minimum of its depth and a huge number, which depends on a chain of comparisons with each of
its arguments. That changes no value and no slope. Being plain operations, the chain lasts through pickles,
saved files and any function that is built on the constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from pcbf_gym.compile.differentiable import rewritten
from pcbf_gym.model.obstacles.geometry import Depth, ball_depth, ellipse_depth, polygon_depth

# The constant at both ends of a chain names the shape. Saved plants hold these, so they never change.
_SHAPES: dict[float, Depth] = {1.01e300: ball_depth, 1.02e300: ellipse_depth, 1.03e300: polygon_depth}
_TAGS = {depth.__name__: tag for tag, depth in _SHAPES.items()}  # by name, since tracing may copy a function


class Call(NamedTuple):
    depth: Depth
    instant: ca.SX  # its argument

    def traced(self) -> ca.SX:
        """The depth, from which the call can be read back."""
        value, tag = self.depth(self.instant), _TAGS[self.depth.__name__]
        if value.is_constant():
            return value
        chain = value < tag
        for entry in ca.vertsplit(self.instant):
            chain = entry < chain
        # CasADi would move a factor into a bare choice, but it leaves a minimum as it is.
        return ca.fmin(value, ca.SX.binary(ca.OP_IF_ELSE_ZERO, chain < tag, value + tag))


def with_calls_replaced(function: ca.Function, replacement: Callable[[Call], ca.SX]) -> list[ca.SX]:
    """Its outputs. They, and the calls that `replacement` gets, are in the symbols `function.sx_in()`."""

    def result(operation: int, operands: list[ca.SX]) -> ca.SX | None:
        call = _call_among(operands) if operation == ca.OP_FMIN else None
        return None if call is None else replacement(call)

    return rewritten(function, result)


def calls_in(function: ca.Function | None) -> list[Call]:
    """In the symbols `function.sx_in()`."""
    nodes = [] if function is None else function.instructions_sx().elements()
    found = (_call_among([node.dep(0), node.dep(1)]) for node in nodes if node.is_op(ca.OP_FMIN))
    return [call for call in found if call is not None]


def _call_among(operands: list[ca.SX]) -> Call | None:
    found = (_read(operand.dep(0)) for operand in operands if operand.is_op(ca.OP_IF_ELSE_ZERO))
    return next((call for call in found if call is not None), None)


def _read(condition: ca.SX) -> Call | None:
    if (depth := _shape_at(condition)) is None:
        return None
    link = condition.dep(0)
    entries: list[ca.SX] = []
    while link.is_op(ca.OP_LT) and _shape_at(link) is None:
        link, entries = link.dep(1), [link.dep(0), *entries]
    return Call(depth, ca.vertcat(*entries)) if _shape_at(link) is depth else None


def _shape_at(link: ca.SX) -> Depth | None:
    return _SHAPES.get(float(link.dep(1))) if link.is_op(ca.OP_LT) and link.dep(1).is_constant() else None
