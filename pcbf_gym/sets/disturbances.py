"""What a plant's disturbance set may be, and the questions that filters ask of it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcbf_gym.arrays import Array, as_numbers
from pcbf_gym.sets.convex import Hull, Polytope
from pcbf_gym.sets.hulls import ROUNDING


def checked_disturbance_set(given: Polytope | ArrayLike, state_dim: int) -> Polytope:
    """A bounded polytope as it is, or samples as their hull."""
    if not isinstance(given, Polytope):
        samples = as_numbers(given, "disturbance_set, unless it is a Polytope,")
        if samples.ndim != 2 or samples.shape[1] != state_dim:
            raise ValueError(
                "disturbance_set must be a Polytope, such as Polytope.box(low, high), or samples of shape "
                f"(count, {state_dim}), not an array of shape {samples.shape}."
            )
        given = Polytope.hull(samples)
    if given.dim != state_dim:
        raise ValueError(f"disturbance_set has {given.dim} dimensions, but the plant has {state_dim} states.")
    if not np.isfinite(given.bounding_box).all():
        raise ValueError(
            "disturbance_set must be bounded in every state. Use 0 for a state it does not reach."
        )
    return given


def corner_points(polytope: Polytope) -> Array:
    """Points whose convex hull is the bounded `polytope`. In many dimensions, inner samples stay."""
    return polytope._corners


def as_skewed_box(polytope: Polytope) -> tuple[Array, Array] | None:
    """The middle and half-edges, as columns, of a polytope whose rows are `[T; -T]` for a square `T`."""
    n = polytope.dim
    if isinstance(polytope, Hull) or len(polytope.h) != 2 * n or (polytope.H[:n] != -polytope.H[n:]).any():
        return None
    high, low = polytope.h[:n], -polytope.h[n:]
    edges = np.linalg.inv(polytope.H[:n])
    return edges @ (low + high) / 2, edges * (high - low) / 2


def is_within(polytope: Polytope, errors: ArrayLike, allowance: ArrayLike) -> NDArray[np.bool_]:
    """Whether each error (the last axis) is in the bounded set, if each state may be off by its `allowance`.

    Each row is widened by itself, which from three dimensions on lets a little more pass along slanted edges.
    """
    points, room = np.asarray(errors, np.float64), np.asarray(allowance, np.float64)
    low, high = polytope.bounding_box
    if np.isinf(room).any():  # any error in these states will do
        points = np.where(np.isinf(room), points.clip(low, high), points)
        room = np.where(np.isinf(room), high - low, room)
    if isinstance(polytope, Hull):
        return polytope.geometry.is_near(points.reshape(-1, polytope.dim), room).reshape(points.shape[:-1])
    if polytope.is_box:
        return np.asarray(((points >= low - room) & (points <= high + room)).all(axis=-1))
    room = room + ROUNDING * np.maximum(-low, high)  # no float lies exactly on a slanted face
    boxed = points.clip(low - room, high + room)
    meets_rows = (boxed @ polytope.H.T <= polytope.h + np.abs(polytope.H) @ room).all(axis=-1)
    return np.asarray(meets_rows & (boxed == points).all(axis=-1))
