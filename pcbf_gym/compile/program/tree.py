"""The typed tree between the parser and a back end. Each node has one plain counterpart in C."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum


class Kind(IntEnum):
    """Numbers widen from each of the first four to the next."""

    TRUTH, INT, FLOAT, PACK = range(4)  # a pack is `LANES` floats
    FLOATS, INTS, TABLE, CODE = range(4, 8)  # addresses
    NOTHING = 8


@dataclass(frozen=True)
class Expression:
    kind: Kind


@dataclass(frozen=True)
class Constant(Expression):
    value: float


@dataclass(frozen=True)
class Local(Expression):
    name: str


@dataclass(frozen=True)
class Field(Expression):
    """A word of a record's table, which never changes."""

    table: Expression
    slot: int


@dataclass(frozen=True)
class Offset(Expression):
    address: Expression
    entries: Expression


@dataclass(frozen=True)
class Load(Expression):
    address: Expression


@dataclass(frozen=True)
class Operation(Expression):
    """An operator as Python spells it, or `neg`, `abs`, `sqrt`, `float32`, `convert`, `sum`, `any`, `select`.

    `and`, `or` and `if` work out only the operands that they need. `select` works out all three. `clock`
    has none, and gives seconds.
    """

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Call(Expression):
    function: Function
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Statement:
    pass


Block = tuple[Statement, ...]


@dataclass(frozen=True)
class Assign(Statement):
    target: Local | Load
    value: Expression


@dataclass(frozen=True)
class Evaluate(Statement):
    call: Expression


@dataclass(frozen=True)
class Move(Statement):
    """Copies entries, which may overlap."""

    target: Expression
    source: Expression
    count: Expression


@dataclass(frozen=True)
class RunSweep(Statement):
    code: Expression
    table: Expression
    first: Expression
    stop: Expression


@dataclass(frozen=True)
class If(Statement):
    test: Expression
    then: Block
    otherwise: Block


@dataclass(frozen=True)
class For(Statement):
    index: Local
    first: Expression
    stop: Expression
    step: int
    body: Block


@dataclass(frozen=True)
class While(Statement):
    test: Expression
    body: Block


@dataclass(frozen=True)
class Jump(Statement):
    is_break: bool  # else it continues


@dataclass(frozen=True)
class Return(Statement):
    value: Expression | None


@dataclass(frozen=True, eq=False)
class Function:
    name: str
    parameters: tuple[Local, ...]
    returns: Kind
    body: Block = field(repr=False)
    is_small: bool = False  # worth inlining


def constant(value: float) -> Constant:
    kind = Kind.TRUTH if isinstance(value, bool) else Kind.INT if isinstance(value, int) else Kind.FLOAT
    return Constant(kind, value)


def converted(value: Expression, kind: Kind) -> Expression:
    if value.kind == kind:
        return value
    if isinstance(value, Constant) and value.kind < kind:
        return Constant(kind, value.value)
    return Operation(kind, "convert", (value,))


def widened(value: Expression, kind: Kind) -> Expression:
    if value.kind != kind and not value.kind < kind <= Kind.PACK:
        raise TypeError(f"{value.kind.name} does not fit into {kind.name}")
    return converted(value, kind)


def binary(operator: str, left: Expression, right: Expression) -> Expression:
    """Operands of different kinds are widened to the same one, as in NumPy."""
    kind = max(left.kind, right.kind, Kind.FLOAT if operator == "/" else Kind.INT)
    is_comparison = operator in ("<", "<=", ">", ">=", "==", "!=")
    operands = widened(left, kind), widened(right, kind)
    return Operation(Kind.TRUTH if is_comparison else kind, operator, operands)


def truth(value: Expression) -> Expression:
    return value if value.kind == Kind.TRUTH else binary("!=", value, constant(0))


def choice(operator: str, test: Expression, first: Expression, second: Expression) -> Expression:
    kind = max(first.kind, second.kind)
    return Operation(kind, operator, (truth(test), widened(first, kind), widened(second, kind)))
