"""Plans to start from when there is none. They need not be feasible, only near where the state is."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.certify.certifier import Certificate
from pcbf_gym.safety.design.lqr import regulator
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.escapes import Escapes
from pcbf_gym.safety.tolerances import NO_ROOM

_CLEARANCE = 0.02  # how far from its bounds a guess rests, beyond the margins
_FIRM_INPUT_WEIGHT = 1e-2  # feedback this firm soon leaves a dead zone
# Of the horizon, for which a way out holds its input. Braking has to fit into the rest of it.
_SHARES_BEFORE_BRAKING, _SHARES_BEFORE_BACKUP = (0.15, 0.3, 0.45, 0.6), (0.25, 0.5, 1.0)


class Guesses:
    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self._problem, self._certificate = problem, certificate
        scaling, model, n = problem.scaling, problem.model, problem.model.state_dim
        drift = (scaling.jacobians - np.eye(n, model.size))[scaling.rest.settled]
        lengths = np.maximum(np.linalg.norm(drift, axis=1, keepdims=True), NO_ROOM)
        steady = null_space(
            np.vstack([drift / lengths, scaling.row_jacobians[scaling.resting_rows]]), NO_ROOM
        )
        nearest = steady @ np.linalg.pinv(steady[:n], NO_ROOM**0.5)
        self._to_steady_state = scaling.scale[:, None] * nearest / scaling.state_scale
        last_margins = problem.stage_part(problem.margins.aimed)[-1].clip(max=scaling.room)
        is_axis = np.count_nonzero(scaling.row_jacobians, axis=1) == 1
        clearance = _CLEARANCE + (np.abs(scaling.row_jacobians) * (is_axis * last_margins)[:, None]).max(
            axis=0
        )
        self._low = np.minimum(model.low + clearance * scaling.scale, scaling.rest.point)
        self._high = np.maximum(model.high - clearance * scaling.scale, scaling.rest.point)
        self.firm_gain = regulator(scaling.A, scaling.B, scaling.rest.settled, _FIRM_INPUT_WEIGHT).gain
        self.escapes: Escapes | None = None
        if not model.linear_rows[: model.soft_count].all():
            # Among obstacles, braking must not steer back to where it began, or turn on the spot.
            anywhere = null_space(drift[:, :n] / lengths, NO_ROOM)
            self.firm_gain = self.firm_gain @ (np.eye(n) - anywhere @ anywhere.T)
            self.escapes = Escapes(
                problem, certificate.forecast, self._stopping_stage, _SHARES_BEFORE_BRAKING
            )

    def resting(self, state: Array) -> Array:
        """Stay in the terminal set: near `state`, if there is a choice."""
        centre = self._problem.terminal.centre
        return self.stopping(state) if centre is None else self._staying_at(centre)

    def for_recovery(self, state: Array) -> Array:
        return self.resting(state) if self.escapes is None else self.escapes.best(state)

    @np.errstate(all="ignore")  # the state may be huge
    def stopping(self, state: Array) -> Array:
        """Stay at about the steady state nearest to `state`."""
        n, point = len(state), self._problem.scaling.rest.point
        step = self._to_steady_state.dot(state.clip(self._low[:n], self._high[:n]) - point[:n])
        return self._staying_at((point + step).clip(self._low, self._high))

    def braking(self, state: Array, action: Array | None = None) -> Array:
        """What the true model does after `action`, under firm feedback towards `resting`."""
        return self._certificate.attempt(state, action, self.resting(state), self.firm_gain).stages

    def _stopping_stage(self, x: ca.SX, p: ca.SX) -> ca.SX:
        scaling, model, n = self._problem.scaling, self._problem.model, self._problem.model.state_dim
        offset = model.offset(x, scaling.rest.point[:n])
        u = scaling.rest.point[n:] + constant(scaling.in_own_units(self.firm_gain), x) @ offset
        z = ca.vertcat(x, ca.fmin(ca.fmax(u, model.low[n:]), model.high[n:]), p)
        return ca.vertcat(x, repaired_input(model, z, np.zeros(model.row_count)), p)

    def _staying_at(self, stage: Array) -> Array:
        size, forecast = self._problem.model.size, self._certificate.forecast
        plan = np.empty((len(forecast), size + forecast.shape[1]))
        plan[:, :size], plan[:, size:] = stage[:size], forecast
        return plan


class BackupGuesses:
    """The same for a plant with a backup, which stands in for rest."""

    firm_gain = None  # the backup's own feedback is the only one known to suit the plant

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self.escapes = Escapes(problem, certificate.forecast, problem.model.backed_up, _SHARES_BEFORE_BACKUP)
        self.resting = self.stopping = self.for_recovery = self.escapes.best

    def braking(self, state: Array, action: Array | None = None) -> Array:
        return self.escapes.best(state, rank=1)
