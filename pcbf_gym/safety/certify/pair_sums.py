"""The growth of a nonlinear plan's margins under disturbances: a sum over pairs of stages."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant, stack
from pcbf_gym.compile.matrix_sweep import MOST_STATES_TO_UNROLL, NumpySweep
from pcbf_gym.compile.sweep import Run, Sweep, repeated, side_by_side
from pcbf_gym.safety.certify.linearisation import Linearisation, riccati

_MOST_CORNERS_TO_UNROLL = 32  # of the disturbance set; past this, NumPy's products are quicker


class PairSums:
    """What each earlier error can add to each stage's rows, summed.

    One error stands for each block of stages. Arrays over both have the stage first, and then the error.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation, self._problem = linearisation, (problem := linearisation.problem)
        n, self._count = problem.model.state_dim, len(problem.block_starts)
        has_many_corners = problem.scaling.disturbance.corners.shape[1] > _MOST_CORNERS_TO_UNROLL
        self._is_small = n <= MOST_STATES_TO_UNROLL
        self._sweep = Sweep if self._is_small and not has_many_corners else NumpySweep
        self._errors = _laid_out_for(self._sweep, np.zeros((self._count, n, n)), 0)
        by_source = np.zeros((2, problem.row_count, self._count))
        self._growth = np.moveaxis(by_source, 0, -1)
        self.total, self.least = (each.T for each in np.zeros((2, 2, problem.row_count)))
        self.latest = np.zeros_like(self.total)
        self._with_margin = np.diag(np.where(problem.is_equality, 0.0, 1.0))
        self.steps: list[Run] = []
        holding = repeated(linearisation.gains, self._count, 1), repeated(problem.gain, self._count)
        gains, last_gains = self._landing_feedback() if problem.lands else holding
        self.steps += [partial(np.copyto, self._errors, np.eye(n))]
        self.steps += [self._through_stages(gains).run, self._at_end(last_gains).run]
        # An error that comes after a stage keeps the growth of zero that it began with.
        steps = problem.block_lengths.astype(float)
        self.steps += [partial(np.matmul, by_source, steps, self.total.T)]
        self.steps += [partial(np.copyto, self.latest, self._growth[:, 0])]

    def _earlier_errors(self, stages: ArrayLike) -> Indices:
        return np.searchsorted(self._problem.block_starts, np.asarray(stages))

    def _landing_feedback(self) -> tuple[Array, Array]:
        """Each disturbance meets the gains of the plan of its own time, which land it a horizon later."""
        linearisation, problem, horizon = self._linearisation, self._problem, self._problem.horizon
        regulator, at_rest = problem.scaling.regulator, repeated(linearisation.last_jacobians, horizon)
        rest_costs, rest_gains = np.tile(regulator.landing_cost, (horizon + 1, 1, 1)), problem.gains.copy()
        age_at_end = horizon - 1 - problem.block_starts
        sweep = Sweep if self._is_small else NumpySweep
        costs, last_gains = (_laid_out_for(sweep, each[age_at_end], 0) for each in (rest_costs, rest_gains))
        gains = _laid_out_for(sweep, np.zeros((horizon, *last_gains.shape)), 1)
        backwards = sweep(
            regulator.step_back,
            {
                "cost": repeated(costs, horizon),
                "jacobians": repeated(linearisation.jacobians, self._count, 1)[::-1],
            },
            {"gain": gains[::-1], "earlier": repeated(costs, horizon)},
            self._earlier_errors(np.arange(horizon))[::-1],
        )
        self.steps += [riccati(regulator, at_rest, rest_costs, rest_gains).run]
        self.steps += [
            partial(rest_costs.take, age_at_end, 0, costs),
            partial(rest_gains.take, age_at_end, 0, last_gains),
        ]
        self.steps += [backwards.run, *self._while_at_rest(at_rest, rest_gains)]
        return gains, last_gains

    def _while_at_rest(self, jacobians: Array, gains: Array) -> list[Run]:
        """The plan may have to stay at its last steady state, so the terminal rows need room for that."""
        problem, horizon = self._problem, self._problem.horizon
        errors = np.tile(np.eye(problem.model.state_dim), (horizon + 1, 1, 1))
        growth = np.zeros((horizon, len(self._with_margin), 2))
        rows = repeated(self._linearisation.terminal_jacobian, horizon)

        def stage(error: Matrix, gain: Matrix, jacobians: Matrix, rows: Matrix) -> dict[str, Matrix]:
            return {
                "error": jacobians @ stack(error, gain @ error),
                **self._terminal_growth(error, gain, rows),
            }

        reads = {"error": errors[:-1], "gain": gains, "jacobians": jacobians, "rows": rows}
        carried = self._sweep(stage, reads, {"error": errors[1:], "growth": growth})
        return [carried.run, partial(growth.sum, 0, out=problem.terminal_part(self.least))]

    def _through_stages(self, gains: Array) -> Sweep:
        linearisation, problem, errors = (
            self._linearisation,
            self._problem,
            repeated(self._errors, self._problem.horizon),
        )

        def stage(
            error: Matrix, gain: Matrix, jacobians: Matrix, row_jacobians: Matrix = None
        ) -> dict[str, Matrix]:
            change = stack(error, gain @ error)
            return {
                "error": jacobians @ change,
                "growth": problem.sources.growth(linearisation.rows_of(change, row_jacobians)),
            }

        reads = {
            "error": errors,
            "gain": gains,
            "jacobians": repeated(linearisation.jacobians, self._count, 1),
        }
        return self._sweep(
            stage,
            reads | linearisation.changing_row_jacobians(self._count),
            {"error": errors, "growth": problem.stage_part(self._growth).swapaxes(1, 2)},
            self._earlier_errors(np.arange(problem.horizon)),
        )

    def _at_end(self, gains: Array) -> Sweep:
        rows = repeated(self._linearisation.terminal_jacobian, self._count)
        growth = self._problem.terminal_part(self._growth)
        reads = {"error": self._errors[None], "gain": gains[None], "rows": rows[None]}
        return self._sweep(
            self._terminal_growth, reads, {"growth": growth.swapaxes(0, 1)[None]}, [self._count]
        )

    def _terminal_growth(self, error: Matrix, gain: Matrix, rows: Matrix) -> dict[str, Matrix]:
        response = constant(self._with_margin, error) @ rows @ stack(error, gain @ error)
        return {"growth": self._problem.sources.growth(response)}


def _laid_out_for(sweep: type[Sweep], array: Array, error_axis: int) -> Array:
    """Machine code takes several errors at once, but NumPy wants each matrix in one piece."""
    return side_by_side(array, error_axis) if sweep is Sweep else array
