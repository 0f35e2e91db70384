"""Compiled methods against Python running the same source."""

from __future__ import annotations

import gc
import math

import numpy as np
import pytest

from pcbf_gym.compile import methods
from pcbf_gym.compile.lanes import add, assign, clear, dot, multiply, padded, rotate, subtract_rows
from pcbf_gym.compile.matrix_sweep import NumpySweep
from pcbf_gym.compile.methods import compiled
from pcbf_gym.compile.sweep import CompiledRun, Sweep

VALUES = [0.0, -0.0, 0.3, -2.5, 1e300, math.inf, -math.inf, math.nan]
LIMIT = 7


def machine_code(method):
    run = compiled(method)
    assert isinstance(run, CompiledRun)
    return run


class Scalars:
    def __init__(self):
        self.values, self.found, self.calls = np.array(VALUES), np.zeros((len(VALUES) ** 2, 9)), 0

    def tabulate(self) -> int:
        row = 0
        for i in range(len(self.values) - 1, -1, -1):
            for j in range(len(self.values)):
                self._fill(row, self.values[i], self.values[j])
                row += 1
        return row

    def _fill(self, row: int, a: float, b: float) -> None:
        found = self.found[row]
        found[0], found[1] = min(a, b), max(a, b)
        found[2] = (a + b) * (a - b) / (1 + abs(b))
        found[3] = math.sqrt(abs(a)) if a < b or not a >= 0 else -b
        found[4], found[5], found[6] = a == b, a != b, a <= b and b > 0.1
        a, b = b, a
        self.found[row, 7], self.found[row, 8] = a - 2 * b, row / 2

    def count(self, first: int, stop: int) -> int:
        total = 0
        while True:
            if first >= stop:
                break
            elif first == LIMIT:
                return -total
            total += first
            first += 1
        self.calls += 1
        return total * self.calls

    def unknown(self) -> int:
        return [1, 2][self.calls]


class Vectors:
    def __init__(self, rows, size):
        rng, self.size = np.random.default_rng(0), size
        self.matrix, self.vector, self.products = padded(rows, size), padded(size), padded(rows)
        self.matrix[:, :size], self.vector[:size] = rng.normal(size=(rows, size)), rng.normal(size=size)

    def work(self) -> int:
        multiply(self.products, self.matrix, len(self.matrix), self.vector)
        subtract_rows(self.vector, self.products, self.matrix, len(self.matrix))
        rotate(self.matrix[0], self.matrix[1], 0.6, 0.8)
        add(self.matrix[2], dot(self.matrix[0], self.matrix[1], self.size), self.matrix[0], self.size)
        assign(self.matrix[1], -2.0, self.matrix[2], self.size)
        clear(self.matrix[0])
        return 0


def test_arithmetic_and_comparisons_are_pythons_even_on_nan():
    native, python = Scalars(), Scalars()
    with np.errstate(all="ignore"):
        assert machine_code(native.tabulate)() == python.tabulate() == 64
    np.testing.assert_array_equal(native.found, python.found)


def test_loops_end_as_in_python_and_the_code_keeps_its_memory_alive():
    count, python = machine_code(Scalars().count), Scalars()
    gc.collect()
    for bounds in [(0, 0), (1, 5), (3, 20), (8, 11), (-3, 2)]:
        assert count(*bounds) == python.count(*bounds)


@pytest.mark.parametrize(("rows", "size"), [(3, 1), (4, 8), (9, 13), (7, 40)])
def test_vector_operations_are_numpys(rows, size):
    native = Vectors(rows, size)
    matrix, vector = native.matrix.copy(), native.vector.copy()
    machine_code(native.work)()
    np.testing.assert_allclose(native.vector, vector - matrix.T @ matrix @ vector, atol=1e-12)
    first, second = np.array([[0.6, 0.8], [-0.8, 0.6]]) @ matrix[:2]
    third = matrix[2] + first @ second * first
    np.testing.assert_allclose(native.matrix[:3], [0 * third, -2 * third, third], atol=1e-12)


class Caller:
    def __init__(self, kind=Sweep):
        self.values = np.full((1, 1, 1), 0.1)
        self.double = kind(lambda x: {"x": 2 * x}, {"x": self.values}, {"x": self.values}).run
        self.count, self.values = compiled(Scalars().count), self.values.reshape(-1)

    def call(self, stop: int) -> int:
        self.double()
        self.values[0] = np.float32(self.values[0])
        return self.count(1, stop) if stop else -1


def test_a_method_calls_sweeps_and_other_methods_if_those_are_compiled():
    caller = Caller()
    call = machine_code(caller.call)
    assert (call(5), call(0)) == (1 + 2 + 3 + 4, -1)
    assert caller.values.tolist() == [float(np.float32(0.4))]
    assert not isinstance(compiled(Caller(NumpySweep).call), CompiledRun)


def test_python_that_cannot_be_compiled_is_named():
    with pytest.raises(NotImplementedError, match=r"\[1, 2\] cannot be compiled"):
        compiled(Scalars().unknown)


def test_a_system_that_forbids_compiling_runs_the_python(monkeypatch):
    def forbid(*_):
        raise OSError("no executable memory")

    monkeypatch.setattr(methods, "link_routine", forbid)
    monkeypatch.setattr(methods, "_routine", methods._routine.__wrapped__)
    count = Scalars().count
    assert compiled(count) is count
