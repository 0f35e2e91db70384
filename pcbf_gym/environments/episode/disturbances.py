"""Additive disturbances for an environment to inject."""

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, as_flat, as_numbers
from pcbf_gym.model import Polytope
from pcbf_gym.sets.convex import Hull
from pcbf_gym.sets.disturbances import checked_disturbance_set, corner_points
from pcbf_gym.sets.hulls import PointHull
from pcbf_gym.sets.inequalities import maximise

_MODES = ("uniform", "corners", None)
_CANDIDATES = 32  # from the bounding box, which an ordinary polytope fills enough for one to hit
_SOME_CORNERS = 128  # a linear programme each


class Disturbance:
    """Draws from a bounded polytope: at its corners, or throughout it."""

    def __init__(self, disturbance_set: Polytope, at_corners: bool) -> None:
        self._low, self._high = disturbance_set.bounding_box
        # A box has too many corners to list in many dimensions.
        self._hull = None if disturbance_set.is_box else _as_hull(disturbance_set)
        self._set = disturbance_set
        self._at_corners = at_corners

    def draw(self, rng: np.random.Generator) -> Array:
        if self._hull is None:
            if self._at_corners:
                return np.where(rng.random(len(self._low)) < 0.5, self._low, self._high)
            return rng.uniform(self._low, self._high)
        if self._at_corners:
            return self._hull.random_corner(rng)
        if not isinstance(self._set, Hull):
            candidates = rng.uniform(self._low, self._high, (_CANDIDATES, len(self._low)))
            if len(inside := candidates[self._set.contains(candidates)]):
                return inside[0]
        return self._hull.random_point(rng)


def _as_hull(polytope: Polytope) -> PointHull:
    if isinstance(polytope, Hull):
        return polytope.geometry
    try:
        return PointHull(corner_points(polytope))
    except ValueError:  # too many to list: take the farthest in random directions
        low, high = polytope.bounding_box
        directions = np.random.default_rng(0).normal(size=(_SOME_CORNERS, polytope.dim))
        directions /= np.where(high > low, high - low, 1.0)
        return PointHull(np.array([maximise(each, polytope.H, polytope.h).point for each in directions]))


def as_disturbance_set(given: Polytope | ArrayLike, state_dim: int) -> Polytope:
    """A polytope as it is, samples as their hull, or half-widths as the box they describe."""
    if isinstance(given, Polytope):
        return checked_disturbance_set(given, state_dim)
    numbers = as_numbers(given, "disturbance_set, unless it is a Polytope,")
    if numbers.shape[1:] == (state_dim,):
        return checked_disturbance_set(numbers, state_dim)
    if numbers.shape not in ((), (state_dim,), (state_dim, 1)) or not np.all(numbers >= 0):
        raise ValueError(
            f"disturbance_set must be a Polytope, samples of shape (count, {state_dim}), one half-width "
            f">= 0, or {state_dim} of them, got {given!r:.200}."
        )
    half_widths = np.full(state_dim, as_flat(numbers, "disturbance_set"))
    return checked_disturbance_set(Polytope.box(-half_widths, half_widths), state_dim)


def make_disturbance(disturbance_set: Polytope | None, mode: str | None) -> Disturbance | None:
    if mode not in _MODES:
        raise ValueError(f'Unknown disturbance {mode!r}: choose "uniform", "corners" or None.')
    if disturbance_set is None and mode == "corners":
        raise ValueError('disturbance="corners" needs a disturbance_set, on the plant or the environment.')
    if disturbance_set is None or mode is None:
        return None
    return Disturbance(disturbance_set, at_corners=mode == "corners")
