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
    if len(operands) == 2 and operands[0].kind == Kind.INT:  # with floats, even adding zero can change a sign
        if (operator, values[1]) in (("+", 0), ("-", 0), ("*", 1)):
            return operands[0]
        if (operator, values[0]) in (("+", 0), ("*", 1)):
            return operands[1]
        first = operands[0]
        if (
            isinstance(first, Operation)
            and operator == "-"
            and (first.operator, first.operands[0]) == ("+", operands[1])
        ):
            return (
                Operation(kind, operator, operands) if writes(first) else first.operands[1]
            )  # a slice's length
        if operator == "*" and 0 in values and not writes(*operands):
            return Constant(kind, 0)
    return Operation(kind, operator, operands)


def _logic(operator: str, operands: tuple[Expression, ...]) -> Expression:
    decisive, kept = operator == "or", []
    for operand in operands:
        if not isinstance(operand, Constant):
            kept.append(operand)
        elif bool(operand.value) == decisive:
            return then(tuple(kept), operand, operator)
    if len(kept) > 1:
        return Operation(Kind.TRUTH, operator, tuple(kept))
    return kept[0] if kept else tree.constant(not decisive)


def then(earlier: tuple[Expression, ...], value: Expression, operator: str = ",") -> Expression:
    """`value`, after whatever the `earlier` operands write."""
    return Operation(value.kind, operator, (*earlier, value)) if writes(*earlier) else value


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
            used |= _locals(*(each for each in vars(node).values() if isinstance(each, Expression)))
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
            if isinstance(node, tree.For) and not (
                node.body or node.index in used or writes(node.first, node.stop)
            ):
                continue
        if not (isinstance(node, tree.Evaluate) and not writes(node.call)):
            yield node
