"""Where a plant's general constraints begin to bind. That only sets scales, so a rough answer will do."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.description import Model

_DISTANCES = np.geomspace(1e-9, 1e12, 337)  # each a seventh more than the last, whatever the units
_CENTRING_PASSES = 3
_MOST_CROSSINGS = 3  # of a row's edge along a ray: into an obstacle, out of it, and into a wall
_STARTS, _NEWTON_STEPS = 6, 30
_ARRIVED = 1e-3  # a last step of Newton's method, in units of the scale


@np.errstate(all="ignore")
def chords(model: Model) -> tuple[Array, Array]:
    """The box around `(x, u)`, drawn in to where the rows stay broken along each axis through a middle.

    An obstacle has a far side, even if that lies beyond the box, so it draws in nothing.
    """
    low, high, point = model.low.copy(), model.high.copy(), _allowed_point(model)
    for _ in range(0 if point is None else _CENTRING_PASSES):
        assert point is not None
        for entry in range(model.size):
            low[entry] = max(model.low[entry], point[entry] - _extent(model, point, entry, -1.0))
            high[entry] = min(model.high[entry], point[entry] + _extent(model, point, entry, 1.0))
            moved = np.where(np.arange(model.size) == entry, low / 2 + high / 2, point)
            point = moved if np.isfinite(moved).all() and _is_allowed(model, moved[None])[0] else point
    return low, high


def _is_allowed(model: Model, points: Array) -> Array:
    return np.asarray((model.rows(model.stage(points).T).full() <= 0).all(axis=0))


def _extent(model: Model, point: Array, entry: int, side: float) -> float:
    """The first of the distances from which on some row stays broken.

    A row that comes and goes, as one does while a body turns, is broken at the last of them only by chance.
    """
    ray = point + side * np.outer(_DISTANCES, np.eye(model.size)[entry])
    is_allowed = model.rows(model.stage(ray).T).full() <= 0
    is_lasting = np.count_nonzero(np.diff(is_allowed, axis=1), axis=1) <= _MOST_CROSSINGS
    last_allowed = np.where(is_allowed, np.arange(len(_DISTANCES)), -1).max(axis=1)
    return float(np.append(_DISTANCES, np.inf)[last_allowed[is_lasting].min(initial=len(_DISTANCES) - 1) + 1])


def _allowed_point(model: Model) -> Array | None:
    """From the middle of the box, by steps a little past the edge of each broken row in turn."""
    point = model.inner_point
    for _ in range(_NEWTON_STEPS * 2):
        local = model.local(point)
        if (local.rows <= 0).all():
            return point
        worst = int(np.argmax(local.rows))
        gradient = local.row_jacobians[worst] if local.row_jacobians[worst].any() else np.ones(model.size)
        point = np.clip(
            point - 1.1 * local.rows[worst] * gradient / gradient.dot(gradient), model.low, model.high
        )
    return None


@np.errstate(all="ignore")
def edge_points(model: Model, centre: Array, scale: Array) -> tuple[Array, Array]:
    """For each curved row, some `(x, u)` near `centre` at which it is zero, and its gradients there.

    A row that seems to be zero nowhere in the model's box gets points within a unit of `centre` instead.
    """
    curved = np.flatnonzero(~model.linear_rows)
    z, weights = model.symbol(), ca.SX.sym("weights", model.row_count)
    value = ca.dot(weights, (model.unswitched or model).smooth_rows(z))
    one_row = ca.Function("row", [z, weights], [value, ca.gradient(value, z)[: model.size]])
    chosen = np.eye(model.row_count)[np.repeat(curved, _STARTS)]

    def linearised(points: Array) -> tuple[Array, Array]:
        values, gradients = one_row(model.stage(points).T, chosen.T)
        return values.full().T, np.nan_to_num(gradients.full().T, posinf=0.0, neginf=0.0)

    offsets = np.random.default_rng(0).uniform(-1, 1, (_STARTS, model.size))
    points = starts = np.tile((centre + offsets * scale).clip(model.low, model.high), (len(curved), 1))
    for count in range(_NEWTON_STEPS):
        values, gradients = linearised(points)
        steps = -values * gradients * scale / np.square(gradients * scale).sum(axis=1, keepdims=True)
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        points = points + scale * np.nan_to_num(steps * np.minimum(1.0, 2.0**count / lengths))
        if (lengths < _ARRIVED).all():
            break
    # Outside the box a row may be as steep as it likes, as near a pole, and no plan would feel it.
    is_outside = (np.abs(points - points.clip(model.low, model.high)) > _ARRIVED * scale).any(axis=1)
    shape, has_arrived = (len(curved), _STARTS, model.size), lengths.ravel() < _ARRIVED
    is_edge = (has_arrived & ~is_outside).reshape(shape[:2])
    points = np.where(is_edge.reshape(-1, 1), points, starts)
    first_edge = np.repeat(_STARTS * np.arange(len(curved)) + is_edge.argmax(axis=1), _STARTS)
    is_replaced = has_arrived & is_outside & is_edge.ravel()[first_edge]
    points[is_replaced] = points[first_edge[is_replaced]]
    return points.reshape(shape), linearised(points)[1].reshape(shape)
