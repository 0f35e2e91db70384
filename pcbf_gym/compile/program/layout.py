"""How objects look to machine code: a table of words for each record, and the type that describes it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.program.tree import Kind
from pcbf_gym.compile.sweep import CompiledRun, Sweep

_SCALARS = {"bool": Kind.TRUTH, "int": Kind.INT, "float": Kind.FLOAT}

# A type lists the kinds of the words that stand for a value. An array is its address and its shape.
VECTOR, INDICES = (Kind.FLOATS, Kind.INT), (Kind.INTS, Kind.INT)
MATRIX, INDEX_MATRIX = (*VECTOR, Kind.INT), (*INDICES, Kind.INT)
SWEEP = (Kind.CODE, Kind.TABLE)
_ARRAYS = {("float64", 1): VECTOR, ("float64", 2): MATRIX, ("int64", 1): INDICES, ("int64", 2): INDEX_MATRIX}


class Variable:
    """A number that compiled code may change. It is one word of its record's `variables`."""

    def __init__(self, slot: int, kind: Kind) -> None:
        self.slot, self.kind = slot, kind

    def __get__(self, record: Record | None, owner: type) -> Any:
        if record is None:
            return self
        if self.kind == Kind.INT:
            return record.variables.view(np.int64).item(self.slot)
        return record.variables[self.slot] if self.kind == Kind.FLOAT else bool(record.variables[self.slot])

    def __set__(self, record: Record, value: float) -> None:
        (record.variables.view(np.int64) if self.kind == Kind.INT else record.variables)[self.slot] = value


class Record:
    """An object that compiled methods work on.

    Its attributes are fixed by the time that a routine is first called: numbers, contiguous float64 and int64
    arrays of one or two axes, sweeps, and other records. Write into the arrays, and never replace them. Other
    attributes are for Python alone. A number that changes is declared on the class, as `cost: float`. Floats
    and bools are then the entries of `variables` in the order declared, so that a sweep can write them.
    """

    variables: Array
    _variable_count = 0

    def __init_subclass__(cls) -> None:
        for name, annotation in vars(cls).get("__annotations__", {}).items():
            if (kind := scalar_kind(annotation)) is not None:
                setattr(cls, name, Variable(cls._variable_count, kind))
                cls._variable_count += 1

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        record = super().__new__(cls)
        record.variables = np.zeros(cls._variable_count)
        return record


@dataclass(frozen=True, eq=False)
class Layout:
    """The type of a record: for each attribute, its first word in the table and its own type."""

    owner: type
    fields: dict[str, tuple[int, Type]]


Type = tuple[Kind, ...] | Layout


def scalar_kind(annotation: Any) -> Kind | None:
    return _SCALARS.get(getattr(annotation, "__name__", annotation))


def kinds_of(type_: Type) -> tuple[Kind, ...]:
    return (Kind.TABLE,) if isinstance(type_, Layout) else type_


def described(value: Any) -> tuple[Type, tuple[Any, ...]] | None:
    """A value's type and words, or None if machine code cannot use it."""
    if isinstance(value, Record):
        layout, table = linked(value)
        return layout, (table.ctypes.data,)
    if isinstance(value, np.ndarray):
        type_ = _ARRAYS.get((value.dtype.name, value.ndim)) if value.flags.c_contiguous else None
        return (type_, (value.ctypes.data, *value.shape)) if type_ else None
    if isinstance(run := value.run if isinstance(value, Sweep) else value, CompiledRun):
        return SWEEP, run.addresses
    if isinstance(value, bool | np.bool_):
        return (Kind.TRUTH,), (int(value),)
    if isinstance(value, int | np.integer):
        return (Kind.INT,), (int(value),)
    return ((Kind.FLOAT,), (float(value),)) if isinstance(value, float) else None


def linked(record: Record) -> tuple[Layout, Indices]:
    """Its layout, and its table. Records that are alike have one layout, and so share their machine code."""
    attributes = vars(record)
    if "_linked" not in attributes:
        fields: list[tuple[str, tuple[int, Type]]] = []
        words: list[Any] = []
        for name, value in attributes.items():
            if found := described(value):
                fields.append((name, (len(words), found[0])))
                words += found[1]
        bits = [np.float64(word).view(np.int64) if isinstance(word, float) else word for word in words]
        attributes["_linked"] = _layout(type(record), tuple(fields)), np.array(bits, np.int64)  # type: ignore[arg-type]
    return attributes["_linked"]


@functools.cache
def _layout(owner: type, fields: tuple[tuple[str, tuple[int, Type]], ...]) -> Layout:
    return Layout(owner, dict(fields))
