"""The curvature of rows that bulge, such as a thrust circle or an ellipsoid of states.

A tangent lies outside such a row, so steps along tangents alone overshoot, and settle slowly if at all. A
row that curves the other way, as an obstacle does, needs nothing: its tangent is already safe.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant
from pcbf_gym.compile.lanes import add, padded
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.search.sqp.responses import chained_jacobians

_FLAT = 1e-6  # in scaled units, and relative to the row's steepest bend: only rounding is less


class Bending(Record):
    """The positive part of what these `rows` add to the Lagrangian's Hessian, as a sum of squares.

    After `work_out`, a step `d` costs half the square of `roots @ d + drifts` more. `multipliers` has one for
    each row of the plan, and `unmoved` is the plan that a zero step predicts.
    """

    def __init__(
        self, linearisation: Linearisation, rows: Indices, step_size: int, multipliers: Array, unmoved: Array
    ) -> None:
        problem = linearisation.problem
        scaling, model, horizon = problem.scaling, problem.model, problem.horizon
        entries = np.flatnonzero(model.row_pattern[rows, : model.size].any(axis=0)).tolist()
        count, picking, self._multipliers = len(entries), np.eye(model.size)[entries], multipliers
        self._hessians, self._offsets = np.zeros((horizon * count, count)), np.zeros((horizon, count))
        self._responses, self._column = padded(horizon * count + 1, step_size), np.zeros(count)
        self.roots, self.drifts = padded(horizon * count, step_size), np.zeros(horizon * count)
        self._binds = np.zeros(horizon)

        def stage(z: ca.SX, unmoved: ca.SX, multipliers: ca.SX) -> dict[str, ca.SX]:
            weights = ca.fmax(multipliers[rows.tolist()], 0)
            offsets = (unmoved - z)[entries] / scaling.scale[entries]
            return {
                "hessian": _hessian(scaling, z, rows, weights)[entries, entries],
                "offsets": offsets,
                "binds": ca.sum1(weights),
            }

        def picked(change: Matrix) -> Matrix:
            return constant(picking, change) @ change

        reads = {
            "z": linearisation.plan[:-1],
            "unmoved": unmoved[:-1],
            "multipliers": problem.stage_part(multipliers),
        }
        writes = {
            "hessian": self._hessians.reshape(horizon, count, count),
            "offsets": self._offsets,
            "binds": self._binds,
        }
        self._work_out_hessians = Sweep(stage, reads, writes).run
        self._work_out_responses = chained_jacobians(
            linearisation, picked, {}, count, self._responses[:, :step_size]
        )

    @routine
    def work_out(self) -> None:
        self.roots[:] = 0.0
        self._work_out_hessians()
        if self._binds.any():
            self._work_out_responses()
        for stage in range(len(self._binds)):
            if self._binds[stage] > 0:
                self._factorise(stage)

    def _factorise(self, stage: int) -> None:
        """Cholesky's method with the largest pivot first, until no positive one is left."""
        column, count = self._column, len(self._column)
        first, least = stage * count, 0.0
        hessian = self._hessians[first : first + count]
        for index in range(first, first + count):
            pivot = 0
            for i in range(count):
                pivot = i if hessian[i, i] > hessian[pivot, pivot] else pivot
            if not least < hessian[pivot, pivot] < math.inf:
                break
            least, root = max(least, _FLAT * hessian[pivot, pivot]), math.sqrt(hessian[pivot, pivot])
            # No entry is larger than the pivot, unless the row curves both ways.
            column[:] = np.minimum(np.maximum(hessian[pivot] / root, -root), root)
            self.drifts[index] = column @ self._offsets[stage]
            for i in range(count):
                hessian[i, :] -= column[i] * column
                add(self.roots[index], column[i], self._responses[first + i], len(self.roots[index]))


def _hessian(scaling: Scaling, stage: ca.SX, rows: Indices, weights: ca.SX) -> ca.SX:
    value = ca.dot(weights, (scaling.model.smooth_rows(stage) / scaling.widths)[rows.tolist()])
    return ca.hessian(value, stage[: scaling.model.size])[0] * np.outer(scaling.scale, scaling.scale)


def bulging_rows(scaling: Scaling) -> Indices:
    """Those that curve upwards somewhere among the points where they were seen to bind."""
    model, curved = scaling.model, np.flatnonzero(~scaling.model.linear_rows)
    if not len(curved):
        return curved
    z, weights, points = model.symbol(), ca.SX.sym("weights", len(curved)), scaling.edges[0]
    hessian = ca.Function(
        "hessian", [z, weights], [ca.densify(ca.vec(_hessian(scaling, z, curved, weights)))]
    )
    alone = np.repeat(np.eye(len(curved)), points.shape[1], axis=1)
    hessians = hessian(model.stage(points.reshape(-1, model.size)).T, alone).full().T
    bends = np.linalg.eigvalsh(np.nan_to_num(hessians).reshape(len(curved), -1, model.size, model.size))
    return curved[bends.max(axis=(1, 2)) > _FLAT * np.maximum(np.abs(bends).max(axis=(1, 2)), 1.0)]
