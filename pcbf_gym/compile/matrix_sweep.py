"""Sweeps whose bodies multiply matrices that are too large to unroll."""

from __future__ import annotations

import functools

import numpy as np

from pcbf_gym.compile.jit import can_compile
from pcbf_gym.compile.lanes import with_slack
from pcbf_gym.compile.recorded_matrix import RecordedMatrix
from pcbf_gym.compile.sweep import Body, Run, Sweep, in_turn, staged_copying

MOST_STATES_TO_UNROLL = 12  # the code, and LLVM's time, grow with their cube


def matrix_sweep(state_dim: int, is_large: bool = False) -> type[Sweep]:
    """The quickest kind for a body that multiplies matrices of this size."""
    if state_dim <= MOST_STATES_TO_UNROLL and not is_large:
        return Sweep
    return ProductSweep if can_compile() else NumpySweep


class NumpySweep(Sweep):
    """For a body of matrix algebra, which NumPy runs on all `j` at once. Operands are matrices."""

    def _prepare(self, body: Body) -> Run:
        return functools.partial(self._evaluate, body)

    @np.errstate(all="ignore")  # as in machine code
    def _evaluate(self, body: Body) -> None:
        for i, count in enumerate(self.inner_counts[: self._table[0]].tolist()):
            # NumPy is quicker on one matrix than on a stack.
            part = (i, 0) if count == 1 else (i, slice(count))
            results = body(**{name: view[part] for name, view in self._reads.items()})
            for name, view in self._writes.items():
                view[part] = results[name]


class ProductSweep(Sweep):
    """Each of the body's matrix operations is a compiled loop of its own, and one call runs them all."""

    def _prepare(self, body: Body) -> Run:
        operations: list[Run] = []
        given = {
            name: RecordedMatrix(with_slack(*view.shape[2:]), operations)
            for name, view in self._reads.items()
        }
        results = body(**given)
        # Transposed, the entries of a row are copied side by side.
        inner, steps = range(self.inner_counts.max(initial=0)), []
        before = [
            [
                staged_copying(view[:, j].swapaxes(1, 2), given[name].memory.T)
                for name, view in self._reads.items()
            ]
            for j in inner
        ]
        after = [
            [
                staged_copying(view[:, j].swapaxes(1, 2), results[name].memory.T, True)
                for name, view in self._writes.items()
            ]
            for j in inner
        ]
        body_at_once = in_turn(operations)
        for i, count in enumerate(self.inner_counts.tolist()):
            for j in range(count):
                steps += [
                    *(each.at(i) for each in before[j]),
                    body_at_once,
                    *(each.at(i) for each in after[j]),
                ]
        return in_turn(steps)
