"""Sweeps whose bodies multiply matrices that are too large to unroll."""

from __future__ import annotations

import functools

import numpy as np

from pcbf_gym.compile.jit import can_compile
from pcbf_gym.compile.recorded_matrix import RecordedMatrix
from pcbf_gym.compile.sweep import Body, Run, Sweep, in_turn, staged_copying

MOST_STATES_TO_UNROLL = 12  # the code, and LLVM's time, grow with their cube


def matrix_sweep(state_dim: int) -> type[Sweep]:
    """The quickest kind for a body that multiplies matrices of this size, with no inner loop."""
    if state_dim <= MOST_STATES_TO_UNROLL:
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
            name: RecordedMatrix(np.zeros(view.shape[2:]), operations) for name, view in self._reads.items()
        }
        results = body(**given)
        # Transposed, the entries of a row are copied side by side.
        before = [
            staged_copying(view[:, 0].swapaxes(1, 2), given[name].memory.T)
            for name, view in self._reads.items()
        ]
        after = [
            staged_copying(view[:, 0].swapaxes(1, 2), results[name].memory.T, into_batch=True)
            for name, view in self._writes.items()
        ]
        steps = []
        for i in range(len(self.inner_counts)):
            steps += [*(each.at(i) for each in before), *operations, *(each.at(i) for each in after)]
        return in_turn(steps)
