"""Printed C against Python running the same source, and against CasADi's interpreter."""

from __future__ import annotations

import ctypes
import time

import casadi as ca
import numpy as np
import pytest

from experiments.exported.library import STRICT, run
from pcbf_gym.compile.c.buffers import CONSTANT, MEMORY, SCRATCH
from pcbf_gym.compile.c.names import commented
from pcbf_gym.compile.c.nodes import UnprintableError
from pcbf_gym.compile.c.source import Source
from pcbf_gym.compile.lanes import LANES
from pcbf_gym.compile.matrix_sweep import NumpySweep, ProductSweep
from pcbf_gym.compile.program.layout import VECTOR
from pcbf_gym.compile.program.tree import Kind
from pcbf_gym.compile.record import Record, as_step, interpret, routine
from pcbf_gym.compile.sweep import Sweep, each_index, in_turn, repeated, side_by_side
from tests import needs
from tests.compile import test_record, test_sweep


class Reporting(Record):
    """Does `work`, and hands over the `result` that this leaves."""

    def __init__(self, work, result):
        self.work, self.result = work, result.reshape(-1)

    @routine
    def report(self, out: np.ndarray) -> None:
        self.work()
        out[: len(self.result)] = self.result


def in_c(record, size, folder):
    source = Source(record, {"report": [VECTOR]}, [], "state_t")
    members = "".join(f"{each.declaration};" for each in source.buffers.members(SCRATCH))
    (folder / "record.c").write_text(
        f"{source.preamble()}\ntypedef struct {{ struct {{ {members} }} scratch; }} state_t;\n"
        f"{source.definitions()}\nvoid report(double *out) {{ static state_t state; state_t *s = &state;\n"
        f"{' '.join(source.initialisation)}\n{source.call('report', out='out')}; }}\n"
    )
    run(
        "cc",
        *STRICT,
        "-O2",
        "-march=native",
        "-shared",
        "-fPIC",
        "record.c",
        "-lm",
        "-o",
        "record.so",
        folder=folder,
    )
    found = np.zeros(size)
    ctypes.CDLL(str(folder / "record.so")).report(found.ctypes)
    return found


class Counter(Record):
    count: int
    total: float

    def bump(self) -> int:
        self.count += 1
        return self.count


class Traps(Record):
    """What C would get wrong if it were printed word for word."""

    def __init__(self):
        self.first, self.second, self.found = Counter(), Counter(), np.zeros(12)
        self.values = np.arange(2.0 * LANES)

    def _difference(self, left: int, right: int, factor: int) -> int:
        return (left - right) * factor

    @routine
    def report(self, out: np.ndarray) -> None:
        found, first, values = self.found, self.first, self.values
        found[0] = first.count - 10 * first.bump()
        found[1] = self._difference(first.bump(), first.bump(), first.bump())
        found[first.count - 2] = first.bump()
        for index in range(first.count):
            first.count -= 1
            found[4] += index
            index += 5
        found[5] = index
        self.second.variables[:] = first.variables
        chosen = first
        if values[int(found[4])] > 3:
            chosen = self.second
        chosen.bump()
        found[6], found[7] = first.count, self.second.count
        values[:] = values / values[2]
        values[1 : 1 + LANES] = values[0 : 0 + LANES] * 2
        found[8] = (values[0 : 0 + LANES] * values[1 : 1 + LANES]).sum()
        found[9], found[10] = np.float32(found[8] / 3), -(-2 * found[5])
        double, signed = found[0] - (found[1] - found[4]), found[5] / (found[4] * 3)
        found[11] = double + signed
        out[: len(found)] = found


@needs.programs("cc")
def test_order_counters_and_overlaps_are_pythons(tmp_path):
    expected, python = np.zeros(12), Traps()
    interpret(python)
    python.report(expected)
    assert in_c(Traps(), 12, tmp_path).tolist() == expected.tolist()


class Everything(Record):
    def __init__(self):
        self.scalars, self.arrays = test_record.Scalars(), test_record.Arrays(test_record.VALUES)
        self.vectors = test_record.Vectors(9, 13)
        self.a, self.b, self.c = (
            self.scalars.found.reshape(-1),
            self.arrays.table.reshape(-1),
            self.vectors.matrix.reshape(-1),
        )
        self.size = len(self.a) + len(self.b) + len(self.c) + len(self.arrays.found)

    @routine
    def report(self, out: np.ndarray) -> None:
        self.scalars.tabulate()
        self.arrays.work()
        self.vectors.work()
        a, b, c = len(self.a), len(self.a) + len(self.b), self.size - len(self.arrays.found)
        out[:a] = self.a
        out[a:b] = self.b
        out[b:c] = self.c
        out[c : self.size] = self.arrays.found


@needs.programs("cc")
def test_the_whole_language_gives_the_machine_codes_bits(tmp_path):
    record = Everything()
    found, expected = in_c(record, record.size, tmp_path), np.zeros(record.size)
    record.report(expected)
    np.testing.assert_array_equal(found, expected)


@needs.programs("cc")
def test_every_operation_of_a_sweep_gives_the_interpreters_numbers(tmp_path):
    pairs, z = np.array(np.meshgrid(*[test_sweep.VALUES] * 2)).reshape(2, -1).T, ca.SX.sym("z", 2)
    expected = ca.Function("f", [z], [test_sweep.every_operation(z)])(pairs.T).full().T
    result = np.zeros(expected.shape)
    sweep = Sweep(lambda z: {"found": test_sweep.every_operation(z)}, {"z": pairs}, {"found": result})
    np.testing.assert_array_equal(in_c(Reporting(sweep, result), result.size, tmp_path), expected.ravel())


@needs.programs("cc")
@pytest.mark.parametrize("kind", [Sweep, ProductSweep])
def test_chained_nested_and_reversed_loops_carry_their_values(kind, tmp_path):
    steps, products = np.random.default_rng(0).normal(size=(3, 2, 2)), np.tile(np.eye(2), (3, 1, 1))
    factors, views = side_by_side(np.arange(12.0)), {"product": repeated(products, 3)}
    multiply = kind(
        lambda step, product: {"product": step @ product},
        {"step": repeated(steps, 3, 1)[::-1]} | views,
        views,
        [1, 2, 3],
    )
    scale = each_index(
        lambda x, factor: {"x": x * factor},
        {"x": products.reshape(-1), "factor": factors},
        {"x": products.reshape(-1)},
    )
    expected = np.array([steps[0] @ steps[1] @ steps[2], steps[0] @ steps[1], steps[0]]).ravel() * factors
    found = in_c(Reporting(in_turn([multiply.run, scale]), products), 12, tmp_path)
    np.testing.assert_allclose(found, expected, atol=1e-13)


class Parts(Record):
    is_off: bool
    calls: int

    def __init__(self):
        self.gains, self.work, self.kept, self.unused = np.arange(1.0, 17).reshape(4, 4)

    @routine
    def run(self) -> None:
        self.is_off = False
        if self.is_off:
            self.unused[:] = time.perf_counter()
        target = self.work if self.calls > 1 else self.kept
        target[:] = self.gains * self.calls
        self.calls += 1

    @routine
    def read_the_clock(self) -> None:
        self.work[0] = time.perf_counter()

    @routine
    def count_far(self) -> None:
        self.calls += 4_000_000_000


def test_writes_tell_constants_from_scratch_and_memory_and_what_never_runs_is_left_out():
    parts = Parts()
    source = Source(Reporting(as_step(parts.run), parts.work), {"report": [VECTOR]}, [parts.kept], "state_t")
    sizes = {group: source.buffers.size(group) for group in (MEMORY, SCRATCH)}
    assert sizes == {MEMORY: 4 * 8, SCRATCH: 4 * 8 + 8}
    assert source.buffers.size(CONSTANT) == 3 * 4 * 8  # the gains, and what the other two begin as
    assert "gains[4] = {1.0, 2.0, 3.0, 4.0}" in source.definitions() and "13.0" not in source.definitions()


def test_what_plain_c_cannot_have_is_refused():
    for record, name, types, reason in [
        (Parts(), "read_the_clock", [], "clock"),
        (Parts(), "count_far", [], "more than 32 bits"),
        (test_record.Scalars(), "count", [(Kind.INT,)] * 2, "Scalars.count has no cap"),
        (test_record.Caller(NumpySweep), "call_on_a_range", [], "Caller.double runs only in Python"),
    ]:
        with pytest.raises(UnprintableError, match=reason):
            Source(record, {name: types}, [], "state_t")


def test_a_comment_keeps_its_text_but_cannot_end():
    assert commented('θ "a" */ /*/ ??/\n\0\u202e') == 'θ "a" * / / * / ? ?/\\n\\x00\\u202e'
