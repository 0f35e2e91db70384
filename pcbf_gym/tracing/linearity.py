"""Telling from a function's operations whether it is affine."""

from __future__ import annotations

import casadi as ca

_SUMS = frozenset({ca.OP_ASSIGN, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE})


def is_affine(function: ca.Function) -> bool:
    """Whether every operation on a value that depends on the inputs is known to be affine.

    Slopes cannot tell: sign, floor, copysign and comparisons have slope zero without being constant.
    """
    if not function.is_a("SXFunction"):
        symbols = function.sx_in()
        function = ca.Function("scalar_operations", symbols, function.call(symbols))
    varies: dict[int, bool] = {}  # by register, which later instructions overwrite
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        if operation == ca.OP_OUTPUT:
            continue
        if operation in (ca.OP_INPUT, ca.OP_PARAMETER, ca.OP_CONST):
            result_varies = operation != ca.OP_CONST
        else:
            operands = [varies[register] for register in function.instruction_input(index)]
            result_varies = any(operands)
            if result_varies and not _keeps_affine(operation, operands):
                return False
        varies.update(dict.fromkeys(function.instruction_output(index), result_varies))
    return True


def _keeps_affine(operation: int, operands_vary: list[bool]) -> bool:
    if operation == ca.OP_MUL:
        return not all(operands_vary)
    if operation == ca.OP_DIV:
        return not operands_vary[1]
    return operation in _SUMS
