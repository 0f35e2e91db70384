"""Which rows to start from at the next step, given those that bind at this one."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.sqp.sides import Sides


class WarmStart(Record):
    """In a manoeuvre the binding rows come one stage nearer. While the plant rides a bound they stay put.

    An environment keeps the `history`: the last active set, and whether that had stayed put.
    """

    def __init__(self, problem: Problem, sides: Sides, history: Array) -> None:
        m, stage = problem.model.input_dim, sides.per_stage
        rows = np.arange(m + len(sides.upper), dtype=np.int64)
        self._last, self._stayed_put = history[:-1], history[-1:]
        self._one_stage_on = np.where(rows + stage < m + sides.stage_count, rows + stage, rows)
        is_given = np.append(np.ones(m, bool), sides.upper < problem.model.soft_count)
        self._one_stage_on[is_given] = 0  # the action's entry, which is never in an active set

    def guess(self, active_set: Array) -> None:
        if self._stayed_put[0] != 0:
            active_set[:] = self._last
        else:
            active_set[:] = self._last[self._one_stage_on]

    def learn(self, active_set: Array) -> None:
        """Next time, use whichever guess would have been the better one this time."""
        misses_in_place = (self._last != active_set).sum()
        misses_shifted = (self._last[self._one_stage_on] != active_set).sum()
        self._stayed_put[0] = self._last.any() and misses_in_place <= misses_shifted
        self._last[:] = active_set
