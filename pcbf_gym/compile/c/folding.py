"""Leaving out what need not happen at run time: operations on constants, and values that nothing uses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pcbf_gym.compile.c.effects import writes
from pcbf_gym.compile.c.nodes import walk
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Constant, Expression, Kind, Local, Operation

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "neg": np.negative},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "not": np.logical_not, "abs": np.abs, "sqrt": np.sqrt},
    **{"%": np.fmod, "//": lambda a, b: (a - np.fmod(a, b)) // b},  # towards zero, as in machine code
    **{"convert": lambda value: value},
}
_NUMBERS: dict[Kind, Callable[[Any], float]] = {Kind.TRUTH: bool, Kind.INT: int, Kind.FLOAT: float}


@np.errstate(all="ignore")
def folded(kind: Kind, operator: str, operands: tuple[Expression, ...]) -> Expression:
    values = [each.value if isinstance(each, Constant) else None for each in operands]
    if operator in ("and", "or"):
        return _logic(operator, operands)
    if operator in ("if", "select") and values[0] is not None:
        return operands[1 if values[0] else 2]
    if operator in _ON_CONSTANTS and kind in _NUMBERS and None not in values:
        return Constant(kind, _NUMBERS[kind](_ON_CONSTANTS[operator](*values)))
    if kind == Kind.INT and len(operands) == 2:  # with floats, even adding zero can change a sign
        return _shorter_index(operator, *operands) or Operation(kind, operator, operands)
    return Operation(kind, operator, operands)


def _shorter_index(operator: str, left: Expression, right: Expression) -> Expression | None:
    zero, one = tree.constant(0), tree.constant(1)
    if (operator, right) in (("+", zero), ("-", zero), ("*", one)):
        return left
    if (operator, left) in (("+", zero), ("*", one)):
        return right
    if operator == "*" and zero in (left, right) and not writes(left, right):
        return zero
    if operator == "-" and isinstance(left, Operation) and left.operator == "+" and not writes(left):
        return left.operands[1] if left.operands[0] == right else None  # the length of a slice
    return None


def _logic(operator: str, operands: tuple[Expression, ...]) -> Expression:
    decisive, kept = operator == "or", []
    for operand in operands:
        if not isinstance(operand, Constant):
            kept.append(operand)
        elif bool(operand.value) == decisive:
            return Operation(Kind.TRUTH, operator, (*kept, operand)) if writes(*kept) else operand
    if len(kept) > 1:
        return Operation(Kind.TRUTH, operator, tuple(kept))
    return kept[0] if kept else tree.constant(not decisive)


def pruned(body: tree.Block) -> tree.Block:
    """Without the statements that have no effect."""
    while (shorter := tuple(_needed(body, used_locals(body)))) != body:
        body = shorter
    return body


def used_locals(body: tree.Block) -> set[Local]:
    """Those that are read, other than for their own next value."""
    used: set[Local] = set()
    for node in walk(body):
        if isinstance(node, tree.Assign) and isinstance(node.target, Local):
            used |= _locals(node.value) - (set() if writes(node.value) else {node.target})
        elif isinstance(node, tree.Statement):
            parts = (part for name, part in vars(node).items() if name != "index")
            used |= _locals(*(part for part in parts if isinstance(part, Expression)))
    return used


def _locals(*values: Expression) -> set[Local]:
    return {node for node in walk(*values) if isinstance(node, Local)}


def _needed(block: tree.Block, used: set[Local]) -> Iterator[tree.Statement]:
    for node in block:
        if isinstance(node, tree.Assign) and isinstance(node.target, Local) and node.target not in used:
            node = tree.Evaluate(node.value)
        elif isinstance(node, tree.If):
            node = tree.If(node.test, tuple(_needed(node.then, used)), tuple(_needed(node.otherwise, used)))
            node = node if node.then or node.otherwise else tree.Evaluate(node.test)
        elif isinstance(node, tree.For | tree.While):
            node = replace(node, body=tuple(_needed(node.body, used)))
        if not _does_nothing(node, used):
            yield node


def _does_nothing(node: tree.Statement, used: set[Local]) -> bool:
    if isinstance(node, tree.For):
        return not (node.body or node.index in used or writes(node.first, node.stop))
    return isinstance(node, tree.Evaluate) and not writes(node.call)
