"""A sweep as a function of the tree, with CasADi's operations in their order, as in `instructions.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import casadi as ca

from pcbf_gym.arrays import Array
from pcbf_gym.compile.c.folding import folded, pruned, used_locals
from pcbf_gym.compile.c.nodes import WORD, SideBySide
from pcbf_gym.compile.instructions import LIBRARY_CALLS, suits_lanes
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.built_ins import negated, sign
from pcbf_gym.compile.program.tree import Expression, Kind, Local, binary, constant, truth
from pcbf_gym.compile.sweep import Loop, operand_of

FIRST, STOP, COUNTS = Local(Kind.INT, "first"), Local(Kind.INT, "stop"), Local(Kind.INTS, "counts")
_I, _J, _ZERO = Local(Kind.INT, "i"), Local(Kind.INT, "j"), constant(0.0)


def _call(name: str, *operands: Expression) -> Expression:
    return tree.Operation(Kind.FLOAT, name, operands)


def _logic(operator: str, *operands: Expression) -> Expression:
    return tree.Operation(Kind.TRUTH, operator, tuple(map(truth, operands)))


_ARITHMETIC = {"ADD": "+", "SUB": "-", "MUL": "*", "DIV": "/", "LT": "<", "LE": "<=", "EQ": "==", "NE": "!="}
_FUNCTIONS = ("sqrt", "fabs", "floor", "ceil", "copysign", "fmin", "fmax")
_OPERATIONS: dict[int, Callable[..., Expression]] = {
    **{getattr(ca, f"OP_{name}"): partial(binary, operator) for name, operator in _ARITHMETIC.items()},
    **{getattr(ca, f"OP_{name.upper()}"): partial(_call, name) for name in _FUNCTIONS},
    **{operation: partial(_call, name) for operation, name in LIBRARY_CALLS.items()},
    ca.OP_NEG: negated,
    ca.OP_SQ: lambda a: binary("*", a, a),
    ca.OP_TWICE: lambda a: binary("*", a, constant(2.0)),
    ca.OP_INV: lambda a: binary("/", constant(1.0), a),
    ca.OP_NOT: lambda a: binary("==", a, _ZERO),
    ca.OP_AND: partial(_logic, "and"),
    ca.OP_OR: partial(_logic, "or"),
    ca.OP_IF_ELSE_ZERO: lambda a, b: tree.choice("select", a, b, _ZERO),
    ca.OP_SIGN: sign,
}


def pointers(loop: Loop) -> list[Local]:
    """The parameter for each of its views."""
    return [Local(Kind.FLOATS, f"{name}.0") for name in (*loop.function.name_in(), *loop.function.name_out())]


def loop_function(loop: Loop, inner_count: int | None) -> tree.Function:
    """Of `FIRST`, `STOP`, `COUNTS` unless the `inner_count` is fixed, and those `pointers` that it uses."""
    body: tree.Block = tuple(_stage(loop, has_inner_loop=inner_count != 1))
    if inner_count != 1:
        count = tree.Load(Kind.INT, tree.Offset(Kind.INTS, COUNTS, _I))
        inner = SideBySide if suits_lanes(loop.function, [*map(operand_of, loop.views)]) else tree.For
        body = (inner(_J, constant(0), count if inner_count is None else constant(inner_count), 1, body),)
    body = pruned((tree.For(_I, FIRST, STOP, 1, body),))
    used = used_locals(body)
    parameters = tuple(each for each in (FIRST, STOP, COUNTS, *pointers(loop)) if each in used)
    return tree.Function(loop.name, parameters, Kind.NOTHING, body)


def _stage(loop: Loop, has_inner_loop: bool) -> Iterator[tree.Statement]:
    """Stores come last, so an output may overwrite an input."""
    function = loop.function
    stores: list[tree.Assign] = []
    entries = [_entries(*each, has_inner_loop) for each in zip(pointers(loop), loop.views, strict=True)]
    held: dict[int, Expression] = {}  # what each of CasADi's registers holds
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_CONST:
            held[targets[0]] = constant(function.instruction_constant(index))
        elif operation == ca.OP_OUTPUT:
            value = held[sources[0]]
            if isinstance(value, Local):  # its register may be used again
                value = Local(Kind.FLOAT, f"out{len(stores)}")
                yield tree.Assign(value, held[sources[0]])
            stores.append(tree.Assign(entries[function.n_in() + targets[0]][targets[1]], value))
        else:
            if operation == ca.OP_INPUT:
                value = entries[sources[0]][sources[1]]
            else:
                value = _OPERATIONS[operation](*(held[source] for source in sources))
            held[targets[0]] = register = Local(Kind.FLOAT, f"w{targets[0]}")
            yield tree.Assign(register, tree.converted(value, Kind.FLOAT))
    yield from stores


def _entries(pointer: Local, view: Array, has_inner_loop: bool) -> list[tree.Load]:
    operand = operand_of(view)
    outer = folded(Kind.INT, "*", (_I, constant(view.strides[0] // WORD * (len(view) > 1))))
    inner = folded(Kind.INT, "*", (_J, constant(operand.inner_stride // WORD * has_inner_loop)))
    first = folded(Kind.INT, "+", (outer, inner))
    indices = (folded(Kind.INT, "+", (first, constant(offset // WORD))) for offset in operand.offsets)
    return [tree.Load(Kind.FLOAT, tree.Offset(Kind.FLOATS, pointer, index)) for index in indices]
