"""One dense quadratic programme, solved again and again."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.jit import can_compile
from pcbf_gym.compile.lanes import add, dot, padded
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.qp.active_set import ActiveSetSolver
from pcbf_gym.safety.search.qp.programme import ACCURACY, INFEASIBLE, SOLVED, Programme, QpSolver

_CONDITIONING = 1e-4  # enough to end a cycle; it moves the action by about as much
# The price of the distance from a ball's centre: the first tried, its growth, and one that nothing is worth.
_FIRST_PRICE, _PRICE_GROWTH, _PROHIBITIVE_PRICE = 1e-3, 30.0, 1e6
_MOST_PRICES = 50
_ON_THE_BALL = 50 * ACCURACY  # a twentieth of the least margin


class DenseQp(Record):
    """The last `ball_rows` rows of its `programme` describe a box, and stand for the ball inscribed in it.

    Methods return whether they found a solution. Set `has_new_matrices` after changing the rows or the
    Hessian. Answers depend on earlier ones only through the active set that is passed in.
    """

    has_new_matrices: bool

    def __init__(self, size: int, rows: Array, ball_rows: int, deadline: Deadline) -> None:
        self.programme, self._deadline = Programme(size, rows), deadline
        self._solver, self.no_active_set = _solver_for(self.programme, deadline), np.zeros(len(rows))
        self._first_of_ball, self._offsets = len(rows) - ball_rows, np.zeros(ball_rows)
        self._own_cost, self._own_dense = padded(size), padded(size * bool(ball_rows), size)

    def restart(self) -> None:
        """Back to the diagonal Hessian."""
        programme = self.programme
        self.has_new_matrices = self.has_new_matrices or programme.is_dense or programme.shift != 0
        programme.is_dense, programme.shift = False, 0.0

    @routine
    def solve(self, start: Array) -> bool:
        return self.solve_in_box(start) and self.confine()

    def solve_in_box(self, start: Array) -> bool:
        outcome = self._call_solver(start)
        if outcome <= INFEASIBLE or self._deadline.was_met:
            return outcome == SOLVED
        self.programme.shift += _CONDITIONING  # a nearly singular cost can leave the solver cycling
        self.has_new_matrices = True
        return self._call_solver(self.no_active_set) == SOLVED

    def confine(self) -> bool:
        """From the solution within the box to that within the ball, by a price on leaving its centre."""
        programme, last = self.programme, len(self.programme.rows) - 1
        radius = (programme.upper[last] - programme.lower[last]) / 2
        if len(self._offsets) == 0 or self._distance() <= radius:
            return True
        was_dense = programme.is_dense
        programme.make_dense()
        self._own_dense[:] = programme.dense
        self._own_cost[:] = programme.cost
        price = self._price_for(radius - _ON_THE_BALL)
        programme.dense[:] = self._own_dense
        programme.cost[:] = self._own_cost
        programme.is_dense, self.has_new_matrices = was_dense, True
        programme.multipliers[self._first_of_ball :] += price * self._offsets
        return price > 0

    def _call_solver(self, start: Array) -> int:
        self.programme.sides[:] = start
        outcome = self._solver.solve(self.has_new_matrices)
        self.has_new_matrices = False
        return outcome

    def _price_for(self, radius: float) -> float:
        """Zero if there is none. One over the distance is nearly linear in the price, which suits secants."""
        low, high, price, last_side = 0.0, math.inf, _FIRST_PRICE, 0
        too_far, too_near = 1 / self._distance() - 1 / radius, 0.0
        for _ in range(_MOST_PRICES):
            if price > _PROHIBITIVE_PRICE or not self._solve_at(price):
                return 0.0
            distance = self._distance()
            if abs(distance - radius) <= _ON_THE_BALL:
                return price
            # The Illinois rule: an end that stays put counts for half.
            if distance > radius:
                low, too_far = price, 1 / distance - 1 / radius
                too_near, last_side = too_near / 2 if last_side > 0 else too_near, 1
            else:
                high, too_near = price, 1 / distance - 1 / radius
                too_far, last_side = too_far / 2 if last_side < 0 else too_far, -1
            if high == math.inf or low == 0.0:
                price = price * _PRICE_GROWTH if high == math.inf else price / _PRICE_GROWTH
            else:
                price = (low * too_near - high * too_far) / (too_near - too_far)
        return high if high < math.inf and self._solve_at(high) and self._distance() <= radius else 0.0

    def _solve_at(self, price: float) -> bool:
        programme = self.programme
        programme.dense[:] = self._own_dense
        programme.cost[:] = self._own_cost
        for index in range(self._first_of_ball, len(programme.rows)):
            row, centre = programme.rows[index], (programme.lower[index] + programme.upper[index]) / 2
            add(programme.cost, -price * centre, row, programme.size)
            for i in range(programme.size):
                add(programme.dense[i], price * row[i], row, programme.size)
        return self._solver.solve(True) == SOLVED

    def _distance(self) -> float:
        programme = self.programme
        for i in range(len(self._offsets)):
            row = self._first_of_ball + i
            centre = (programme.lower[row] + programme.upper[row]) / 2
            self._offsets[i] = dot(programme.rows[row], programme.point, programme.size) - centre
        return math.sqrt(self._offsets @ self._offsets)


def _solver_for(programme: Programme, deadline: Deadline) -> QpSolver:
    if can_compile():
        return ActiveSetSolver(programme, deadline)
    from pcbf_gym.safety.search.qp.daqp_qp import DaqpSolver

    return DaqpSolver(programme)
