"""Second-order information for the problems that a few linearisations do not settle."""

from __future__ import annotations

import numpy as np

from pcbf_gym.compile.lanes import add, clear, dot, multiply, padded, subtract_rows
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.search.qp.programme import Programme
from pcbf_gym.safety.tolerances import NO_ROOM

MOST_STEPS = 40  # linearisations
# With more inputs to plan than this, steps are damped, and after some of those any certified plan will do.
LARGE, DAMPED_STEPS = 40, 3
_FIRST_GUESS = 1e-2
_UPDATES_BEFORE_BRAKING = 9
_BRAKING = 2.0
_DAMPING_GROWTH = 3.0
_SHARE_OF_THE_BEND = 0.1  # most directions bend less; all of it would make a car's corrections 2% larger


def plain_steps(bends: bool, is_large: bool) -> int:
    """Linearisations before curvature is estimated. Where bulging rows give their own, that comes first."""
    return 8 if bends else 2 if is_large else 3


class Curvature(Record):
    """A BFGS estimate of how the constraints, weighted by their multipliers, bend along the first `size`
    variables. Without it, a solution between two corners of the linearised problem is jumped over for ever.

    With `is_damping` it is one `price` in place of the matrix, which follows the bend that the last step met,
    and grows. A large problem then keeps a diagonal cost, which is quicker, and holds within a few steps.
    """

    is_active: bool
    is_damping: bool
    price: float
    _updates: int

    def __init__(self, programme: Programme, size: int, first_row: int) -> None:
        self._programme, self._size, self._rows = programme, size, programme.rows[first_row:]
        self._latest, self._multipliers = programme.multipliers[first_row:], np.zeros(len(self._rows))
        self.matrix, self.step = padded(size, programme.size), padded(programme.size)
        self._gradient, self._change, self._bent = (padded(programme.size) for _ in range(3))

    def note_step(self, is_damping: bool) -> None:
        """Of the last solution. Afterwards `step` may be corrected."""
        if not self.is_active:
            self.is_active, self.is_damping, self.price, self._updates = True, is_damping, 0.0, 0
            for i in range(0 if is_damping else self._size):
                clear(self.matrix[i])
                self.matrix[i, i] = _FIRST_GUESS
        self.step[: self._size] = self._programme.point[: self._size]
        self._multipliers[:] = self._latest
        clear(self._gradient)
        subtract_rows(self._gradient, self._multipliers, self._rows, len(self._rows))

    def learn(self) -> None:
        """From the rows at the end of the step that was noted."""
        change, size = self._change, self._size
        clear(change)
        subtract_rows(change, self._multipliers, self._rows, len(self._rows))
        change[:size] = self._gradient[:size] - change[:size]  # both were subtracted
        change[size:] = 0.0
        if self.is_damping:
            bend = np.sqrt(dot(change, change, size)) / max(np.sqrt(dot(self.step, self.step, size)), NO_ROOM)
            self.price = max(_SHARE_OF_THE_BEND * bend, _DAMPING_GROWTH * self.price)
        else:
            self._update_matrix()

    def add_to_programme(self) -> None:
        programme = self._programme
        if self.is_damping:
            programme.prices[: self._size] += self.price
        else:
            programme.make_dense()
            programme.dense[: self._size] += self.matrix

    def _update_matrix(self) -> None:
        change, bent, size = self._change, self._bent, self._size
        multiply(bent, self.matrix, size, self.step)
        believed, seen = dot(self.step, bent, size), dot(self.step, change, size)
        if seen > 0.2 * believed > 0:  # anything less could cost the matrix its positive definiteness
            for i in range(size):
                add(self.matrix[i], -bent[i] / believed, bent, size)
                add(self.matrix[i], change[i] / seen, change, size)
        self._updates += 1
        if self._updates > _UPDATES_BEFORE_BRAKING:  # ever shorter steps end in a feasible plan
            self.matrix[:] *= _BRAKING
