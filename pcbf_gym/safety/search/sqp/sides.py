"""Which rows of a plan a condensed problem has."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant, stack
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.design.problem import Problem

_NEVER_BINDS = 1e15  # room at rest, so large that float64 could not tell a margin from it


@dataclass(frozen=True)
class TwoSided:
    """Opposite rows of a plan, merged. `lower` is -1 where a row has no opposite."""

    upper: Indices
    lower: Indices

    @classmethod
    def of_rows(cls, problem: Problem, rows: Indices) -> TwoSided:
        scaling, pairs = problem.scaling, []
        unpaired: dict[bytes, list[int]] = {}
        for index in rows.tolist():
            row, is_linear = scaling.row_jacobians[index] + 0.0, problem.model.linear_rows[index]
            if is_linear and (pair := unpaired.pop((0.0 - row).tobytes(), None)):
                pair[1] = index
            else:
                pairs.append([index, -1])
                unpaired |= {row.tobytes(): pairs[-1]} if is_linear else {}
        return cls(*np.array(pairs).T)

    @classmethod
    def of_end(cls, problem: Problem) -> TwoSided:
        count = problem.terminal.row_count
        opposite = np.arange(count) + count
        return cls(np.arange(count), np.where(opposite < len(problem.is_equality), opposite, -1))

    def shifted(self, starts: Indices) -> TwoSided:
        return TwoSided(
            *(np.where(side < 0, -1, side + starts[:, None]).ravel() for side in (self.upper, self.lower))
        )


class Sides(Record):
    """`upper` and `lower` number the plan's rows: `per_stage` for each stage, then the terminal ones.

    Of many curved state rows, such as obstacles, only the few that are nearest at each stage are there.
    `choose()` picks them, in place. A step that breaks another fails the certificate, and that row is next.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation, problem = linearisation, linearisation.problem
        model, horizon = problem.model, problem.horizon
        is_curved_on_state = ~model.linear_rows & (np.arange(model.row_count) < model.soft_count)
        self._candidates = np.flatnonzero(is_curved_on_state)
        self._pattern = model.row_pattern[self._candidates, : model.size].sum(axis=0) > 0
        slots = int(self._pattern.sum()) + 1  # one more than can meet in a corner
        self.slots = slots if len(self._candidates) > slots else 0
        can_bind = (problem.scaling.room < _NEVER_BINDS) | ~model.linear_rows
        always = TwoSided.of_rows(
            problem, np.flatnonzero(can_bind & ~(is_curved_on_state & bool(self.slots)))
        )
        self._always, self.per_stage = always.upper, len(always.upper) + self.slots
        of_stage = TwoSided(
            np.append(always.upper, self._candidates[: self.slots]),
            np.append(always.lower, [-1] * self.slots),
        )
        self._first_rows = model.row_count * np.arange(horizon)
        stages = of_stage.shifted(self._first_rows)
        end = TwoSided.of_end(problem).shifted(np.array([problem.stage_row_count]))
        self.upper = np.append(stages.upper, end.upper).astype(np.int64)
        self.lower = np.append(stages.lower, end.lower).astype(np.int64)
        self.stage_count = len(stages.upper)
        # Under a backup the terminal rows are as curved as any, and their values are worked out in full.
        self.moving_count = len(self.upper) if problem.terminal.steps else self.stage_count
        self._chosen_jacobians = np.zeros((horizon * self.slots, model.size))
        self._row_jacobians = linearisation.row_jacobians[: horizon * bool(self.slots)].reshape(
            -1, model.size
        )
        self._values, self._nearness = linearisation.values, np.zeros(len(self._candidates))

    @routine
    def choose(self) -> None:
        nearness = self._nearness
        for stage in range(len(self._first_rows)):
            first = self._first_rows[stage]
            nearness[:] = self._values[first:][self._candidates]
            for _ in range(self.slots):
                self._mark_nearest()
            slot = 0  # in order, so that a row mostly keeps its place, and with it its multiplier
            for index in range(len(nearness)):
                if nearness[index] == -math.inf and slot < self.slots:
                    row = first + self._candidates[index]
                    self.upper[(stage + 1) * self.per_stage - self.slots + slot] = row
                    self._chosen_jacobians[stage * self.slots + slot, :] = self._row_jacobians[row]
                    slot += 1

    def _mark_nearest(self) -> None:
        nearest, most = 0, -math.inf
        for index in range(len(self._nearness)):
            if not self._nearness[index] <= most:
                nearest, most = index, self._nearness[index]
        self._nearness[nearest] = -math.inf

    def reads(self) -> dict[str, Array]:
        """What a sweep has to read for `rows_of` to work."""
        chosen = (
            {"chosen": self._chosen_jacobians.reshape(len(self._first_rows), self.slots, -1)}
            if self.slots
            else {}
        )
        return self._linearisation.changing_row_jacobians() | chosen

    def rows_of(self, change: Matrix, row_jacobians: Matrix = None, chosen: Matrix = None) -> Matrix:
        """What a change in a stage's `(x, u)` does to its sides."""
        always = self._linearisation.rows_of(change, row_jacobians, self._always)
        if chosen is None:
            return always
        if isinstance(chosen, ca.SX):
            chosen = constant(np.tile(self._pattern * 1.0, (self.slots, 1)), change) * chosen
        return stack(always, chosen @ change)
