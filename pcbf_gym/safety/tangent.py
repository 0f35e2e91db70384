"""The problem linearised along one plan, with that plan's own feedback gains and margins."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.model.algebra import Matrix, constant, stack
from pcbf_gym.model.arrays import Array
from pcbf_gym.model.sweep import Sweep, matrix_sweep, repeated
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.tube import Margins, margins_from


class Tangent:
    """Write into `plan`, call `update()`, and read the other arrays, which are in the units of `Frame`.

    `gaps[i]` is how far stage `i` leads from stage `i + 1`. The `gains` hold the plant near the plan or, with
    `lands`, bring it back by the plan's end. A linear plant's slopes and gains never change.
    """

    def __init__(self, problem: Problem, lands: bool = False) -> None:
        self.problem = problem
        frame, model, horizon = problem.frame, problem.model, problem.horizon
        self.plan = np.tile(frame.stage, (horizon + 1, 1))
        self.gaps, self.values = np.zeros((horizon, model.state_dim)), np.zeros(problem.row_count)
        self.gains = (problem.gains if lands else problem.holding_gains).copy()
        self.terminal_slopes = problem.terminal_slopes.copy()
        self.slopes, self.row_slopes = (
            repeated(slopes, horizon) if is_constant else np.tile(slopes, (horizon, 1, 1))
            for slopes, is_constant in (
                (frame.slopes, model.is_linear),
                (frame.row_slopes, model.has_linear_rows),
            )
        )
        self._steps: list[Callable[[], None]] = [self._stages().run, self._end().run]
        if not model.is_linear:
            self._steps.append(self._riccati(lands and problem.lands).run)

    def update(self) -> None:
        for run in self._steps:
            run()

    def changing_row_slopes(self, columns: int | None = None) -> dict[str, Array]:
        """What a sweep has to read for `rows_of` to work. Linear rows are built into it instead."""
        if self.problem.model.has_linear_rows:
            return {}
        return {"row_slopes": self.row_slopes if columns is None else repeated(self.row_slopes, columns, 1)}

    def rows_of(self, change: Matrix, row_slopes: Matrix | None, which: Any = slice(None)) -> Matrix:
        """What a change in a stage's `(x, u)` does to its rows."""
        if row_slopes is None:
            return constant(self.problem.frame.row_slopes[which], change) @ change
        return constant(np.eye(self.problem.model.row_count)[which], change) @ row_slopes @ change

    def _stages(self) -> Sweep:
        frame, model, n = self.problem.frame, self.problem.model, self.problem.model.state_dim

        def stage(z: ca.SX, following: ca.SX) -> dict[str, ca.SX]:
            successor, slope, rows, row_slopes = model.tangent(z)
            return {
                "gaps": (successor - following) / frame.state_scale,
                "values": rows / frame.widths,
                "slopes": slope * (frame.scale / frame.state_scale[:, None]),
                "row_slopes": row_slopes * (frame.scale / frame.widths[:, None]),
            }

        writes = {
            "gaps": self.gaps,
            "values": self.problem.stage_part(self.values),
            **self.changing_row_slopes(),
        }
        writes |= {} if model.is_linear else {"slopes": self.slopes}
        return Sweep(stage, {"z": self.plan[:-1], "following": self.plan[1:, :n]}, writes)

    def _end(self) -> Sweep:
        problem = self.problem

        def end(z: ca.SX) -> dict[str, ca.SX]:
            rows = problem.terminal_rows(z)
            slopes = ca.jacobian(rows, z)[:, : problem.model.size] @ ca.diag(ca.DM(problem.frame.scale))
            return {"values": rows, "slopes": slopes}

        writes = {"values": problem.terminal_part(self.values)[None]}
        writes |= {} if problem.model.is_linear else {"slopes": self.terminal_slopes[None]}
        return Sweep(end, {"z": self.plan[-1:]}, writes)

    def _riccati(self, lands: bool) -> Sweep:
        regulator = self.problem.frame.regulator
        costs = np.tile(regulator.landing_cost if lands else regulator.cost, (len(self.plan), 1, 1))
        return matrix_sweep(len(regulator.cost))(
            regulator.step_back,
            {"cost": costs[:0:-1], "slopes": self.slopes[::-1]},
            {"gain": self.gains[::-1], "earlier": costs[-2::-1]},
        )


class TubeAlong:
    """`update()` sets `margins` to those of the tangent's plan. A linear plant's are the same for every plan."""

    def __init__(self, tangent: Tangent) -> None:
        self._tangent, self._problem = tangent, (problem := tangent.problem)
        self.margins = problem.margins
        self._steps: list[Callable[[], object]] = []
        if problem.model.is_linear:
            return
        n, blocks = problem.model.state_dim, len(problem.block_starts)
        self.margins = Margins(*(each.copy() for each in problem.margins))
        # What has become of a unit error in each block's first step, and what it can add to each row.
        self._errors, self._growth = np.zeros((blocks, n, n)), np.zeros((problem.row_count, blocks, 2))
        self._unit_errors, self._total = np.tile(np.eye(n), (blocks, 1, 1)), np.zeros((problem.row_count, 2))
        self._steps = [self._restart, self._through_stages().run, self._at_end().run]
        self._steps += [self._summed().run, self._levels().run]

    def update(self) -> None:
        for run in self._steps:
            run()

    def _restart(self) -> None:
        self._errors[:] = self._unit_errors
        self._total.fill(0.0)

    def _errors_before(self, stages: Array) -> Array:
        return np.searchsorted(self._problem.block_starts, stages)

    def _through_stages(self) -> Sweep:
        tangent, problem, blocks = self._tangent, self._problem, len(self._errors)

        def stage(
            error: Matrix, gain: Matrix, slopes: Matrix, row_slopes: Matrix = None
        ) -> dict[str, Matrix]:
            change = stack(error, gain @ error)
            return {
                "error": slopes @ change,
                "growth": problem.sources.growth(tangent.rows_of(change, row_slopes)),
            }

        errors = repeated(self._errors, problem.horizon)
        reads = {"gain": repeated(tangent.gains, blocks, 1), "slopes": repeated(tangent.slopes, blocks, 1)}
        return matrix_sweep(problem.model.state_dim)(
            stage,
            {"error": errors, **reads, **tangent.changing_row_slopes(blocks)},
            {"error": errors, "growth": problem.stage_part(self._growth).swapaxes(1, 2)},
            self._errors_before(np.arange(problem.horizon)),
        )

    def _at_end(self) -> Sweep:
        """A ball keeps its margin from the steady state, like the equalities their zero."""
        problem, blocks = self._problem, len(self._errors)
        counts = np.diag(1.0 * ~problem.is_equality * (not problem.terminal.is_ball))

        def end(error: Matrix, slopes: Matrix) -> dict[str, Matrix]:
            change = stack(error, constant(problem.gain, error) @ error)
            return {"growth": problem.sources.growth(constant(counts, error) @ slopes @ change)}

        return matrix_sweep(problem.model.state_dim)(
            end,
            {"error": self._errors[None], "slopes": repeated(self._tangent.terminal_slopes, blocks)[None]},
            {"growth": problem.terminal_part(self._growth).swapaxes(0, 1)[None]},
            [blocks],
        )

    def _summed(self) -> Sweep:
        problem, blocks = self._problem, len(self._errors)
        total = repeated(self._total, blocks, 1)
        return Sweep(
            lambda total, growth, steps: {"total": total + steps * growth},
            {
                "total": total,
                "growth": self._growth,
                "steps": repeated(1.0 * problem.block_lengths, len(total)),
            },
            {"total": total},
            self._errors_before(problem.terms[0]),
        )

    def _levels(self) -> Sweep:
        problem = self._problem
        # The feedback along the plan only holds the plant near it. What landing takes on top is sized at rest.
        extra = np.maximum(problem.total_growth - problem.growth_at_rest(problem.holding_gains)[0], 0.0)
        if problem.terminal.is_ball:
            extra[:, problem.stage_row_count :] = problem.total_growth[:, problem.stage_row_count :]
        reads = {"total": self._total, "extra": extra.T, "latest": self._growth[:, 0]}
        reads |= {"fixed": problem.fixed_margins, "floor": problem.floors.T, "terms": problem.terms.T}
        return Sweep(
            lambda total, extra, **others: margins_from(total + extra, **others),
            reads,
            self.margins._asdict(),
        )
