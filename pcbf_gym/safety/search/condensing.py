"""The rows of a plan as affine functions of a step in its inputs alone.

A step `d` sets the first input to `origin + input_scale * d_0`. In each later block of stages it changes the
input by `K (change in x) + input_scale * d_i`, with the plan's own gain `K`. Without that feedback, the
coefficients of an unstable plant would grow exponentially along the horizon.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.matrix_sweep import MOST_STATES_TO_UNROLL
from pcbf_gym.compile.sweep import Run, copying, each_index, in_turn
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.bending import Bending
from pcbf_gym.safety.search.qp.programme import UNBOUNDED
from pcbf_gym.safety.search.responses import Prediction, chained_jacobians
from pcbf_gym.safety.search.sides import Sides
from pcbf_gym.safety.tolerances import EQUALITY

# A step that leaves a gap this large has gone where the slopes are useless, and is halved.
WILD_GAP, _MOST_RETREATS = 100.0, 8
_STEPS_ON_OLD_GAINS = 5
_MOST_MARGIN = 1e3  # along a wild iterate the tube can overflow


class Ports(NamedTuple):
    """`linearise`, `room` with the aimed margins, and `advance`, in parts for compiled callers."""

    update_jacobians: Run
    gaps: Array
    condense: Run
    room: Array
    nudges: Array
    advance: Run


class Condenser:
    """`linearise()` works about `plan`. Row `r` of the plan then asks `change <= room()[r]`.

    `jacobians @ step` is that change for the rows `sides.upper`, and minus that for the rows `sides.lower`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._linearisation = problem, Linearisation(problem)
        self._tube = Tube(self._linearisation)
        model = problem.model
        horizon = problem.horizon
        n = problem.model.state_dim
        m = problem.model.input_dim
        self.plan, self.margins = self._linearisation.plan, self._tube.margins
        self.first_state, self.first_input = self.plan[0, :n], self.plan[0, n : model.size]
        self._prediction = Prediction(self._linearisation)
        self.origin, self.predicted = self._prediction.origin, self._prediction.values

        self.sides, self.ball_rows = Sides(self._linearisation), n * problem.terminal.is_ball

        starts = np.append(problem.free_blocks, [horizon] * problem.terminal.plans_last_input).astype(int)
        self.nudged = (m * starts[:, None] + np.arange(m, dtype=np.int64)).ravel()
        self.step_size = len(self.nudged)
        self.jacobians = np.zeros((len(self.sides.upper), self.step_size))
        self._room = np.full(problem.row_count + 1, UNBOUNDED)  # the extra entry serves sides with no row
        condense = chained_jacobians(
            self._linearisation,
            self.sides.rows_of,
            self.sides.reads(),
            self.sides.per_stage,
            self.jacobians,
        )
        self._bending = Bending.suited_to(self._linearisation, self.step_size)
        self.bends = self._bending is not None
        self._last_plan, self._steps = self.plan.copy(), 0
        self._margins = np.zeros(problem.row_count)
        # At rest, "no speed along x" and "no speed along y" are one equation, up to conflicting rounding.
        play = problem.joined(0.0, problem.is_equality * problem.scaling.is_nonholonomic * EQUALITY / 4)
        self._work_out_room = each_index(
            lambda value, margin, play: {"room": play - value - ca.fmin(margin, _MOST_MARGIN)},
            {"value": self.predicted, "margin": self._margins, "play": play},
            {"room": self._room[:-1]},
        )
        self._gaps = self._linearisation.gaps.reshape(-1)
        if model.is_linear:  # its slopes never change
            condense()
        nudges = self._prediction.nudges
        steps = [copying(np.zeros_like(nudges), nudges), self._prediction.run]
        self._condense = in_turn(steps if model.is_linear else [*steps, condense])
        feedback = [] if model.is_linear else [self._linearisation.update_gains, self._tube.update]
        self._condense_afresh = in_turn([*feedback, self._condense])
        # A large plant's gains are dear, and any will do. Only disturbances make its margins worth following.
        is_dear = n > MOST_STATES_TO_UNROLL and problem.scaling.disturbance.is_zero
        self._refresh_every = _STEPS_ON_OLD_GAINS if is_dear else 1
        self._advance = in_turn(
            [
                self._prediction.run,
                copying(self.plan, self._last_plan),
                copying(self._prediction.plan, self.plan),
            ]
        )
        aim = copying(self.margins.aimed[None], self._margins[None])
        self.ports = Ports(
            self._linearisation.update_jacobians,
            self._gaps,
            in_turn([self._condense_afresh, aim, self._work_out_room]),
            self._room,
            nudges.reshape(-1),
            self._advance,
        )
        self.has_plain_ports = not (self.bends or self.sides.slots or self.ball_rows) and (
            model.is_linear or not is_dear
        )

    def begin(self, state: Array, guess: Array) -> None:
        self.plan[:], self.first_state[:], self._steps = guess, state, 0

    def linearise(self, origin: Array | None = None) -> None:
        """Steps in the first input count from `origin`, or else from the plan's own."""
        self._linearisation.update_jacobians()
        for _ in range(_MOST_RETREATS):
            if not self._steps or self._gaps.dot(self._gaps) < WILD_GAP**2:
                break
            self.plan[:] = (self.plan + self._last_plan) / 2
            self._linearisation.update_jacobians()
        if self.sides.slots:
            self.sides.choose()
        self.origin[:] = self.first_input if origin is None else origin
        (self._condense if self._steps % self._refresh_every else self._condense_afresh)()

    def room(self, margins: Array) -> Array:
        self._margins[:] = margins
        self._work_out_room()
        return self._room

    def advance(self, step: Array) -> None:
        """Move `plan` by `step`, and set `predicted` to its rows, as the linearised model has them."""
        self._prediction.nudges.put(self.nudged, step)
        self._advance()
        self._steps += 1

    def on_plan_rows(self, multipliers: Array) -> Array:
        """The multipliers of the sides, by the rows of the plan. Unlike sides, those keep their places."""
        return np.bincount(self.sides.upper, multipliers, self._problem.row_count).astype(float)

    def bending(self, row_multipliers: Array) -> tuple[Array, Array] | None:
        """After `linearise`: the Hessian and the linear cost that bulging rows add to a step's price."""
        return self._bending.terms(row_multipliers, self._prediction.plan) if self._bending else None

    def cost_of_error(self, multipliers: Array, values: Array) -> float:
        """To first order, how the cost would change had the stage rows' true `values` been predicted."""
        count = self.sides.stage_count
        return abs(float(multipliers[:count].dot((values - self.predicted)[self.sides.upper[:count]])))
