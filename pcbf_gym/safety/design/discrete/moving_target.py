"""How a policy's target moves with the parameters: to first order, and in scaled units until the end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.safety.design.discrete.selection import least
from pcbf_gym.safety.design.discrete.steady import DEPENDENT, SteadyStates

# The bounds ahead are read at the next stage, and these multiples of a verdict's time after it.
LEADS = (0.0, 0.1, 0.3, 1.0, 3.0)


@dataclass(frozen=True, eq=False)
class MovingTarget:
    steady: SteadyStates

    @cached_property
    def shift(self) -> ca.Function:
        """From the parameters now, a row of them for each lead, and the leads to heed, to a step.

        The target balances the dynamics of now, and lies midway between the tightest of the heeded bounds.
        """
        scaling = self.steady.scaling
        count = len(scaling.model.parameters)
        now, later, heeds = (
            ca.SX.sym("now", count),
            ca.SX.sym("later", len(LEADS), count),
            ca.SX.sym("heeds", len(LEADS)),
        )
        step = self._balancing(now)
        for direction in self.steady.axes:
            step += self._centring(step, direction, later, heeds) * direction
        return ca.Function("shift", [now, later, heeds], [ca.densify(step * scaling.scale)])

    @property
    def moves(self) -> bool:
        return bool(self.shift.jac_sparsity(0, 0).nnz()) or self.follows_bounds

    @property
    def follows_bounds(self) -> bool:
        return bool(self.shift.jac_sparsity(0, 1).nnz())

    def _balancing(self, now: ca.SX) -> ca.SX:
        scaling = self.steady.scaling
        successor = scaling.model.successor(ca.vertcat(scaling.rest.point, now))
        changes = ca.vertsplit((successor - scaling.model.successor(scaling.stage)) / scaling.state_scale)
        drift = [each for each, settles in zip(changes, scaling.rest.settled, strict=True) if settles]
        cure = -np.linalg.pinv(self.steady.drift, DEPENDENT).astype(np.float64)
        return constant(cure, now) @ ca.vertcat(ca.SX(0, 1), *drift)

    def _centring(self, step: ca.SX, direction: Array, later: ca.SX, heeds: ca.SX) -> ca.SX | float:
        """How far to go along `direction`. From a bound with none opposite, the target keeps a unit."""
        scaling = self.steady.scaling
        flat = np.flatnonzero(self.steady.flat_rows)
        effects = np.nan_to_num(scaling.row_jacobians[flat]) @ direction
        flat, effects = flat[np.abs(effects) > DEPENDENT].tolist(), effects[np.abs(effects) > DEPENDENT]
        point = scaling.rest.point + step * scaling.scale
        rows = [scaling.model.rows(ca.vertcat(point, p.T)) / scaling.widths for p in ca.vertsplit(later)]
        if not (flat and later.numel() and ca.depends_on(rows[0][flat], later[0, :].T)):
            return 0.0
        rooms = [
            least([ca.if_else(heeds[lead], -values[row], np.inf) for lead, values in enumerate(rows)])
            / abs(effect)
            for row, effect in zip(flat, effects, strict=True)
        ]
        ahead, behind = (
            [room for room, each in zip(rooms, effects, strict=True) if sign * each > 0] for sign in (1, -1)
        )
        if ahead and behind:
            return (least(ahead) - least(behind)) / 2
        return ca.fmin(least(ahead or behind) - 1, 0) * (1 if ahead else -1)
