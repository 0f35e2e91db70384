"""The curvature of rows that bulge, such as a thrust circle or an ellipsoid of states.

A tangent lies outside such a row, so steps along tangents alone overshoot, and settle slowly if at all. A
row that curves the other way, as an obstacle does, needs nothing: its tangent is already safe.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.model.algebra import Matrix, constant
from pcbf_gym.model.arrays import Array, Indices
from pcbf_gym.model.sweep import Sweep
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.solvers.responses import chained_slopes
from pcbf_gym.safety.tangent import Tangent

_FLAT = 1e-6  # in the units of `Frame`, and relative to the row's steepest bend: only rounding is less


class Bending:
    """The part of the Lagrangian's Hessian that comes from these `rows` and is positive, along the steps."""

    def __init__(self, tangent: Tangent, rows: Indices, step_size: int) -> None:
        self._tangent, self._rows, problem = tangent, rows, tangent.problem
        frame, model, horizon = problem.frame, problem.model, problem.horizon
        self._entries = np.flatnonzero(model.row_pattern[rows, : model.size].any(axis=0))
        count, picking = len(self._entries), np.eye(model.size)[self._entries]
        self._weights, self._hessians = np.zeros((horizon, len(rows))), np.zeros((horizon, count, count))

        def hessians(z: ca.SX, weights: ca.SX) -> dict[str, ca.SX]:
            return {
                "hessian": _hessian(frame, z, rows, weights)[self._entries.tolist(), self._entries.tolist()]
            }

        def entries(change: Matrix) -> Matrix:
            return constant(picking, change) @ change

        reads = {"z": tangent.plan[:-1], "weights": self._weights}
        self._work_out_hessians = Sweep(hessians, reads, {"hessian": self._hessians}).run
        slopes = np.zeros((horizon * count + 1, step_size))
        self._work_out_responses = chained_slopes(tangent, entries, {}, count, slopes)
        self._responses = slopes[:-1].reshape(horizon, count, step_size)

    @classmethod
    def suited_to(cls, tangent: Tangent, step_size: int) -> Bending | None:
        rows = _bulging_rows(tangent.problem.frame)
        return cls(tangent, rows, step_size) if len(rows) else None

    def terms(self, multipliers: Array, unmoved: Array) -> tuple[Array, Array] | None:
        """A Hessian and a linear cost, from a multiplier for each row of the plan. None if no row binds.

        `unmoved` is the plan that a zero step predicts.
        """
        problem = self._tangent.problem
        np.maximum(problem.stage_part(multipliers)[:, self._rows], 0.0, out=self._weights)
        binding = np.flatnonzero(self._weights.any(axis=1))
        if not len(binding):
            return None
        self._work_out_hessians()
        self._work_out_responses()
        bends, axes = np.linalg.eigh(np.nan_to_num(self._hessians[binding]))
        roots = np.sqrt(np.maximum(bends, 0.0))[:, :, None] * axes.swapaxes(1, 2)
        drifts = (unmoved - self._tangent.plan)[binding][:, self._entries] / problem.frame.scale[
            self._entries
        ]
        slopes = (roots @ self._responses[binding]).reshape(-1, self._responses.shape[2])
        return slopes.T @ slopes, (roots @ drifts[:, :, None]).ravel() @ slopes


def _hessian(frame: Frame, stage: ca.SX, rows: Indices, weights: ca.SX) -> ca.SX:
    value = ca.dot(weights, (frame.model.smooth_rows(stage) / frame.widths)[rows.tolist()])
    return ca.hessian(value, stage[: frame.model.size])[0] * np.outer(frame.scale, frame.scale)


def _bulging_rows(frame: Frame) -> Indices:
    """Those that curve upwards somewhere among the points where they were seen to bind."""
    model, curved = frame.model, np.flatnonzero(~frame.model.linear_rows)
    if not len(curved):
        return curved
    z, weights, points = model.symbol(), ca.SX.sym("weights", len(curved)), frame.edges[0]
    hessian = ca.Function("hessian", [z, weights], [ca.densify(ca.vec(_hessian(frame, z, curved, weights)))])
    alone = np.repeat(np.eye(len(curved)), points.shape[1], axis=1)
    hessians = hessian(model.stage(points.reshape(-1, model.size)).T, alone).full().T
    bends = np.linalg.eigvalsh(np.nan_to_num(hessians).reshape(len(curved), -1, model.size, model.size))
    return curved[bends.max(axis=(1, 2)) > _FLAT * np.maximum(np.abs(bends).max(axis=(1, 2)), 1.0)]
