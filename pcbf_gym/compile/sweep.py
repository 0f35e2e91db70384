"""One stage's mathematics, written once, and run over all the stages of a plan on NumPy memory."""

from __future__ import annotations

import ctypes
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.evaluator import Kernel
from pcbf_gym.compile.instructions import Operand
from pcbf_gym.compile.jit import MachineCode, can_compile, chain_of_loops, compile_loop
from pcbf_gym.compile.lanes import LANES, with_slack

Body = Callable[..., Mapping[str, Any]]
Run = Callable[[], object]
Views = Mapping[str, Array]

ALL_INDICES = (0, 2**62)  # a sweep stops at its own last one


class Loop(NamedTuple):
    """`function` at each `[i, j]` of the `views`, its inputs and then its outputs, for `j < counts[i]`."""

    name: str
    function: ca.Function
    views: list[Array]
    counts: Indices

    def at(self, index: int) -> Loop:
        part = slice(index, index + 1)
        return self._replace(views=[view[part] for view in self.views], counts=self.counts[part])


class CompiledRun(functools.partial[Any]):
    """Its `source` is what was compiled: a loop, other runs to take in turn, or a record's routine.

    Machine code holds bare addresses, so the source also keeps what they point to alive.
    """

    addresses: tuple[int, int]
    code: MachineCode
    table: Indices
    source: Loop | list[CompiledRun] | Run

    @classmethod
    def of(cls, code: MachineCode, table: Indices, source: Loop | list[CompiledRun] | Run) -> CompiledRun:
        run = cls(code.run, ctypes.c_void_p(table.ctypes.data), *map(ctypes.c_int64, ALL_INDICES))
        run.addresses, run.code, run.table, run.source = (
            (code.address, table.ctypes.data),
            code,
            table,
            source,
        )
        return run


class Sweep:
    """`run()` calls `body(**reads)` for each index `i` of the arrays' first axis, and stores its `writes`.

    The body gets column vectors and matrices of symbols. Indices run in order, so a view of the same memory
    one stage on carries a value along the plan, and a reversed view runs backwards. With `inner_counts` the
    arrays have a second loop axis `j`, of which step `i` visits the first `inner_counts[i]`; those may be
    changed in place. No `j` may depend on another: in arrays from `side_by_side`, several run at once.
    """

    def __init__(
        self, body: Body, reads: Views, writes: Views, inner_counts: ArrayLike | None = None
    ) -> None:
        self._reads, self._writes = (
            {name: view if inner_counts is not None else view[:, None] for name, view in views.items()}
            for views in (reads, writes)
        )
        self._views = [*self._reads.values(), *self._writes.values()]
        (count,) = {len(view) for view in self._views}
        self.inner_counts = np.array(np.ones(count) if inner_counts is None else inner_counts, np.int64)
        places = [(view.ctypes.data, *view.strides[:2]) for view in self._views]
        self._table = np.array([count, self.inner_counts.ctypes.data, *np.ravel(places)], np.int64)
        self.is_compiled = False
        self.run: Run = self._prepare(body)

    def run_range(self, first: int, stop: int) -> None:
        """Run these indices alone."""
        if self.is_compiled:
            self._run_code(first, stop)
        else:
            self._interpret(self._kernel, range(first, min(stop, self._table[0])))

    def at(self, index: int) -> Run:
        """A step that runs one index alone."""
        if not isinstance(self.run, CompiledRun):
            return functools.partial(self._interpret, self._kernel, [index])
        assert isinstance(self.run.source, Loop)
        table = self._table.copy()
        table[0], table[1] = 1, self.inner_counts[index:].ctypes.data
        table[2::3] += index * table[3::3]
        return CompiledRun.of(self.run.code, table, self.run.source.at(index))

    def _prepare(self, body: Body) -> Run:
        function = self._trace(body)
        code = compile_loop(function, [operand_of(view) for view in self._views])
        if code is None:
            self._kernel = Kernel(function)
            return functools.partial(self._interpret, self._kernel)
        self.is_compiled = True
        self._run_code = functools.partial(code.run, ctypes.c_void_p(self._table.ctypes.data))
        loop = Loop(getattr(body, "__qualname__", "loop"), function, self._views, self.inner_counts)
        return CompiledRun.of(code, self._table, loop)

    def _trace(self, body: Body) -> ca.Function:
        """A function of flat operands, whose entries are in NumPy's order."""
        shapes = {name: (*view.shape[2:], 1, 1)[:2] for name, view in self._reads.items()}
        flat = {name: ca.SX.sym(name, rows * columns) for name, (rows, columns) in shapes.items()}
        results = body(**{name: ca.reshape(flat[name], shapes[name][::-1]).T for name in flat})
        outputs = ca.cse([ca.densify(ca.vec(ca.SX(results[name]).T)) for name in self._writes])
        for output, (name, view) in zip(outputs, self._writes.items(), strict=True):
            if output.numel() != np.prod(view.shape[2:]) or not view.flags.writeable:
                raise AssertionError(f"{name} does not fit the memory it is written to")
        return ca.Function(
            "body", list(flat.values()), outputs, list(flat), [f"new_{n}" for n in self._writes]
        )

    def _interpret(self, kernel: Kernel, indices: Iterable[int] | None = None) -> None:
        slots = [
            slot.reshape(v.shape[2:]) for slot, v in zip(kernel.arrays.values(), self._views, strict=True)
        ]
        pairs, read = list(zip(slots, self._views, strict=True)), len(self._reads)
        for i in range(self._table[0]) if indices is None else indices:
            for j in range(self.inner_counts[i]):
                for slot, view in pairs[:read]:
                    slot[...] = view[i, j]
                kernel.run()
                for slot, view in pairs[read:]:
                    view[i, j] = slot


def in_turn(steps: Iterable[Run]) -> Run:
    """One call for all the steps. Between compiled ones it does not return to Python."""
    merged: list[Run] = []
    steps = [step for step in steps if not (isinstance(step, CompiledRun) and step.source == [])]
    if not steps and can_compile():
        return _chain([])
    for is_compiled, group in itertools.groupby(steps, lambda step: isinstance(step, CompiledRun)):
        runs: list[Any] = list(group)
        merged += [_chain(runs)] if is_compiled and len(runs) > 1 else runs
    return merged[0] if len(merged) == 1 else functools.partial(_call_each, merged)


def how_loops_run(are_compiled: list[bool]) -> str:
    if all(are_compiled):
        return "Its step runs as machine code."
    return (
        "Part of its step runs in an interpreter, which is much slower. That serves lookup tables, over "
        "100,000 operations a stage, the reference solvers, and systems that forbid compiling."
    )


def _chain(runs: list[CompiledRun]) -> CompiledRun:
    table = np.array([len(runs), *(address for run in runs for address in run.addresses)], np.int64)
    return CompiledRun.of(chain_of_loops(), table, runs)


def _call_each(steps: list[Run]) -> None:
    for step in steps:
        step()


def copying(source: Array, target: Array) -> Run:
    """A step that copies a matrix, or a stack of them, without leaving a chain of compiled steps."""
    return _copy_sweep(source, target).run


def staged_copying(batch: Array, single: Array, into_batch: bool = False) -> Sweep:
    """At index `i`, copies between the matrix `batch[i]` and `single`."""
    singles = repeated(single, len(batch))
    return _copy_sweep(singles, batch) if into_batch else _copy_sweep(batch, singles)


def _copy_sweep(source: Array, target: Array) -> Sweep:
    counts = [target.shape[1]] * len(target)
    return Sweep(lambda part: {"part": part}, {"part": source}, {"part": target}, counts)


def repeated(array: Array, count: int, axis: int = 0) -> Array:
    """The same memory at each of `count` indices of a new loop axis."""
    shape, strides = list(array.shape), list(array.strides)
    shape.insert(axis, count)
    strides.insert(axis, 0)
    return np.lib.stride_tricks.as_strided(array, shape, strides)


def side_by_side(array: Array, axis: int = 0) -> Array:
    """A copy, in floats, in which neighbours along `axis` are neighbours in memory."""
    moved = np.moveaxis(array, axis, -1)
    copy = with_slack(*moved.shape)
    copy[...] = moved
    return np.moveaxis(copy, -1, axis)


def each_index(body: Body, reads: Views, writes: Views) -> Run:
    """A `Sweep` whose indices do not depend on each other, so that several may run at once."""
    (count,) = {len(view) for view in writes.values()}
    reads, writes = ({name: view[None] for name, view in views.items()} for views in (reads, writes))
    return Sweep(body, reads, writes, [count]).run


def operand_of(view: Array) -> Operand:
    indices = np.indices(view.shape[2:])
    offsets = sum((index * step for index, step in zip(indices, view.strides[2:], strict=True)), 0)
    inner_stride = view.strides[1] if view.shape[1] > 1 else 0
    return Operand(np.ravel(offsets).tolist(), inner_stride, inner_stride > 0 and _has_slack(view))


def _has_slack(view: Array) -> bool:
    owner: Any = view
    while getattr(owner, "base", None) is not None:
        owner = owner.base
    last = view.ctypes.data + sum(
        max((size - 1) * step, 0) for size, step in zip(view.shape, view.strides, strict=True)
    )
    return isinstance(owner, np.ndarray) and last + LANES * view.itemsize <= owner.ctypes.data + owner.nbytes
