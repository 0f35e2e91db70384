"""Goldfarb and Idnani's dual active-set method, as loops that are compiled.

From the least cost on some binding rows, it enforces the most violated row, and releases those whose
multipliers fall to zero on the way. In the coordinates `factor @ row`, the cost is a squared distance.
"""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import LANES, add, clear, dot, multiply, padded, subtract_rows
from pcbf_gym.safety.search.qp.basis import Basis
from pcbf_gym.safety.search.qp.programme import (
    ACCURACY,
    BROKEN,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    UNFINISHED,
    Programme,
)

GOING_ON, NEW_VECTORS, NEW_MATRICES = range(3)  # what has changed since the last call

# Squared sines of the angle between a row and the binding ones. Below the first, the angle is mostly
# rounding. A mere guess must pass the second, or it would cost the multipliers their digits.
_DEPENDENT, _CLEARLY_INDEPENDENT = 1e-20, 1e-13
_MOST_CORRECTIONS = 2  # for the rounding that the steps have left in the binding rows


class Pivoting(Basis):
    """Works on a programme's arrays. Its `sides` are a guess before, and the answer after.

    `scales` is `diag(H) ** -0.5`. If `is_dense`, `factor` is the inverse of the Cholesky factor of `H`.
    """

    is_dense: bool
    _suspect_count: int

    def __init__(self, programme: Programme) -> None:
        size, count = programme.size, len(programme.rows)
        super().__init__(size)
        self.size, self.lower, self.upper, self.rows = size, programme.lower, programme.upper, programme.rows
        self.cost, self.x, self.sides, self.multipliers = (
            programme.cost,
            programme.point,
            programme.sides,
            programme.multipliers,
        )
        self.scales, self.factor = padded(size), padded(size, size)
        self._members, self._misses = np.zeros(size, np.int64), np.zeros(size)
        self._lengths, self._suspects = np.zeros(count), np.zeros(count, np.int64)
        # Row `r` is zero outside the lanes that begin at `_columns[_firsts[r] : _firsts[r + 1]]`.
        self._columns, self._firsts = (
            np.zeros(self.rows.size // LANES + 1, np.int64),
            np.zeros(count + 1, np.int64),
        )

    def solve(self, change: int, pivots: int) -> int:
        if change == NEW_MATRICES:
            self._index_rows()
        if change != GOING_ON:
            outcome = self._screen()
            if outcome != UNFINISHED:
                return outcome
            self._begin()
        corrections = 0
        for _ in range(pivots):
            row = self._most_violated()
            if row >= 0:
                if not self._enforce(row):
                    return INFEASIBLE
            elif self._measure_misses() > ACCURACY / 10 and corrections < _MOST_CORRECTIONS:
                corrections += 1
                self._land(False)
            else:
                return SOLVED if dot(self.x, self.x, self.size) < math.inf else BROKEN
        return UNFINISHED

    def _index_rows(self) -> None:
        count = 0
        for row in range(len(self.rows)):
            squares = np.zeros(LANES)
            for j in range(0, self.size, LANES):
                scaled = self.rows[row, j : j + LANES] * self.scales[j : j + LANES]
                squares += scaled * scaled
                self._columns[count] = j
                count += 1 if scaled.any() else 0
            self._firsts[row + 1], self._lengths[row] = count, math.sqrt(squares.sum())

    def _screen(self) -> int:
        outcome = UNFINISHED
        for row in range(len(self.rows)):
            width = self.upper[row] - self.lower[row]
            if not (width == width and self._lengths[row] < math.inf):
                return BROKEN
            if width < -ACCURACY:
                outcome = INFEASIBLE
        return outcome

    def _begin(self) -> None:
        """Go to the least cost with the guessed rows binding, less those that pull the wrong way."""
        self.count = self._suspect_count = 0
        for row in range(len(self.rows)):
            self.multipliers[row] = 0.0
            if self.sides[row] != 0 or self._is_equality(row):
                self._try_as_member(row)
        clear(self.x)
        self._propose(self.cost)
        self._move(1.0, self.axes[self.count])
        self._measure_misses()
        self._land(True)

    def _try_as_member(self, row: int) -> None:
        if self.sides[row] == 0:
            self.sides[row] = 1
        if abs(self._bound(row)) < UNBOUNDED and self.count < self.size:
            self._propose(self.rows[row])
            if self.split_candidate() > _CLEARLY_INDEPENDENT * self._lengths[row] * self._lengths[row]:
                self._admit(row)
                return
        self.sides[row] = 0

    def _land(self, may_release: bool) -> None:
        """Make up for the measured misses, at the least cost."""
        self.choose_candidate(self._misses)
        self.find_shares()
        for _ in range(self.count if may_release else 0):
            member = self._pulling_most()
            if member < 0:
                break
            self._release(member)
            self.find_shares()
        direction = self.axes[self.count]
        clear(direction)
        for i in range(self.count):
            self.multipliers[self._members[i]] += self.shares[i]
        subtract_rows(direction, self.parts[self.count], self.axes, self.count)
        self._move(-1.0, direction)

    def _pulling_most(self) -> int:
        found, most = -1, 0.0
        for i in range(self.count):
            row = self._members[i]
            pull = -self.sides[row] * self.shares[i] * self._lengths[row]
            if pull > most and not self._is_equality(row):
                found, most = i, pull
        return found

    def _most_violated(self) -> int:
        """Of the rows that were violated when all were last looked at; once those hold, of all again."""
        found = self._among_suspects()
        if found >= 0:
            return found
        self._suspect_count = len(self.rows)
        for row in range(len(self.rows)):
            self._suspects[row] = row
        return self._among_suspects()

    def _among_suspects(self) -> int:
        found, most, kept = -1, 0.0, 0
        for index in range(self._suspect_count):
            row = self._suspects[index]
            if self.sides[row] == 0:
                value = self._value(row)
                excess = max(value - self.upper[row], self.lower[row] - value)
                self._suspects[kept] = row
                kept += excess > ACCURACY
                if excess > max(ACCURACY, most * self._lengths[row]):
                    found, most = row, excess / self._lengths[row]
        self._suspect_count = kept
        return found

    def _enforce(self, row: int) -> bool:
        """Raise the multiplier of `row` until it holds. False if it never can."""
        side = 1 if self._value(row) > self.upper[row] else -1
        self.sides[row] = side
        self._propose(self.rows[row])
        square = self.split_candidate()
        for _ in range(self.count + 1):  # every round but the last releases a member
            self.find_shares()
            can_move = (
                self.count < self.size and square > _DEPENDENT * self._lengths[row] * self._lengths[row]
            )
            step = side * (self._value(row) - self._bound(row)) / square if can_move else math.inf
            blocking = self._first_to_let_go(side, step)
            if blocking >= 0:
                step = self._steps_left(blocking, side)
            elif not can_move:
                break
            for i in range(self.count):
                self.multipliers[self._members[i]] -= side * step * self.shares[i]
            self.multipliers[row] += side * step
            self._move(side * step, self.axes[self.count])
            if blocking < 0:
                self._admit(row)
                return True
            self._release(blocking)
            square = dot(self.axes[self.count], self.axes[self.count], self.size)
        return False

    def _first_to_let_go(self, side: int, step: float) -> int:
        found = -1
        for i in range(self.count):
            left = self._steps_left(i, side)
            if left < step:
                found, step = i, left
        return found

    def _steps_left(self, member: int, side: int) -> float:
        """How far the new row's multiplier can grow before this member's is zero."""
        row = self._members[member]
        rate = self.sides[row] * side * self.shares[member]
        falls = rate > 0.0 and not self._is_equality(row)
        return max(self.sides[row] * self.multipliers[row], 0.0) / rate if falls else math.inf

    def _measure_misses(self) -> float:
        """Of the binding rows. Returns the largest."""
        largest = 0.0
        for i in range(self.count):
            self._misses[i] = self._value(self._members[i]) - self._bound(self._members[i])
            largest = max(largest, abs(self._misses[i]))
        return largest

    def _admit(self, row: int) -> None:
        self._members[self.count] = row
        self.admit_candidate()

    def _release(self, member: int) -> None:
        self.sides[self._members[member]], self.multipliers[self._members[member]] = 0, 0.0
        for i in range(member + 1, self.count):
            self._members[i - 1] = self._members[i]
        self.remove_member(member)

    def _propose(self, row: Array) -> None:
        """Make `row` the candidate, in the cost's coordinates."""
        candidate = self.axes[self.count]
        for j in range(0, self.size, LANES):
            candidate[j : j + LANES] = row[j : j + LANES] * self.scales[j : j + LANES]
        if self.is_dense:
            multiply(candidate, self.factor, self.size, row)

    def _move(self, step: float, direction: Array) -> None:
        """Against a direction in the cost's coordinates."""
        if self.is_dense:
            for j in range(self.size):
                add(self.x, -step * direction[j], self.factor[j], j + 1)
        else:
            for j in range(0, self.size, LANES):
                self.x[j : j + LANES] -= step * direction[j : j + LANES] * self.scales[j : j + LANES]

    def _value(self, row: int) -> float:
        total, entries = np.zeros(LANES), self.rows[row]
        for index in range(self._firsts[row], self._firsts[row + 1]):
            j = self._columns[index]
            total += entries[j : j + LANES] * self.x[j : j + LANES]
        return total.sum()

    def _bound(self, row: int) -> float:
        return self.upper[row] if self.sides[row] > 0 else self.lower[row]

    def _is_equality(self, row: int) -> bool:
        return self.lower[row] >= self.upper[row]
