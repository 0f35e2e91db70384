"""Steady states of a model, the ones deep inside its bounds first."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from pcbf_gym.arrays import Array, Mask, frozen
from pcbf_gym.model.description import HUGE, Model
from pcbf_gym.model.rows.edges import edge_points
from pcbf_gym.model.rows.idle import without_idle_rows
from pcbf_gym.model.scales import Bounds

_DEPTHS = (0.2, 0.02, 0.002)  # how far inside the bounds to aim, in half-widths
_STARTS = 8
# The search's priorities: be steady and within the bounds, then be deep inside, then be near the middle.
_MUST, _SHOULD = 1e4, 1e2
_NEWTON_STEPS = 8
_FLAT = 1e-6  # a smaller slope would give its drift a weight that drowns the others
_DEPENDENT = 1e-10  # equations that differ by less only repeat each other
# A steady state may be this far from a true one, in half-widths. Newton's method ends far below it.
_NEARLY_STEADY = 1e-11
_ROUNDING = 16 * np.finfo(float).eps
_ON_THE_BOUND = 1e-5  # in half-widths: about what the priorities above leave of an exact touch

NO_STEADY_STATE = (
    "This plant cannot be made safe: no steady state was found that an allowed input holds within the state "
    f"set. The search started from the middle of the sets and, for a nonlinear plant, {_STARTS - 1} other "
    "points; it allowed resting on a bound, and let every state move that no bound depends on. Check the "
    "model, or widen the sets. If the plant is never meant to rest, say how it can go on safely with "
    "terminal=Terminal(backup=policy)."
)


class NoSteadyStateError(ValueError):
    pass


@dataclass(frozen=True)
class Rest:
    """A pair `(x, u)` that holds the `settled` states still. No bound depends on the others."""

    point: Array
    settled: Mask


def rests(
    model: Model, bounds: Bounds, inset: Array | None = None, settled: Mask | None = None
) -> Iterator[Rest]:
    """Steady states `inset` inside each row: strictly inside, else on a bound, else partly moving."""
    model = without_idle_rows(model) if inset is None else model
    everything, bounded = np.ones(model.state_dim, bool), states_that_matter(model, bounds)
    offsets = np.random.default_rng(0).uniform(-1, 1, (1 if model.is_linear else _STARTS, model.size))
    offsets[0] = 0.0
    # A state that stands still at the typical parameters may run at others.
    choices = (bounded,) if bounded.all() or len(model.parameters) else (everything, bounded)
    for still in choices if settled is None else (settled,):
        search = _Search(model, bounds, still, np.zeros(model.row_count) if inset is None else inset)
        attempts = itertools.chain(
            itertools.product([search.inside], offsets, _DEPTHS),
            itertools.product([search.on_a_bound], offsets, _DEPTHS[:1]),
        )
        for attempt, start, depth in attempts:
            try:
                with np.errstate(all="ignore"):
                    point = attempt(start, depth)
            except (ValueError, np.linalg.LinAlgError):
                continue  # the model is not finite there
            if point is not None:
                yield Rest(frozen(point), still)


def states_that_matter(model: Model, bounds: Bounds) -> Mask:
    """Those that some bound depends on, however indirectly. Huge bounds do not count."""
    local = model.local(np.clip(0.0, bounds.low, bounds.high))
    return model.states_that_affect(
        ~(-local.rows >= HUGE * np.abs(local.row_jacobians).sum(axis=1)) | ~model.linear_rows
    )


class _Search:
    """Least squares over the offset from the middle of the bounds, in half-widths."""

    def __init__(self, model: Model, bounds: Bounds, settled: Mask, inset: Array) -> None:
        self._model, self._scale, self._settled, self._inset = model, bounds.size, settled, inset
        self._middle = bounds.middle
        self._local_at = lru_cache(maxsize=1)(lambda point: model.local(np.frombuffer(point)))
        local = model.local(self._middle)
        widths = np.linalg.norm(local.row_jacobians * self._scale, axis=1)
        if not model.has_linear_rows:  # a round row is flat in its middle
            edge_gradients = edge_points(model, self._middle, self._scale)[1]
            widths[~model.linear_rows] = np.median(
                np.linalg.norm(edge_gradients * self._scale, axis=2), axis=1
            )
        self._widths = np.where(widths > 0, widths, 1.0)
        for row in np.flatnonzero((inset > 0) & (local.rows + inset > 0) & (widths > 0) & model.linear_rows):
            normal = local.row_jacobians[row] * (self._scale / widths[row]) ** 2
            self._middle = self._middle - (local.rows[row] + inset[row]) * normal

    def inside(self, start: Array, depth: float) -> Array | None:
        offset = self._polished(self._fit(start, depth), np.zeros(self._model.row_count, bool))
        return (
            self._point(offset)
            if self._is_steady(offset) and self._rows(offset)[0].max() < -depth / 4
            else None
        )

    def on_a_bound(self, start: Array, depth: float) -> Array | None:
        offset = self._fit(start, depth, keep_inside=True)
        offset = self._polished(offset, self._rows(offset)[0] > -_ON_THE_BOUND)
        point, low, high = self._point(offset), self._model.low, self._model.high
        for bound in (low, high):
            point = np.where(np.abs(point - bound) < _NEARLY_STEADY * self._scale, bound, point)
        return point if self._is_steady(offset) and self._rows(offset)[0].max() <= _NEARLY_STEADY else None

    def _point(self, offset: Array) -> Array:
        return self._middle + self._scale * offset

    def _drift(self, offset: Array) -> tuple[Array, Array]:
        """`f(x, u) - x` and its Jacobian."""
        n, point, scale = self._model.state_dim, self._point(offset), self._scale
        local = self._local_at(point.tobytes())
        jacobian = (local.successor_jacobian - np.eye(n, len(point))) * scale / scale[:n, None]
        return ((local.successor - point[:n]) / scale[:n])[self._settled], jacobian[self._settled]

    def _rows(self, offset: Array) -> tuple[Array, Array]:
        local = self._local_at(self._point(offset).tobytes())
        return (local.rows + self._inset) / self._widths, local.row_jacobians * self._scale / self._widths[
            :, None
        ]

    def _fit(self, start: Array, depth: float, keep_inside: bool = False) -> Array:
        weights = _MUST / np.maximum(np.linalg.norm(self._drift(start)[1], axis=1), _FLAT)
        barriers = [(_SHOULD, depth)] + [(_MUST * _SHOULD, 0.0)] * keep_inside
        weights = weights * (_SHOULD if keep_inside else 1.0)

        def residuals(offset: Array) -> Array:
            rows = self._rows(offset)[0]
            intrusions = [weight * np.maximum(rows + room, 0) for weight, room in barriers]
            return np.concatenate([weights * self._drift(offset)[0], *intrusions, offset])

        def jacobian_at(offset: Array) -> Array:
            rows, jacobian = self._rows(offset)
            intrusions = [weight * jacobian * (rows + room > 0)[:, None] for weight, room in barriers]
            return np.vstack([weights[:, None] * self._drift(offset)[1], *intrusions, np.eye(len(offset))])

        return least_squares(residuals, start, jacobian_at, max_nfev=100).x

    def _polished(self, offset: Array, touched: Mask) -> Array:
        """Newton steps take the drift, and the room in the `touched` rows, down to rounding error."""
        for _ in range(_NEWTON_STEPS):
            (drift, drift_jacobian), (rows, row_jacobians) = self._drift(offset), self._rows(offset)
            jacobian, residual = (
                np.vstack([drift_jacobian, row_jacobians[touched]]),
                np.append(drift, rows[touched]),
            )
            lengths = np.maximum(np.linalg.norm(jacobian, axis=1), _NEARLY_STEADY)
            if not np.isfinite(lengths + residual).all():  # LAPACK would print a complaint
                raise ValueError("The model is not finite here.")
            offset = (
                offset - np.linalg.lstsq(jacobian / lengths[:, None], residual / lengths, rcond=_DEPENDENT)[0]
            )
            offset = np.where(np.abs(offset) < _NEARLY_STEADY / 100, 0.0, offset)  # a zero must be exact
        return offset

    def _is_steady(self, offset: Array) -> bool:
        """A slow drift is no steady state, so it is judged against how easily it could be removed."""
        drift, jacobian = self._drift(offset)
        size = 1 + np.abs(self._point(offset) / self._scale).max()
        allowed = size * (_NEARLY_STEADY * np.minimum(np.linalg.norm(jacobian, axis=1), 1.0) + _ROUNDING)
        return bool((np.abs(drift) <= allowed).all())
