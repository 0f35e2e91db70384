"""The box that is put around a model's measured errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.learning.error_cost import ErrorCost
from pcbf_gym.sets.convex import Polytope

# Fresh steps find somewhat larger errors than those seen, so the box is widened: by more where that is cheap.
_LEAST_WIDENING, _MOST_WIDENING, _CHEAP_SHARE = 1.5, 3.0, 0.08
_SWEEPS = 12  # an unfinished projection only leaves more to the model's error


@dataclass(frozen=True)
class ErrorBound:
    """The errors `w` with `|axes @ w - middle| <= half_widths`."""

    axes: Array
    middle: Array
    half_widths: Array

    @classmethod
    def around(cls, errors: Array, resolution: Array, cost: ErrorCost) -> ErrorBound:
        """Along the states, or the errors' principal axes by size or by cost: whichever takes less room.

        One wrong force moves several states together, so errors tend to lie close to a line or a plane.
        """
        plain = np.diag(1 / (np.ptp(errors, axis=0) + resolution))
        candidates = [plain]
        for units in (plain, cost.metric):
            scaled = (errors - errors.mean(axis=0)) @ units
            candidates.append((units @ np.linalg.eigh(scaled.T @ scaled)[1]).T)
        boxes = [cls._along(axes, errors, resolution) for axes in candidates]
        return min(boxes, key=lambda box: box.share(cost))

    @classmethod
    def _along(cls, axes: Array, errors: Array, resolution: Array) -> ErrorBound:
        along = errors @ axes.T
        low, high = along.min(axis=0), along.max(axis=0)
        half_widths = (high - low) / 2 + np.abs(axes) @ resolution / 2
        return cls(axes / half_widths[:, None], (low + high) / 2 / half_widths, np.ones(len(axes)))

    @property
    def half_edges(self) -> Array:
        return np.linalg.inv(self.axes) * self.half_widths

    @property
    def largest(self) -> Array:
        """The size of each state's error, about the middle."""
        return np.abs(self.half_edges).sum(axis=1)

    def share(self, cost: ErrorCost) -> float:
        """Of the room, in the row that loses most."""
        return float(cost.shares(self.half_edges).max())

    def times(self, factor: float) -> ErrorBound:
        return replace(self, half_widths=factor * self.half_widths)

    def widened(self, cost: ErrorCost) -> ErrorBound:
        affordable = _CHEAP_SHARE / max(self.share(cost), np.finfo(float).tiny)
        return self.times(float(np.clip(affordable, _LEAST_WIDENING, _MOST_WIDENING)))

    def contains(self, errors: Array) -> np.ndarray:
        return np.asarray((np.abs(errors @ self.axes.T - self.middle) <= self.half_widths).all(axis=-1))

    def polytope(self) -> Polytope:
        low, high = self.middle - self.half_widths, self.middle + self.half_widths
        if np.count_nonzero(self.axes) == len(self.axes) == np.count_nonzero(self.axes.diagonal() > 0):
            return Polytope.box(low / self.axes.diagonal(), high / self.axes.diagonal())
        return Polytope(np.vstack([self.axes, -self.axes]), np.append(high, -low))


def without_noise(errors: Array, state_jacobians: Array, state_error: Array) -> Array:
    """What is left of each error once readings off by up to `state_error` have explained all they can.

    A reading's error `e` and the next one's `e+` add `e+ - A e`. Filters allow for that much themselves.
    """
    segments = np.concatenate(
        [np.broadcast_to(np.eye(len(state_error)), state_jacobians.shape), state_jacobians], 2
    )
    segments = (segments * np.tile(state_error, 2))[:, :, np.tile(state_error > 0, 2)]
    unit = np.maximum(np.abs(segments).sum(axis=2).mean(axis=0), np.finfo(float).eps * np.abs(errors).max())
    unit = np.where(unit > 0, unit, 1.0)
    segments, left = (segments / unit[:, None]).transpose(2, 0, 1), errors / unit
    used = np.zeros(segments.shape[:2])
    for _ in range(_SWEEPS):
        for segment, share in zip(segments, used, strict=True):
            wanted = share + (segment * left).sum(axis=1) / np.maximum((segment**2).sum(axis=1), 1e-300)
            change = wanted.clip(-1, 1) - share
            share += change
            left -= change[:, None] * segment
    return left * unit
