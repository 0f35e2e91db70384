"""Which rows to start from at the next step, given those that bind at this one."""

from __future__ import annotations

import numpy as np

from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.sides import Sides


class WarmStart:
    """In a manoeuvre the binding rows come one stage nearer. While the plant rides a bound they stay put.

    An environment keeps the `record`: the last active set, and whether that had stayed put. `guess()` fills
    `rows` from it, and `learn()` updates it from `rows`.
    """

    def __init__(self, problem: Problem, sides: Sides) -> None:
        guesser = _Guesser(problem, sides)
        self.rows, self.record = guesser.rows, guesser.record
        self.guess, self.learn = guesser.guess, guesser.learn


class _Guesser(Record):
    def __init__(self, problem: Problem, sides: Sides) -> None:
        m, stage = problem.model.input_dim, sides.per_stage
        rows = np.arange(m + len(sides.upper), dtype=np.int64)
        self.rows, self.record = np.zeros(len(rows)), np.zeros(len(rows) + 1)
        self._one_stage_on = np.where(rows + stage < m + sides.stage_count, rows + stage, rows)
        is_given = np.append(np.ones(m, bool), sides.upper < problem.model.soft_count)
        self._one_stage_on[is_given] = 0  # the action's entry, which is never in an active set

    @routine
    def guess(self) -> int:
        stays_put = self.record[len(self.rows)] != 0.0
        for row in range(len(self.rows)):
            self.rows[row] = self.record[row if stays_put else self._one_stage_on[row]]
        return 0

    @routine
    def learn(self) -> int:
        """Next time, use whichever guess would have been the better one this time."""
        bound_before, misses_in_place, misses_shifted = 0, 0, 0
        for row in range(len(self.rows)):
            bound_before += self.record[row] != 0.0
            misses_in_place += self.record[row] != self.rows[row]
            misses_shifted += self.record[self._one_stage_on[row]] != self.rows[row]
        for row in range(len(self.rows)):
            self.record[row] = self.rows[row]
        self.record[len(self.rows)] = bound_before > 0 and misses_in_place <= misses_shifted
        return 0
