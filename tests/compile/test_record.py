"""Compiled methods against Python running the same source."""

from __future__ import annotations

import gc
import math

import numpy as np
import pytest

from pcbf_gym.compile import jit
from pcbf_gym.compile.lanes import add, assign, clear, dot, multiply, padded, rotate, subtract_rows
from pcbf_gym.compile.matrix_sweep import NumpySweep
from pcbf_gym.compile.record import Record, interpret, is_compiled, routine
from pcbf_gym.compile.sweep import Sweep

VALUES = [0.0, -0.0, 0.3, -2.5, 1e300, math.inf, -math.inf, math.nan]
LIMIT = 7


def machine_code(method):
    assert is_compiled(method)
    return method


def in_python(record):
    interpret(record)
    return record


class Scalars(Record):
    calls: int

    def __init__(self):
        self.values, self.found = np.array(VALUES), np.zeros((len(VALUES) ** 2, 9))

    @routine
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

    @routine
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

    @routine
    def unknown(self) -> int:
        return [1, 2][self.calls]


class Vectors(Record):
    def __init__(self, rows, size):
        rng, self.size = np.random.default_rng(0), size
        self.matrix, self.vector, self.products = padded(rows, size), padded(size), padded(rows)
        self.matrix[:, :size], self.vector[:size] = rng.normal(size=(rows, size)), rng.normal(size=size)

    @routine
    def work(self) -> int:
        multiply(self.products, self.matrix, len(self.matrix), self.vector)
        subtract_rows(self.vector, self.products, self.matrix, len(self.matrix))
        rotate(self.matrix[0], self.matrix[1], 0.6, 0.8)
        add(self.matrix[2], dot(self.matrix[0], self.matrix[1], self.size), self.matrix[0], self.size)
        assign(self.matrix[1], -2.0, self.matrix[2], self.size)
        clear(self.matrix[0])
        return 0


def test_arithmetic_and_comparisons_are_pythons_even_on_nan():
    native, python = Scalars(), in_python(Scalars())
    with np.errstate(all="ignore"):
        assert machine_code(native.tabulate)() == python.tabulate() == 64
    np.testing.assert_array_equal(native.found, python.found)


def test_loops_end_as_in_python_and_the_code_keeps_its_memory_alive():
    count, python = machine_code(Scalars().count), in_python(Scalars())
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


class Arrays(Record):
    total: float
    is_set: bool

    def __init__(self, values):
        self.values, self.order, self.factor = np.array(values), np.arange(len(values))[::-1].copy(), 0.5
        self.table, self.found = np.zeros((6, len(values))), np.zeros(8)

    @routine
    def work(self) -> None:
        values, table = self.values, self.table
        table[:] = 3.0
        table[0, :] = self.factor * abs(values) - np.sign(values)
        table[1, 1:] = values[: len(values) - 1]
        table[2, :] = np.where(values > 0, np.minimum(values, 1.0), np.maximum(-1, values[self.order]))
        table[3:5] = table[1:3]
        table[4, 2:] += -values[2:]
        self.found[0], self.found[1], self.found[2] = values.max(), values.min(), values[:3] @ values[1:4]
        self.found[3], self.found[4] = (values < 0).sum(), (values != values).any()
        self.found[5] = self.total = (values < 1e301).all() + len(values) // 3 + len(values) % 3
        for i in range(len(values)):
            if 0 < values[i] < 1:
                continue
            self.found[6] += i
        self.is_set = self._counted(False) and self._counted(True)
        self.is_set = not self.is_set or self._counted(True)

    def _counted(self, result: bool) -> bool:
        self.found[7] += 1
        return result

    @routine
    def add(self, other: Arrays, weights: np.ndarray, factor: float) -> float:
        self.total += other.total
        return factor * (weights @ other.values)


@pytest.mark.parametrize("values", [VALUES, [0.5, -2.0, 0.25, 4.0, -0.125]])
def test_whole_array_expressions_are_numpys_and_truths_short_circuit(values):
    native, python = Arrays(values), in_python(Arrays(values))
    machine_code(native.work)()
    python.work()
    np.testing.assert_array_equal(native.table, python.table)
    np.testing.assert_array_equal(native.found, python.found)
    assert (native.total, native.is_set, native.found[7]) == (python.total, True, 1)


def test_records_and_arrays_are_arguments_and_python_shares_the_variables():
    first, second = Arrays([1.0] * 4), Arrays([1.0, 2, 3, 4])
    first.total, second.total = 1.0, 2.0
    assert first.add(second, np.ones(4), 2) == 20.0 and first.total == 3.0


class Caller(Record):
    def __init__(self, kind=Sweep):
        values = np.full((3, 1, 1), 0.1)
        self.double = kind(lambda x: {"x": 2 * x}, {"x": values}, {"x": values})
        self.scalars, self.values = Scalars(), values.reshape(-1)

    @routine
    def call(self, stop: int) -> int:
        self.double.run()
        self.values[0] = np.float32(self.values[0])
        return self.scalars.count(1, stop) if stop else -1

    @routine
    def call_on_a_range(self) -> None:
        self.double.run_range(1, 99)


@pytest.mark.parametrize("kind", [Sweep, NumpySweep])
def test_a_method_calls_sweeps_and_other_records_and_is_compiled_if_those_are(kind):
    caller = Caller(kind)
    assert (caller.call(5), caller.call(0)) == (1 + 2 + 3 + 4, -1)
    assert caller.values.tolist() == [float(np.float32(0.4)), 0.4, 0.4]
    assert is_compiled(caller.call) == (kind is Sweep) and is_compiled(caller.scalars.count)


def test_a_sweep_runs_on_a_range():
    caller = Caller()
    machine_code(caller.call_on_a_range)()
    assert caller.values.tolist() == [0.1, 0.2, 0.2]


def test_python_that_cannot_be_compiled_is_named():
    with pytest.raises(NotImplementedError, match=r"\[1, 2\] cannot be compiled"):
        Scalars().unknown()


def test_a_system_that_forbids_compiling_runs_the_python(monkeypatch):
    class Unseen(Scalars):
        pass

    def forbid(*_):
        raise OSError("no executable memory")

    monkeypatch.setattr(jit, "link_functions", forbid)
    count = Unseen().count
    assert not is_compiled(count) and count(1, 5) == 10
