"""The curvature of rows that bulge, such as a thrust circle or an ellipsoid of states.

A tangent lies outside such a row, so steps along tangents alone overshoot, and settle slowly if at all. A
row that curves the other way, as an obstacle does, needs nothing: its tangent is already safe.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant
from pcbf_gym.compile.sweep import Sweep
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.search.responses import chained_jacobians

_FLAT = 1e-6  # in scaled units, and relative to the row's steepest bend: only rounding is less


class Bending:
    """The part of the Lagrangian's Hessian that comes from these `rows` and is positive, along the steps."""

    def __init__(self, linearisation: Linearisation, rows: Indices, step_size: int) -> None:
        self._linearisation, self._rows, problem = linearisation, rows, linearisation.problem
        scaling, model, horizon = problem.scaling, problem.model, problem.horizon
        self._entries = np.flatnonzero(model.row_pattern[rows, : model.size].any(axis=0))
        count, picking = len(self._entries), np.eye(model.size)[self._entries]
        self._weights, self._hessians = np.zeros((horizon, len(rows))), np.zeros((horizon, count, count))

        def hessians(z: ca.SX, weights: ca.SX) -> dict[str, ca.SX]:
            return {
                "hessian": _hessian(scaling, z, rows, weights)[self._entries.tolist(), self._entries.tolist()]
            }

        def entries(change: Matrix) -> Matrix:
            return constant(picking, change) @ change

        reads = {"z": linearisation.plan[:-1], "weights": self._weights}
        self._work_out_hessians = Sweep(hessians, reads, {"hessian": self._hessians}).run
        jacobians = np.zeros((horizon * count + 1, step_size))
        self._work_out_responses = chained_jacobians(linearisation, entries, {}, count, jacobians)
        self._responses = jacobians[:-1].reshape(horizon, count, step_size)

    @classmethod
    def suited_to(cls, linearisation: Linearisation, step_size: int) -> Bending | None:
        rows = _bulging_rows(linearisation.problem.scaling)
        return cls(linearisation, rows, step_size) if len(rows) else None

    def terms(self, multipliers: Array, unmoved: Array) -> tuple[Array, Array] | None:
        """A Hessian and a linear cost, from a multiplier for each row of the plan. None if no row binds.

        `unmoved` is the plan that a zero step predicts.
        """
        problem = self._linearisation.problem
        np.maximum(problem.stage_part(multipliers)[:, self._rows], 0.0, out=self._weights)
        binding = np.flatnonzero(self._weights.any(axis=1))
        if not len(binding):
            return None
        self._work_out_hessians()
        self._work_out_responses()
        bends, axes = np.linalg.eigh(np.nan_to_num(self._hessians[binding]))
        roots = np.sqrt(np.maximum(bends, 0.0))[:, :, None] * axes.swapaxes(1, 2)
        drifts = (unmoved - self._linearisation.plan)[binding][:, self._entries] / problem.scaling.scale[
            self._entries
        ]
        jacobians = (roots @ self._responses[binding]).reshape(-1, self._responses.shape[2])
        return jacobians.T @ jacobians, (roots @ drifts[:, :, None]).ravel() @ jacobians


def _hessian(scaling: Scaling, stage: ca.SX, rows: Indices, weights: ca.SX) -> ca.SX:
    value = ca.dot(weights, (scaling.model.smooth_rows(stage) / scaling.widths)[rows.tolist()])
    return ca.hessian(value, stage[: scaling.model.size])[0] * np.outer(scaling.scale, scaling.scale)


def _bulging_rows(scaling: Scaling) -> Indices:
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
