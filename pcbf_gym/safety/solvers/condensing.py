"""The rows of a plan as affine functions of a step in its inputs alone.

A step `d` sets the first input to `origin + input_scale * d_0`. In each later block of stages it changes the
input by `K (change in x) + input_scale * d_i`, with the plan's own gain `K`. Without that feedback, the
coefficients of an unstable plant would grow exponentially along the horizon.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array, Indices
from pcbf_gym.model.sweep import MOST_STATES_TO_UNROLL, Sweep, copying, in_turn
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.solvers.responses import Prediction, chained_slopes
from pcbf_gym.safety.tangent import Tangent
from pcbf_gym.safety.tube_along import TubeAlong

UNBOUNDED = 1e30
_NEVER_BINDS = 1e15  # room at rest, so large that float64 could not tell a margin from it
# A step that leaves a gap this large has gone where the slopes are useless, and is halved.
_WILD_GAP, _MOST_RETREATS = 100.0, 8
_STEPS_ON_OLD_GAINS = 5
_MOST_MARGIN = 1e3  # along a wild iterate the tube can overflow


@dataclass(frozen=True)
class TwoSided:
    """Opposite rows of a plan, merged. `lower` is -1 where a row has no opposite."""

    upper: Indices
    lower: Indices

    @classmethod
    def of_stage(cls, problem: Problem) -> TwoSided:
        frame, pairs = problem.frame, []
        unpaired: dict[bytes, list[int]] = {}
        for index in np.flatnonzero(frame.room < _NEVER_BINDS).tolist():
            row, is_linear = frame.row_slopes[index] + 0.0, problem.model.linear_rows[index]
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


class Condenser:
    """`linearise()` works about `plan`. Row `r` of the plan then asks `change <= room()[r]`.

    `slopes @ step` is that change for the rows `sides.upper`, and minus that for the rows `sides.lower`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._tangent = problem, Tangent(problem)
        self._tube = TubeAlong(self._tangent)
        model = problem.model
        horizon = problem.horizon
        n = problem.model.state_dim
        m = problem.model.input_dim
        self.plan, self.margins = self._tangent.plan, self._tube.margins
        self.first_state, self.first_input = self.plan[0, :n], self.plan[0, n : model.size]
        self._prediction = Prediction(self._tangent)
        self.origin, self.predicted = self._prediction.origin, self._prediction.values

        self.stage_sides, self._end_sides = TwoSided.of_stage(problem), TwoSided.of_end(problem)
        stages = self.stage_sides.shifted(model.row_count * np.arange(horizon))
        end = self._end_sides.shifted(np.array([problem.stage_row_count]))
        self.sides = TwoSided(np.append(stages.upper, end.upper), np.append(stages.lower, end.lower))
        self.stage_side_count, self.ball_rows = len(stages.upper), n * problem.terminal.is_ball

        starts = np.append(problem.free_blocks, [horizon] * problem.terminal.plans_last_input).astype(int)
        self._nudged = (m * starts[:, None] + np.arange(m)).ravel()
        self.step_size = len(self._nudged)
        self.slopes = np.zeros((len(self.sides.upper), self.step_size))
        self._room = np.full(problem.row_count + 1, UNBOUNDED)  # the extra entry serves sides with no row
        condense = chained_slopes(self._tangent, self.stage_sides.upper, self.slopes)
        self._last_plan, self._steps = self.plan.copy(), 0
        self._margins = np.zeros(problem.row_count)
        self._work_out_room = Sweep(
            lambda value, margin: {"room": -value - ca.fmin(margin, _MOST_MARGIN)},
            {"value": self.predicted, "margin": self._margins},
            {"room": self._room[:-1]},
        ).run
        self._gaps = self._tangent.gaps.reshape(-1)
        if model.is_linear:  # its slopes never change
            condense()
        nudges = self._prediction.nudges
        steps = [copying(np.zeros_like(nudges), nudges), self._prediction.run]
        self._condense = in_turn(steps if model.is_linear else [*steps, condense])
        feedback = [] if model.is_linear else [self._tangent.update_gains, self._tube.update]
        self._condense_afresh = in_turn([*feedback, self._condense])
        # A large plant's gains are dear, and any will do. Only disturbances make its margins worth following.
        is_dear = n > MOST_STATES_TO_UNROLL and problem.frame.disturbance.is_zero
        self._refresh_every = _STEPS_ON_OLD_GAINS if is_dear else 1
        self._advance = in_turn(
            [
                self._prediction.run,
                copying(self.plan, self._last_plan),
                copying(self._prediction.plan, self.plan),
            ]
        )

    def begin(self, state: Array, guess: Array) -> None:
        self.plan[:], self.first_state[:], self._steps = guess, state, 0

    def linearise(self, origin: Array | None = None) -> None:
        """Steps in the first input count from `origin`, or else from the plan's own."""
        self._tangent.update_slopes()
        for _ in range(_MOST_RETREATS):
            if not self._steps or self._gaps.dot(self._gaps) < _WILD_GAP**2:
                break
            self.plan[:] = (self.plan + self._last_plan) / 2
            self._tangent.update_slopes()
        self.origin[:] = self.first_input if origin is None else origin
        (self._condense if self._steps % self._refresh_every else self._condense_afresh)()

    def room(self, margins: Array) -> Array:
        self._margins[:] = margins
        self._work_out_room()
        return self._room

    def advance(self, step: Array) -> None:
        """Move `plan` by `step`, and set `predicted` to its rows, as the linearised model has them."""
        self._prediction.nudges.put(self._nudged, step)
        self._advance()
        self._steps += 1

    def cost_of_error(self, multipliers: Array, values: Array) -> float:
        """To first order, how the cost would change had the stage rows' true `values` been predicted."""
        count = self.stage_side_count
        return abs(float(multipliers[:count].dot((values - self.predicted)[self.sides.upper[:count]])))
