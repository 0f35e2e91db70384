"""A model's twin that solvers can differentiate everywhere."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

# Far below any quantity that a plant works with, yet its reciprocal does not overflow.
_TINY = 1e-200


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    is_fraction = exponent.is_constant() and not float(exponent).is_integer()
    return (ca.fmax(base, _TINY) if is_fraction else base) ** exponent


def _within_one(value: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(value, -1 + 2.0**-53), 1 - 2.0**-53)


_TAMED: dict[int, Callable[..., ca.SX]] = {
    ca.OP_SQRT: lambda value: ca.sqrt(ca.fmax(value, _TINY)),
    ca.OP_HYPOT: lambda a, b: ca.sqrt(ca.fmax(a * a + b * b, _TINY)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_LOG: lambda value: ca.log(ca.fmax(value, _TINY)),
    ca.OP_ASIN: lambda value: ca.asin(_within_one(value)),
    ca.OP_ACOS: lambda value: ca.acos(_within_one(value)),
    ca.OP_ATAN2: lambda y, x: ca.atan2(y, x + (x * x + y * y == 0) * _TINY**0.5),
}
_JUMPS = {
    ca.OP_SIGN,
    ca.OP_COPYSIGN,
    ca.OP_LT,
    ca.OP_LE,
    ca.OP_FLOOR,
    ca.OP_CEIL,
    ca.OP_FMOD,
    ca.OP_REMAINDER,
}


def has_jumps(function: ca.Function) -> bool:
    """Whether it may change in ways that its slopes do not show."""
    return any(function.instruction_id(index) in _JUMPS for index in range(function.n_instructions()))


def tamed(function: ca.Function) -> ca.Function:
    """The same values, but finite and flat where a root or the like has no slope or no value.

    The slope of `|v| v` at rest is then zero, not NaN. Certificates use the function itself, never this.
    """
    operations = [function.instruction_id(index) for index in range(function.n_instructions())]
    if _TAMED.keys().isdisjoint(operations):
        return function

    def result(operation: int, operands: list[ca.SX]) -> ca.SX | None:
        return _TAMED[operation](*operands) if operation in _TAMED else None

    return ca.Function(function.name(), function.sx_in(), rewritten(function, result))


def rewritten(function: ca.Function, result: Callable[[int, list[ca.SX]], ca.SX | None]) -> list[ca.SX]:
    """Its outputs, with each operation replaced by its `result`, unless that is None."""
    operations = [function.instruction_id(index) for index in range(function.n_instructions())]
    inputs, outputs = function.sx_in(), [ca.SX(function.sparsity_out(k)) for k in range(function.n_out())]
    # Only a call's own node says which function it calls.
    calls = iter(node for node in function.instructions_sx().elements() if node.is_call())
    held: dict[int, ca.SX] = {}  # what each of CasADi's registers holds
    for index, operation in enumerate(operations):
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            outputs[targets[0]].nz[targets[1]] = held[sources[0]]
        elif operation == ca.OP_INPUT:
            held[targets[0]] = inputs[sources[0]].nz[sources[1]]
        elif operation == ca.OP_CONST:
            held[targets[0]] = ca.SX(function.instruction_constant(index))
        elif operation == ca.OP_CALL:
            results = _call(next(calls).which_function(), [held[source] for source in sources])
            held.update(zip(targets, results, strict=True))
        else:
            operands = [held[source] for source in sources]
            other = result(operation, operands)
            held[targets[0]] = _apply(operation, operands) if other is None else other
    return outputs


def _apply(operation: int, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)


def _call(function: ca.Function, entries: list[ca.SX]) -> list[ca.SX]:
    remaining = iter(entries)
    arguments = [
        ca.SX(function.sparsity_in(k), ca.vertcat(ca.SX(0, 1), *(next(remaining) for _ in range(size))))
        for k, size in enumerate(map(function.nnz_in, range(function.n_in())))
    ]
    return [result.nz[k] for result in function.call(arguments) for k in range(result.nnz())]
