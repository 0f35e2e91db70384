"""Plans to start a search from. They need not be feasible, only near where the state is."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, in_turn, repeated
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.design.lqr import regulator
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.escapes import Escapes, extreme_inputs
from pcbf_gym.safety.tolerances import NO_ROOM

_CLEARANCE = 0.02  # how far from its bounds a guess rests, beyond the margins
_FIRM_INPUT_WEIGHT = 1e-2  # feedback this firm soon leaves a dead zone
_BALANCING_STEPS = 3  # of Newton's method, towards a steady state at the present parameters
# Of the horizon, for which a way out holds its input. Braking has to fit into the rest of it.
_SHARES_BEFORE_BRAKING, _SHARES_BEFORE_BACKUP = (0.15, 0.3, 0.45, 0.6), (0.25, 0.5, 1.0)


class Starts(Record):
    """Methods leave a start in `plan`, with the parameters of `forecast`. A backup stands in for rest."""

    def __init__(self, problem: Problem, certifier: Certifier, forecast: Array) -> None:
        model, self._certifier, self._has_backup = problem.model, certifier, bool(problem.terminal.steps)
        self.plan, self.own = np.tile(problem.scaling.stage, (problem.horizon + 1, 1)), np.zeros(0)
        self.has_escapes = self._has_backup or not model.linear_rows[: model.soft_count].all()
        self.extremes, self._steady = extreme_inputs(model), problem.scaling.rest.point.copy()
        self._is_centred = problem.terminal.centre is not None
        self._centre = problem.scaling.stage if problem.terminal.centre is None else problem.terminal.centre
        if self._has_backup:  # its own feedback is the only one known to suit the plant
            self.firm_gain, self._find_steady = self.own, in_turn([])
            self.escapes = Escapes(problem, certifier.state, forecast, model.backed_up, _SHARES_BEFORE_BACKUP)
        else:
            stopping = _Stopping(problem, self.has_escapes)
            reads = {"x": certifier.state[None], "p": forecast[-1:]}
            self._find_steady = Sweep(stopping.steady_state, reads, {"steady": self._steady[None]}).run
            self.firm_gain, shares = stopping.firm_gain.ravel(), _SHARES_BEFORE_BRAKING * self.has_escapes
            self.escapes = Escapes(problem, certifier.state, forecast, stopping.stage, shares)
        reads = {"steady": repeated(self._steady, len(forecast)), "p": forecast}
        self._stay = Sweep(lambda steady, p: {"z": ca.vertcat(steady, p)}, reads, {"z": self.plan}).run

    @routine
    def resting(self) -> None:
        """Stay in the terminal set: near the state, if there is a choice."""
        if self._is_centred:
            self._steady[:] = self._centre[: len(self._steady)]
            self._stay()
        else:
            self.stopping()

    def stopping(self) -> None:
        """Stay at about the steady state nearest to the state."""
        if self._has_backup:
            self.escapes.write_best(self.plan, 0)
        else:
            self._find_steady()
            self._stay()

    @routine
    def for_recovery(self) -> None:
        if self.has_escapes:
            self.escapes.write_best(self.plan, 0)
        else:
            self.resting()

    def braking(self, action: Array) -> None:
        """What the true model does after `action`, which may be empty, under firm feedback towards rest."""
        if self._has_backup:
            self.escapes.write_best(self.plan, 1)
        else:
            self.resting()
            self._certifier.attempt(self.plan, self.firm_gain, action)
            self.plan[:] = self._certifier.plan.stages

    def holding(self, action: Array) -> bool:
        """`action` at every stage. Returns whether that keeps the bounds for the whole horizon."""
        self._stay()
        self._certifier.hold(action, self.plan)
        self.plan[:] = self._certifier.plan.stages
        return self._certifier.plan.violation == 0.0

    def holding_an_extreme(self) -> bool:
        """Of those that keep the bounds, the one that ends nearest to the terminal set."""
        best, least = -1, math.inf
        for index in range(len(self.extremes)):
            if self.holding(self.extremes[index]) and self._certifier.plan.miss < least:
                best, least = index, self._certifier.plan.miss
        return best >= 0 and self.holding(self.extremes[best])


class _Stopping:
    """The mathematics of coming to rest near a state."""

    def __init__(self, problem: Problem, has_obstacles: bool) -> None:
        self._scaling, self._model = scaling, model = problem.scaling, problem.model
        n, settled = model.state_dim, scaling.rest.settled
        drift = (scaling.jacobians - np.eye(n, model.size))[settled]
        lengths = np.maximum(np.linalg.norm(drift, axis=1, keepdims=True), NO_ROOM)
        steady = null_space(
            np.vstack([drift / lengths, scaling.row_jacobians[scaling.resting_rows]]), NO_ROOM
        )
        nearest = steady @ np.linalg.pinv(steady[:n], NO_ROOM**0.5)
        self._to_steady_state = scaling.scale[:, None] * nearest / scaling.state_scale
        # An input should make up for other parameters, since the state is where it is.
        by_inputs = np.linalg.pinv(scaling.B[settled], NO_ROOM**0.5) @ np.eye(n)[settled]
        self._to_balance = scaling.input_scale[:, None] * by_inputs / scaling.state_scale
        last_margins = problem.stage_part(problem.margins.aimed)[-1].clip(max=scaling.room)
        is_axis = np.count_nonzero(scaling.row_jacobians, axis=1) == 1
        clearance = _CLEARANCE + (np.abs(scaling.row_jacobians) * (is_axis * last_margins)[:, None]).max(
            axis=0
        )
        self._low = np.minimum(model.low + clearance * scaling.scale, scaling.rest.point)
        self._high = np.maximum(model.high - clearance * scaling.scale, scaling.rest.point)
        self.firm_gain = regulator(scaling.A, scaling.B, settled, _FIRM_INPUT_WEIGHT).gain
        if has_obstacles:  # braking must not steer back to where it began, or turn on the spot
            anywhere = null_space(drift[:, :n] / lengths, NO_ROOM)
            self.firm_gain = self.firm_gain @ (np.eye(n) - anywhere @ anywhere.T)

    def steady_state(self, x: ca.SX, p: ca.SX) -> dict[str, ca.SX]:
        n, point = self._model.state_dim, self._scaling.rest.point
        offset = ca.fmin(ca.fmax(x, self._low[:n]), self._high[:n]) - point[:n]
        steady = ca.fmin(ca.fmax(point + constant(self._to_steady_state, x) @ offset, self._low), self._high)
        return {"steady": ca.vertcat(steady[:n], self._balanced(steady[:n], steady[n:], p))}

    def stage(self, x: ca.SX, p: ca.SX) -> ca.SX:
        scaling, model, n = self._scaling, self._model, self._model.state_dim
        offset = model.offset(x, scaling.rest.point[:n])
        u = self._balanced(scaling.rest.point[:n], ca.SX(scaling.rest.point[n:]), p)
        u += constant(scaling.in_own_units(self.firm_gain), x) @ offset
        z = ca.vertcat(x, ca.fmin(ca.fmax(u, model.low[n:]), model.high[n:]), p)
        return ca.vertcat(x, repaired_input(model, z, np.zeros(model.row_count)), p)

    def _balanced(self, x: ca.SX | Array, u: ca.SX, p: ca.SX) -> ca.SX:
        """The input that does at the parameters `p` what `u` does at the typical ones, as far as one can."""
        model, n = self._model, self._model.state_dim
        typical = model.successor(ca.vertcat(x, u, model.parameters))
        for _ in range(_BALANCING_STEPS * model.is_driven):
            change = constant(self._to_balance, u) @ (model.successor(ca.vertcat(x, u, p)) - typical)
            u = ca.fmin(ca.fmax(u - change, self._low[n:]), self._high[n:])
        return u
