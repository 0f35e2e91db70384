"""A matrix that does not compute, but notes down a compiled loop for each operation on it."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import with_slack
from pcbf_gym.compile.sweep import Run, Sweep, copying, each_index, repeated


class RecordedMatrix:
    """It has the part of NumPy's interface that `algebra.py` uses. Running `steps` fills its `memory`."""

    __array_ufunc__ = None  # so that an array on the left hands over to the methods below

    def __init__(self, memory: Array, steps: list[Run]) -> None:
        self.memory, self._steps = memory, steps

    def __matmul__(self, other: Any) -> RecordedMatrix:
        return self._product(self.memory, self._by_rows(other))

    def __rmatmul__(self, other: Array) -> RecordedMatrix:
        return self._product(other, self._by_rows(self))

    def __add__(self, other: Any) -> RecordedMatrix:
        return self._entrywise(operator.add, other)

    def __mul__(self, other: Any) -> RecordedMatrix:
        return self._entrywise(operator.mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> RecordedMatrix:
        return self * -1.0

    def __abs__(self) -> RecordedMatrix:
        return self._entrywise(lambda left, _: ca.fabs(left), 0.0)

    def row_maxima(self) -> RecordedMatrix:
        result = self._new(len(self.memory), 1)
        self._steps.append(
            Sweep(lambda row: {"most": ca.mmax(row)}, {"row": self.memory}, {"most": result.memory}).run
        )
        return result

    def __getitem__(self, index: Any) -> RecordedMatrix:
        """Slices only, which are views."""
        return RecordedMatrix(self.memory[index], self._steps)

    def swapaxes(self, first: int, second: int) -> RecordedMatrix:
        return RecordedMatrix(self.memory.swapaxes(first, second), self._steps)

    def stacked_under(self, upper: Any) -> RecordedMatrix:
        parts = _memory(upper), self.memory
        result = self._new(len(parts[0]) + len(parts[1]), self.memory.shape[1])
        self._steps += map(copying, parts, np.split(result.memory, [len(parts[0])]))
        return result

    def by_columns(self, function: Callable[[ca.SX, ca.SX], ca.SX], shared: Any) -> RecordedMatrix:
        """`function(shared, column)` for each column, of the same length."""
        result = self._new(*self.memory.shape)
        reads = {"shared": repeated(_memory(shared), self.memory.shape[1]), "column": self._by_rows(self).T}
        self._steps.append(
            each_index(
                lambda shared, column: {"new": function(shared, column)}, reads, {"new": result.memory.T}
            )
        )
        return result

    def _product(self, left: Array, right: Array) -> RecordedMatrix:
        rows, columns = len(left), right.shape[1]
        reads = {"row": repeated(left, columns, 1), "column": repeated(right.T, rows)}
        return self._each_entry(lambda row, column: {"entry": ca.dot(row, column)}, reads, rows, columns)

    def _entrywise(self, combine: Callable[[Any, Any], Any], other: Any) -> RecordedMatrix:
        left, right = self._by_rows(self), self._by_rows(other)
        reads = {"left": left, "right": np.broadcast_to(right, left.shape)}
        return self._each_entry(lambda left, right: {"entry": combine(left, right)}, reads, *left.shape)

    def _each_entry(self, body: Any, reads: dict[str, Array], rows: int, columns: int) -> RecordedMatrix:
        result = self._new(rows, columns)
        self._steps.append(Sweep(body, reads, {"entry": result.memory}, [columns] * rows).run)
        return result

    def _by_rows(self, matrix: Any) -> Array:
        """Its memory, or a copy in which the entries of a row are neighbours, and so can go side by side."""
        memory = _memory(matrix)
        if not memory.ndim or memory.strides[1] == memory.itemsize:
            return memory
        copy = with_slack(*memory.shape)
        self._steps.append(copying(memory, copy))
        return copy

    def _new(self, rows: int, columns: int) -> RecordedMatrix:
        return RecordedMatrix(with_slack(rows, columns), self._steps)


def _memory(matrix: Any) -> Array:
    return matrix.memory if isinstance(matrix, RecordedMatrix) else np.asarray(matrix, float)
