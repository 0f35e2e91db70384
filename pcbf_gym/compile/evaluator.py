"""Calling a CasADi function on NumPy memory, with no conversion and no compiler."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array

_MOST_KERNELS = 16  # of one function: one for each number of rows that it has met


class Kernel:
    """Write into `arrays[name]`, call `run()`, read from `arrays[name]`.

    A CasADi matrix appears transposed, one row a column, and a column vector as a flat array.
    Passing `name=array` makes the kernel work on that memory, which chains kernels without copies.
    """

    def __init__(self, function: ca.Function, **shared: Array) -> None:
        self._buffer, run = function.buffer()
        self.run: Callable[[], None] = run
        self.arrays: dict[str, Array] = {}
        for index, name in enumerate(function.name_in()):
            self._buffer.set_arg(index, self._bind(name, function.sparsity_in(index), shared.get(name)))
        for index, name in enumerate(function.name_out()):
            self._buffer.set_res(index, self._bind(name, function.sparsity_out(index), shared.get(name)))

    def _bind(self, name: str, sparsity: ca.Sparsity, array: Array | None) -> memoryview:
        rows, columns = sparsity.shape
        if array is None:
            array = np.zeros(rows if columns == 1 else (columns, rows))
        if not (sparsity.is_dense() and array.size == rows * columns and array.flags.c_contiguous):
            raise AssertionError(f"{name} does not match the function's memory layout")
        self.arrays[name] = array
        return array.data


class Evaluator:
    """A function of vectors, called from any thread. Rows of vectors give rows, and a lone one is shared."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._per_thread = function, threading.local()

    def __call__(self, *arguments: Array) -> Array:
        shape = arguments[0].shape[:-1]
        kernels: dict[Any, Any] = vars(self._per_thread)
        kernel, slots, result = kernels.get(shape) or self._kernel(shape)
        for index, argument in enumerate(arguments):
            slots[index][...] = argument
        if result.size:
            kernel.run()
        return result.copy()

    def _kernel(self, shape: tuple[int, ...]) -> tuple[Kernel, list[Array], Array]:
        kernels: dict[Any, tuple[Kernel, list[Array], Array]] = vars(self._per_thread)
        if len(kernels) > _MOST_KERNELS:
            kernels.clear()
        count = math.prod(shape)
        kernel = Kernel(self._function.map(max(count, 1)))
        tables = (
            array.reshape(max(count, 1), array.size // max(count, 1)) for array in kernel.arrays.values()
        )
        *slots, result = (table[:count].reshape(*shape, table.shape[1]) for table in tables)
        kernels[shape] = kernel, slots, result
        return kernels[shape]
