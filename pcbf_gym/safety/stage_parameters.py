"""The parameters of each stage of a plan: the caller's forecast, and a clock if the backup manoeuvres."""

from __future__ import annotations

import numpy as np

from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.design.problem import Problem


class StageParameters(Record):
    """Write into `forecast`, call `start_at`, and read `rows`. Both have a row for each stage."""

    def __init__(self, problem: Problem) -> None:
        model, self._has_clock = problem.model, bool(problem.model.has_clock)
        self.rows = self.forecast = np.tile(model.parameters, (problem.horizon + 1, 1))
        if model.has_clock:
            self.forecast = self.rows[:, :-1].copy()

    @routine
    def start_at(self, time: float) -> None:
        for stage in range(len(self.rows) * self._has_clock):
            row, given = self.rows[stage], self.forecast[stage]
            row[: len(given)] = given
            row[len(given)] = time + stage

    def write_into(self, plan: Rows) -> None:
        """A stored plan keeps its own time, so that its manoeuvre goes on where it was."""
        width = len(plan[0])
        self.start_at(plan[0, width - 1])
        for stage in range(len(plan) * (len(self.rows[0]) > 0)):
            plan[stage, width - len(self.rows[0]) :] = self.rows[stage]
