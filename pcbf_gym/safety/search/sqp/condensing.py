"""The rows of a plan as affine functions of a step in its inputs alone.

A step `d` sets the first input to `origin + input_scale * d_0`. In each later block of stages it changes the
input by `K (change in x) + input_scale * d_i`, with the plan's own gain `K`. Without that feedback, the
coefficients of an unstable plant would grow exponentially along the horizon.
"""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows, add, padded, with_slack
from pcbf_gym.compile.matrix_sweep import MOST_STATES_TO_UNROLL
from pcbf_gym.compile.record import Record, as_step, routine
from pcbf_gym.compile.sweep import in_turn
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.qp.programme import UNBOUNDED, Programme
from pcbf_gym.safety.search.sqp.bending import Bending, bulging_rows
from pcbf_gym.safety.search.sqp.responses import Prediction, chained_jacobians
from pcbf_gym.safety.search.sqp.sides import Sides
from pcbf_gym.safety.tolerances import EQUALITY

# A step that leaves a gap this large has gone where the Jacobians are useless, and is halved.
_WILD_GAP, _MOST_RETREATS = 100.0, 8
_STEPS_ON_OLD_GAINS = 5
_MOST_MARGIN = 1e3  # along a wild iterate the tube can overflow
# Condensing is cubic in the horizon. Past this many planned inputs, or entries of the condensed matrix, the
# reference solvers take over: their sparse factorisations follow the stages and grow linearly.
MOST_CONDENSED_INPUTS, MOST_CONDENSED_ENTRIES = 1_500, 10_000_000


def can_condense(problem: Problem) -> bool:
    inputs = len(problem.block_starts) * problem.model.input_dim
    return (
        inputs <= MOST_CONDENSED_INPUTS
        and inputs * problem.horizon * problem.model.size <= MOST_CONDENSED_ENTRIES
    )


class Condenser(Record):
    """`linearise()` works about `plan`. After `leave_room`, row `r` of the plan asks `change <= room[r]`.

    `jacobian @ step` is that change for the rows `upper`, and minus that for the rows `lower`. In `rows` it
    comes after one row for each entry of the first input.
    """

    _steps: int
    _keeps_margins: bool

    def __init__(self, problem: Problem, state: Array) -> None:
        model, n, m, linearisation = (
            problem.model,
            problem.model.state_dim,
            problem.model.input_dim,
            Linearisation(problem),
        )
        tube, prediction, self.sides = Tube(linearisation), Prediction(linearisation), Sides(linearisation)
        self.is_nonlinear, self._state, self.ball_rows = (
            not model.is_linear,
            state,
            n * problem.terminal.is_ball,
        )
        self.plan, self._last_plan, self._moved_plan = (
            linearisation.plan,
            linearisation.plan.copy(),
            prediction.plan,
        )
        self.first_input, self.origin, self.predicted = (
            self.plan[0, n : model.size],
            prediction.origin,
            prediction.values,
        )
        self.exact, self.certified, self.aimed = tube.margins
        self.upper, self.lower = self.sides.upper, self.sides.lower % (problem.row_count + 1)

        starts = np.append(
            problem.block_starts, [problem.horizon] * problem.terminal.plans_last_input
        ).astype(int)
        self._nudged = (m * starts[:, None] + np.arange(m, dtype=np.int64)).ravel()
        self.step_size, self._nudges, self._predict = (
            len(self._nudged),
            prediction.nudges.reshape(-1),
            prediction.run,
        )
        self.rows = padded(m + len(self.upper), self.step_size)
        self.rows[:m, :m], self.jacobian = np.eye(m), self.rows[m:]
        condense = chained_jacobians(
            linearisation,
            self.sides.rows_of,
            self.sides.reads(),
            self.sides.per_stage,
            self.jacobian[:, : self.step_size],
        )
        if model.is_linear:  # its Jacobians never change
            condense()
        self._gaps, self._update_jacobians = linearisation.gaps.reshape(-1), linearisation.update_jacobians
        self._update_gains, self._update_tube = (
            linearisation.update_gains,
            in_turn([tube.follow_tail, tube.update]),
        )
        # Under a backup the tube also gives the terminal rows.
        self._may_keep_margins = self.is_nonlinear and not problem.terminal.steps
        choose = [as_step(self.sides.choose)] if self.sides.slots else []
        self._condense = in_turn([*choose, prediction.run, *[condense] * self.is_nonlinear])
        # A large plant's gains are dear, and any will do. Only disturbances make its margins worth following.
        is_dear = n > MOST_STATES_TO_UNROLL and problem.scaling.disturbance.is_zero and model.backup is None
        self._refresh_every = _STEPS_ON_OLD_GAINS if is_dear else 1
        self._prepare_room(problem)
        self._prepare_bending(linearisation)

    def _prepare_room(self, problem: Problem) -> None:
        self.room = with_slack(problem.row_count + 1)
        self.room[-1] = UNBOUNDED  # for sides with no row
        # At rest, "no speed along x" and "no speed along y" are one equation, up to conflicting rounding.
        self._play = problem.joined(0.0, problem.is_equality * problem.scaling.is_nonholonomic * EQUALITY / 4)

    def _prepare_bending(self, linearisation: Linearisation) -> None:
        rows = bulging_rows(linearisation.problem.scaling)
        self.bends, self._row_multipliers = len(rows) > 0, np.zeros(linearisation.problem.row_count)
        self._bend, self._roots, self._drifts = in_turn([]), padded(0, 1), np.zeros(0)
        if self.bends:
            bending = Bending(linearisation, rows, self.step_size, self._row_multipliers, self._moved_plan)
            self._bend, self._roots, self._drifts = as_step(bending.work_out), bending.roots, bending.drifts

    def begin(self, guess: Rows) -> None:
        self.plan[:] = guess
        self.plan[0, : len(self._state)] = self._state
        self._steps, self._keeps_margins = 0, False
        if self.bends:
            self._row_multipliers[:] = 0.0

    @routine
    def linearise(self, origin: Array) -> None:
        """Steps in the first input count from `origin`, which may be `first_input`."""
        self._update_jacobians()
        for _ in range(_MOST_RETREATS):
            if self._steps == 0 or self._gaps @ self._gaps < _WILD_GAP * _WILD_GAP:
                break
            self.plan[:] = (self.plan + self._last_plan) / 2
            self._update_jacobians()
        self.origin[:] = origin
        if self._steps % self._refresh_every == 0:
            self._update_gains()
            if not self._keeps_margins:
                self._update_tube()
        self._keeps_margins = False
        self._nudges[:] = 0.0
        self._condense()

    def keep_margins(self, certifier: Certifier) -> None:
        """For the next linearisation: those of the check just made, if it got so far, or else the last."""
        self._keeps_margins = self._may_keep_margins
        if self._may_keep_margins and certifier.has_margins:
            self.exact[:] = certifier.exact
            self.certified[:] = certifier.certified
            self.aimed[:] = certifier.aimed

    def leave_room(self, margins: Array) -> None:
        most = _MOST_MARGIN
        self.room[: len(margins)] = self._play - self.predicted - np.where(margins < most, margins, most)

    def bound_sides(self, programme: Programme, given_rows: int) -> None:
        """For a programme on `rows`. The first rows of the plan are left out: the certifier checks them."""
        self.room[:given_rows] = UNBOUNDED
        programme.upper[len(self.origin) :] = self.room[self.upper]
        programme.lower[len(self.origin) :] = -self.room[self.lower]

    def advance(self, step: Array) -> None:
        """Move `plan` by `step`, and set `predicted` to its rows, as the linearised model has them."""
        for i in range(self.step_size):
            self._nudges[self._nudged[i]] = step[i]
        self._predict()
        self._last_plan[:] = self.plan
        self.plan[:] = self._moved_plan
        self._steps += 1

    def note_multipliers(self, of_sides: Array) -> None:
        """They are kept by the rows of the plan. Unlike sides, those keep their places."""
        if self.bends:
            self._row_multipliers[:] = 0.0
            for side in range(len(self.upper)):
                self._row_multipliers[self.upper[side]] += of_sides[side]

    def add_bending(self, programme: Programme) -> None:
        """After `linearise`: what bulging rows add to a step's price, as a sum of squares."""
        self._bend()
        for index in range(len(self._roots)):
            root = self._roots[index]
            if root.any():
                programme.make_dense()
                add(programme.cost, self._drifts[index], root, self.step_size)
                for i in range(self.step_size):
                    if root[i] != 0:
                        add(programme.dense[i], root[i], root, self.step_size)

    def cost_of_error(self, of_sides: Array, values: Array) -> float:
        """To first order, how the cost would change had the rows' true `values` been predicted."""
        error = 0.0
        for side in range(self.sides.moving_count):
            error += of_sides[side] * (values[self.upper[side]] - self.predicted[self.upper[side]])
        return abs(error)
