"""The growth of a nonlinear plan's margins under disturbances: a sum over pairs of stages."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant, stack
from pcbf_gym.compile.lanes import multiply, padded, with_slack
from pcbf_gym.compile.matrix_sweep import matrix_sweep
from pcbf_gym.compile.record import Record, as_step, routine
from pcbf_gym.compile.sweep import Run, copying, in_turn, repeated, side_by_side
from pcbf_gym.safety.certify.linearisation import Linearisation, riccati
from pcbf_gym.safety.certify.propagation import error_step

_MOST_CORNERS_TO_UNROLL = 32  # of the disturbance set; past this, the code takes too long to compile


class PairSums(Record):
    """`run()` sets `total` to what all earlier disturbances can add to each row, and `latest` to the first's.

    One error stands for each block of stages. Arrays over both have the stage first, and then the error.
    `errors` has what each has become at the last stage, a column each.
    """

    def __init__(self, linearisation: Linearisation, total: Array, latest: Array, least: Array) -> None:
        self._linearisation, self._problem = linearisation, (problem := linearisation.problem)
        n, self._count = problem.model.state_dim, len(problem.block_starts)
        has_many_corners = problem.scaling.disturbance.corners.shape[1] > _MOST_CORNERS_TO_UNROLL
        self._total, self._latest, self._sweep = total, latest, matrix_sweep(n, has_many_corners)
        self.errors = with_slack(n * n, self._count)
        self._errors = np.moveaxis(self.errors.reshape(n, n, -1), -1, 0)
        # An error that comes after a stage keeps the growth of zero that it began with.
        self._growth, self._lengths = padded(problem.row_count, self._count), padded(self._count)
        self._lengths[: self._count] = problem.block_lengths
        self._with_margin = np.diag(np.where(problem.is_equality, 0.0, 1.0))
        steps = [copying(np.tile(np.eye(n).reshape(-1, 1), self._count), self.errors)]
        gains, last_gains = repeated(linearisation.gains, self._count, 1), repeated(problem.gain, self._count)
        if problem.lands:
            gains, last_gains = self._landing_feedback(steps, problem.terminal_part(least))
        steps.append(self._through_stages(gains))
        steps += [] if problem.terminal.steps else [self._at_end(last_gains)]
        self.run = in_turn([*steps, as_step(self._add_up)])

    @routine
    def _add_up(self) -> None:
        multiply(self._total, self._growth, len(self._total), self._lengths)
        for row in range(len(self._latest)):
            self._latest[row] = self._growth[row, 0]

    def _earlier_errors(self, stages: ArrayLike) -> Indices:
        return np.searchsorted(self._problem.block_starts, np.asarray(stages))

    def _landing_feedback(self, steps: list[Run], least: Array) -> tuple[Array, Array]:
        """Each disturbance meets the gains of the plan of its own time, which land it a horizon later."""
        linearisation, problem, horizon = self._linearisation, self._problem, self._problem.horizon
        regulator, at_rest = problem.scaling.regulator, repeated(linearisation.last_jacobians, horizon)
        rest_costs, rest_gains = np.tile(regulator.landing_cost, (horizon + 1, 1, 1)), problem.gains.copy()
        age_at_end = horizon - 1 - problem.block_starts
        costs, last_gains = (_Gathered(each, age_at_end) for each in (rest_costs, rest_gains))
        gains = side_by_side(np.zeros((horizon, *last_gains.result.shape)), 1)
        jacobians = repeated(linearisation.jacobians, self._count, 1)
        backwards = matrix_sweep(problem.model.state_dim)(
            regulator.step_back,
            {"cost": repeated(costs.result, horizon), "jacobians": jacobians[::-1]},
            {"gain": gains[::-1], "earlier": repeated(costs.result, horizon)},
            self._earlier_errors(np.arange(horizon))[::-1],
        )
        steps += [riccati(regulator, at_rest, rest_costs, rest_gains).run]
        steps += [as_step(costs.gather), as_step(last_gains.gather), backwards.run]
        steps.append(self._while_at_rest(at_rest, rest_gains, least))
        return gains, last_gains.result

    def _while_at_rest(self, jacobians: Array, gains: Array, least: Array) -> Run:
        """The plan may have to stay at its last steady state, so the terminal rows need room for that."""
        problem, horizon = self._problem, self._problem.horizon
        errors = np.tile(np.eye(problem.model.state_dim), (horizon + 1, 1, 1))
        sums = np.zeros((horizon + 1, len(least), 1))

        def stage(
            error: Matrix, gain: Matrix, jacobians: Matrix, rows: Matrix, total: Matrix
        ) -> dict[str, Matrix]:
            growth = self._terminal_growth(error, gain, rows)["growth"]
            return {"error": jacobians @ stack(error, gain @ error), "total": total + growth}

        reads = {"error": errors[:-1], "gain": gains, "jacobians": jacobians, "total": sums[:-1]}
        reads["rows"] = repeated(self._linearisation.terminal_jacobian, horizon)
        carried = self._sweep(stage, reads, {"error": errors[1:], "total": sums[1:]})
        return in_turn([carried.run, copying(sums[-1].T, least[None])])

    def _through_stages(self, gains: Array) -> Run:
        linearisation, problem = self._linearisation, self._problem
        errors = repeated(self._errors, problem.horizon)

        def stage(
            error: Matrix, gain: Matrix, jacobians: Matrix, row_jacobians: Matrix = None
        ) -> dict[str, Matrix]:
            change = stack(error, gain @ error)
            return error_step(problem, jacobians @ change, linearisation.rows_of(change, row_jacobians))

        reads = {
            "error": errors,
            "gain": gains,
            "jacobians": repeated(linearisation.jacobians, self._count, 1),
        }
        return self._sweep(
            stage,
            reads | linearisation.changing_row_jacobians(self._count),
            {"error": errors, "growth": problem.stage_part(self._growth).swapaxes(1, 2)[..., None]},
            self._earlier_errors(np.arange(problem.horizon)),
        ).run

    def _at_end(self, gains: Array) -> Run:
        rows = repeated(self._linearisation.terminal_jacobian, self._count)
        growth = self._problem.terminal_part(self._growth).T[None, :, :, None]
        reads = {"error": self._errors[None], "gain": gains[None], "rows": rows[None]}
        return self._sweep(self._terminal_growth, reads, {"growth": growth}, [self._count]).run

    def _terminal_growth(self, error: Matrix, gain: Matrix, rows: Matrix) -> dict[str, Matrix]:
        response = constant(self._with_margin, error) @ rows @ stack(error, gain @ error)
        return {"growth": self._problem.sources.disturbance.support(response)}


class _Gathered(Record):
    """`result` is `matrices[indices]`, with the matrices side by side in memory."""

    def __init__(self, matrices: Array, indices: Indices) -> None:
        self._source, self._indices = matrices.reshape(len(matrices), -1), indices.astype(np.int64)
        self._columns = with_slack(self._source.shape[1], len(indices))
        self.result = np.moveaxis(self._columns.reshape(*matrices.shape[1:], -1), -1, 0)

    @routine
    def gather(self) -> None:
        for entry in range(len(self._columns)):
            for column in range(len(self._indices)):
                self._columns[entry, column] = self._source[self._indices[column], entry]
