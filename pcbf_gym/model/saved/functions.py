"""A CasADi function as a list of named operations, each on the results of earlier ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from pcbf_gym.model.saved.entries import Entry, plain_number
from pcbf_gym.model.saved.tables import plain_table, read_table

_UNARY = (
    *("neg", "sq", "twice", "inv", "sqrt", "exp", "expm1", "log", "log1p", "fabs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfinv", "not"),
)
_BINARY = (
    *("add", "sub", "mul", "div", "pow", "constpow", "atan2", "hypot", "fmod", "remainder", "copysign"),
    *("fmin", "fmax", "lt", "le", "eq", "ne", "and", "or", "if_else_zero"),
)
# Files hold the names, since CasADi's own numbers may change between its versions.
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in (*_UNARY, *_BINARY)}
_NAMES = {code: name for name, code in _CODES.items()}


def plain_function(function: ca.Function, input_names: Sequence[str]) -> dict[str, Any]:
    """Of a scalar-operation (`SX`) function with one dense output."""
    operations: list[list[Any]] = []
    outputs = [0] * function.numel_out(0)
    tables: list[ca.Function] = []
    held: dict[int, int] = {}  # the operation whose result each of CasADi's registers holds
    expressions = function.instructions_sx()
    for index in range(function.n_instructions()):
        code, sources = function.instruction_id(index), function.instruction_input(index)
        targets = function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            outputs[targets[1]] = held[sources[0]]
            continue
        if code == ca.OP_CALL:
            number, at = (
                _table_number(expressions[index].which_function(), tables),
                [held[s] for s in sources],
            )
            results = [["lookup", number, output, *at] for output in range(len(targets))]
        elif code == ca.OP_INPUT:
            results = [["input", input_names[sources[0]], sources[1]]]
        elif code == ca.OP_CONST:
            results = [["constant", plain_number(function.instruction_constant(index))]]
        elif code in _NAMES:
            results = [[_NAMES[code], *(held[source] for source in sources)]]
        else:
            raise ValueError(f"the format has no name for the operation in {expressions[index]!s:.80}")
        for target, result in zip(targets, results, strict=True):
            held[target] = len(operations)
            operations.append(result)
    return {
        "type": "operations",
        "inputs": {name: function.numel_in(index) for index, name in enumerate(input_names)},
        "tables": [plain_table(table) for table in tables],
        "operations": operations,
        "outputs": outputs,
    }


def read_function(entry: Entry, sizes: Mapping[str, int], output_size: int | None) -> ca.Function:
    """`sizes` has the inputs that it must take, by name and in order. With no `output_size`, any will do."""
    entry["type"].one_of(["operations"])
    entry.allow_only("type", "inputs", "tables", "operations", "outputs")
    if entry["inputs"].value != sizes:
        raise entry["inputs"].fault(
            f"must be {dict(sizes)} to fit the sets, not {entry['inputs'].value!r:.60}"
        )
    graph = _Graph(sizes, [read_table(table) for table in entry["tables"].items()])
    for operation in entry["operations"].items():
        graph.add(operation)
    outputs = [graph.result(output) for output in entry["outputs"].items(output_size)]
    if not outputs:
        raise entry["outputs"].fault("is empty")
    return ca.Function("f", list(graph.symbols.values()), [ca.vertcat(*outputs)])


class _Graph:
    def __init__(self, sizes: Mapping[str, int], tables: list[ca.Function]) -> None:
        self.symbols = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        self._tables = tables
        self._results: list[ca.SX] = []
        self._lookups: dict[tuple[int, ...], ca.SX] = {}

    def add(self, operation: Entry) -> None:
        if not (parts := operation.items()):
            raise operation.fault("is empty")
        name = parts[0].one_of(["input", "constant", "lookup", *_CODES])
        if name == "input":
            symbol = self.symbols[operation.items(3)[1].one_of(self.symbols)]
            result = symbol[parts[2].whole(0, symbol.numel() - 1)]
        elif name == "constant":
            result = ca.SX(operation.items(2)[1].number())
        elif name == "lookup":
            result = self._look_up(operation)
        else:
            apply, count = (ca.SX.unary, 1) if name in _UNARY else (ca.SX.binary, 2)
            result = apply(_CODES[name], *map(self.result, operation.items(1 + count)[1:]))
        self._results.append(result)

    def result(self, reference: Entry) -> ca.SX:
        return self._results[reference.whole(0, len(self._results) - 1)]

    def _look_up(self, operation: Entry) -> ca.SX:
        if len(operation.items()) < 2:
            raise operation.fault("names no table")
        number = operation.items()[1].whole(0, len(self._tables) - 1)
        table = self._tables[number]
        _, _, output, *at = operation.items(3 + table.numel_in(0))
        call = (number, *(each.whole() for each in at))
        if call not in self._lookups:  # a table's outputs share one call
            self._lookups[call] = table(ca.vertcat(*map(self.result, at)))
        return self._lookups[call][output.whole(0, table.numel_out(0) - 1)]


def _table_number(table: ca.Function, known: list[ca.Function]) -> int:
    """Its place among the `known` ones, which it joins if it is new."""
    if hash(table) not in map(hash, known):  # a CasADi function hashes to its address
        known.append(table)
    return list(map(hash, known)).index(hash(table))
