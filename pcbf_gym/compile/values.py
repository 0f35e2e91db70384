"""The values of compiled methods, and the arithmetic on them, in LLVM's terms."""

from __future__ import annotations

import ast
from typing import Any, TypeAlias

from llvmlite import ir

from pcbf_gym.compile.lanes import LANES

Value: TypeAlias = Any

TRUTH, INT, FLOAT = ir.IntType(1), ir.IntType(64), ir.DoubleType()
PACK = ir.VectorType(FLOAT, LANES)
# An array is its address and its shape.
VECTOR = ir.LiteralStructType([FLOAT.as_pointer(), INT])
MATRIX = ir.LiteralStructType([FLOAT.as_pointer(), INT, INT])
INDICES = ir.LiteralStructType([INT.as_pointer(), INT])
ROUTINE = ir.LiteralStructType([INT, INT])  # the address of machine code, and that of its data

_WIDENING = (TRUTH, INT, FLOAT, PACK)
_ON_INTS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_LANE_NUMBER = ir.IntType(32)


def literal(number: float) -> Value:
    return {bool: TRUTH, int: INT, float: FLOAT}[type(number)](number)


class Arithmetic(ir.IRBuilder):
    """Operands of different types are widened to the same one, as in NumPy."""

    def widened(self, value: Value, kind: ir.Type) -> Value:
        if value.type == kind:
            return value
        if _WIDENING.index(value.type) > _WIDENING.index(kind):
            raise TypeError(f"{value.type} does not fit into {kind}")
        if kind == PACK:
            first = self.insert_element(PACK(None), self.widened(value, FLOAT), _LANE_NUMBER(0))
            return self._picked(first, [0] * LANES)
        return self.zext(value, INT) if kind == INT else self.sitofp(self.widened(value, INT), FLOAT)

    def alike(self, *values: Value, least: ir.Type = INT) -> list[Value]:
        kind = max([least, *(value.type for value in values)], key=_WIDENING.index)
        return [self.widened(value, kind) for value in values]

    def combined(self, operator: ast.operator, left: Value, right: Value) -> Value:
        left, right = self.alike(left, right, least=INT if type(operator) in _ON_INTS else FLOAT)
        return getattr(self, (_ON_INTS if left.type == INT else _ON_FLOATS)[type(operator)])(left, right)

    def compared(self, relation: ast.cmpop, left: Value, right: Value) -> Value:
        left, right = self.alike(left, right)
        if left.type == INT:
            return self.icmp_signed(_RELATIONS[type(relation)], left, right)
        compare = self.fcmp_unordered if isinstance(relation, ast.NotEq) else self.fcmp_ordered  # for NaN
        return compare(_RELATIONS[type(relation)], left, right)

    def truth(self, value: Value) -> Value:
        return value if value.type == TRUTH else self.compared(ast.NotEq(), value, INT(0))

    def as_float32(self, value: Value) -> Value:
        return self.fpext(self.fptrunc(value, ir.FloatType()), FLOAT)

    def call_routine(self, routine: Value, integers: list[Value]) -> Value:
        """The result means nothing if the routine is a sweep."""
        address, data = (self.extract_value(routine, part) for part in range(2))
        kind = ir.FunctionType(INT, [INT] * (1 + len(integers)))
        return self.call(self.inttoptr(address, kind.as_pointer()), [data, *integers])

    def extreme(self, relation: ast.cmpop, first: Value, second: Value) -> Value:
        """Python's `min` or `max`, which keep the first unless the second is beyond it."""
        first, second = self.alike(first, second)
        return self.select(self.compared(relation, second, first), second, first)

    def intrinsic(self, name: str, value: Value) -> Value:
        return self.call(self.module.declare_intrinsic(name, [FLOAT]), [self.widened(value, FLOAT)])

    def summed(self, pack: Value) -> Value:
        count = LANES
        while count := count // 2:
            pack = self.fadd(
                self._picked(pack, [*range(count)]), self._picked(pack, [*range(count, 2 * count)])
            )
        return self.extract_element(pack, _LANE_NUMBER(0))

    def has_nonzero(self, pack: Value) -> Value:
        bits = self.bitcast(self.compared(ast.NotEq(), pack, FLOAT(0.0)), ir.IntType(LANES))
        return self.icmp_unsigned("!=", bits, bits.type(0))

    def array(self, kind: ir.Type, *parts: Value) -> Value:
        array = kind(None)
        for number, part in enumerate(parts):
            array = self.insert_value(array, part, number)
        return array

    def row(self, matrix: Value, index: Value) -> Value:
        width = self.extract_value(matrix, 2)
        return self.array(VECTOR, self.entry(matrix, self.mul(index, width)), width)

    def entry(self, array: Value, index: Value) -> Value:
        """Its address. Nothing checks the index."""
        return self.gep(self.extract_value(array, 0), [index], inbounds=True)

    def _picked(self, pack: Value, lanes: list[int]) -> Value:
        return self.shuffle_vector(pack, pack, ir.VectorType(_LANE_NUMBER, len(lanes))(lanes))
