"""Polytopes and ellipsoids."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import (
    Array,
    as_flat,
    as_matrix,
    as_numbers,
    as_points,
    as_vector,
    frozen,
    require_dimension,
    require_finite,
)
from pcbf_gym.sets.corners import anticlockwise, list_corners
from pcbf_gym.sets.finite_set import FiniteSet
from pcbf_gym.sets.hulls import PointHull
from pcbf_gym.sets.inequalities import essential_rows, inner_ball, is_empty, maximise, resolves_every_row

__all__ = ["Ellipsoid", "Hull", "Polytope", "essential_rows", "positive_definite", "working_bounds"]

_MAX_VERTEX_DIMENSION = 8
_HUGE = 1e15  # times the value nearest to zero (or 1), whose digits are all lost beside it


class Polytope:
    """The set `{z : H z <= h}`. It may be unbounded, but not empty. Rows with `h = inf` are dropped.

    >>> Polytope.box([-1, 0], [1, float("inf")]).violation([1.5, 7.0])
    0.5
    """

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        normals, offsets = as_matrix(H, "H"), as_flat(h, "h")
        require_dimension(normals.shape[1], "The polytope")
        if offsets.shape != (len(normals),):
            raise ValueError(
                f"H has {len(normals)} rows but h has shape {offsets.shape}: give one bound a row."
            )
        if np.isnan(offsets).any():
            raise ValueError("h holds NaN. Use inf for a row that sets no bound.")
        is_zero = ~normals.any(axis=1)
        binding = np.isfinite(offsets) & ~is_zero
        self.H, self.h = frozen(normals[binding]), frozen(offsets[binding])
        self.dim: int = normals.shape[1]
        if np.isneginf(offsets).any() or (offsets[is_zero] < 0).any() or self._is_empty():
            raise ValueError(
                "The polytope is empty: no point meets all of H z <= h. Check the signs and bounds."
            )

    @classmethod
    def box(cls, low: ArrayLike, high: ArrayLike) -> Polytope:
        """`low <= z <= high`; use `inf` for no bound. The finite upper bounds are the first rows."""
        lows, highs = as_flat(low, "low"), as_flat(high, "high")
        if lows.ndim != 1 or lows.shape != highs.shape:
            raise ValueError(
                f"low and high must be flat and equally long, not {lows.shape} and {highs.shape}."
            )
        require_dimension(len(lows), "The box")
        if np.isnan(lows).any() or np.isnan(highs).any():
            raise ValueError("low or high holds NaN. Use -inf or inf where there is no bound.")
        if (lows > highs).any():
            index = int(np.argmax(lows > highs))
            raise ValueError(
                f"The box is empty: low[{index}] = {lows[index]} is above high = {highs[index]}."
            )
        identity = np.eye(len(lows))
        return cls(np.vstack([identity, 0.0 - identity]), np.concatenate([highs, -lows]))

    @staticmethod
    def hull(points: ArrayLike) -> Polytope:
        """The smallest convex set around `points`, one a row. It may be flat, and have many dimensions.

        >>> Polytope.hull([[0, 0], [2, 0], [0, 2], [0.5, 0.5]]).vertices().tolist()
        [[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]]
        """
        samples = as_numbers(points, "The points of a hull")
        samples = samples[:, None] if samples.ndim == 1 else samples
        if samples.ndim != 2 or not len(samples):
            raise ValueError(f"A hull needs at least one point, one a row, not shape {samples.shape}.")
        require_dimension(samples.shape[1], "The hull")
        require_finite(samples, "The points of a hull")
        low, high = samples.min(axis=0), samples.max(axis=0)
        return Polytope.box(low, high) if (low < high).sum() <= 1 else Hull(PointHull(samples))

    @cached_property
    def is_box(self) -> bool:
        return bool((np.count_nonzero(self.H, axis=1) == 1).all())

    @cached_property
    def bounding_box(self) -> tuple[Array, Array]:
        """The lowest and highest value of each coordinate, infinite where the set is open."""
        if not self.is_box:
            return frozen(-self.support(-np.eye(self.dim))), frozen(self.support(np.eye(self.dim)))
        with np.errstate(all="ignore"):
            bounds = self.h[:, None] / self.H
        return (
            frozen(np.where(self.H < 0, bounds, -np.inf).max(axis=0, initial=-np.inf)),
            frozen(np.where(self.H > 0, bounds, np.inf).min(axis=0, initial=np.inf)),
        )

    def violation(self, z: ArrayLike) -> Any:
        """`max(c(z), 0)` with `c(z) = H z - h`: a float, or an array for rows of points."""
        points = as_points(z, self.dim)
        if points.ndim == 1:
            return float((self.H.dot(points) - self.h).max(initial=0.0))
        return (points @ self.H.T - self.h).max(axis=-1, initial=0.0)

    def contains(self, z: ArrayLike) -> Any:
        """Exact membership, with no tolerance: a bool, or an array for rows of points."""
        return self.violation(z) <= 0.0

    def support(self, directions: ArrayLike) -> Any:
        """The largest `d . z` over the set: a float, or an array for rows of directions."""
        rows = as_points(directions, self.dim)
        if self.is_box:
            low, high = self.bounding_box
            return (rows * np.where(rows > 0, high, np.where(rows < 0, low, 0.0))).sum(axis=-1)
        values = [maximise(row, self.H, self.h).value for row in rows.reshape(-1, self.dim)]
        return np.reshape(values, rows.shape[:-1])[()]

    def vertices(self) -> Array:
        """One vertex a row, anticlockwise in the plane. The set must be bounded and have an interior."""
        if self.dim > _MAX_VERTEX_DIMENSION:
            raise ValueError(
                f"Vertices are listed for up to {_MAX_VERTEX_DIMENSION} dimensions, not {self.dim}."
            )
        is_bounded = np.isfinite(self.bounding_box).all()
        if self.dim == 1 and is_bounded:
            return np.array(self.bounding_box)
        if not is_bounded or (hull := PointHull(self._corners)).rank < self.dim:
            raise ValueError("Only a bounded polytope with an interior has a list of vertices and a volume.")
        corners = hull.corners if isinstance(self, Hull) else self._corners
        return anticlockwise(corners) if self.dim == 2 else np.array(corners)

    def volume(self) -> float:
        corners = self.vertices()
        return float(np.ptp(corners, axis=0).prod()) if self.is_box else PointHull(corners).volume()

    def reduced(self) -> Polytope:
        """The same set without its redundant rows."""
        centre = self._inner_ball[0]
        keep = essential_rows(self.H, self.h, centre if resolves_every_row(self.H, self.h, centre) else None)
        return Polytope(self.H[keep], self.h[keep])

    @cached_property
    def _corners(self) -> Array:
        """Points whose convex hull is the set, which must be bounded."""
        if self.is_box:
            return frozen(list(itertools.product(*map(np.unique, np.transpose(self.bounding_box)))))
        return frozen(list_corners(self.H, self.h, *self.bounding_box))

    @cached_property
    def _inner_ball(self) -> tuple[Array, float]:
        return inner_ball(self.H, self.h)

    def _is_empty(self) -> bool:
        if (self.h >= 0).all():
            return False
        if self.is_box:
            low, high = self.bounding_box
            return bool((low > high).any())
        return is_empty(self.H, self.h)

    def __repr__(self) -> str:
        if self.is_box:
            low, high = self.bounding_box
            return f"Polytope.box({low.tolist()}, {high.tolist()})"
        return f"<Polytope: {len(self.h)} rows in {self.dim} dimensions>"


class Hull(Polytope):
    """What `Polytope.hull` returns: it answers from its points, and lists `H` and `h` only when asked."""

    def __init__(self, geometry: PointHull) -> None:
        self.geometry, self.dim = geometry, len(geometry.low)
        self.is_box, self.bounding_box, self._corners = False, (geometry.low, geometry.high), geometry.points

    @cached_property
    def H(self) -> Array:  # type: ignore[override]
        return self.geometry.rows[0]

    @cached_property
    def h(self) -> Array:  # type: ignore[override]
        return self.geometry.rows[1]

    def contains(self, z: ArrayLike) -> Any:
        """Membership up to rounding, so that every sample is in: a bool, or an array for rows of points."""
        points = as_points(z, self.dim)
        inside = self.geometry.is_near(points.reshape(-1, self.dim), np.zeros(self.dim))
        return inside.reshape(points.shape[:-1]) if points.ndim > 1 else bool(inside[0])

    def support(self, directions: ArrayLike) -> Any:
        rows = as_points(directions, self.dim)
        return self.geometry.support(rows.reshape(-1, self.dim)).reshape(rows.shape[:-1])[()]

    def reduced(self) -> Polytope:
        return self  # each row is a face

    def __repr__(self) -> str:
        return f"<Polytope: the hull of {len(self._corners)} points in {self.dim} dimensions>"


class Ellipsoid:
    """The set `{z : (z - center)' P (z - center) <= level}`, with `P` positive definite."""

    def __init__(self, P: ArrayLike, level: float = 1.0, center: ArrayLike | None = None) -> None:
        self.P = positive_definite(P, "P")
        self.dim: int = len(self.P)
        self.level = float(as_vector(level, 1, "level")[0])
        if not 0 < self.level < math.inf:
            raise ValueError(f"The ellipsoid is empty or unbounded: level must be positive, not {level}.")
        self.center = frozen(np.zeros(self.dim) if center is None else as_vector(center, self.dim, "center"))
        if not np.isfinite(self.center).all():
            raise ValueError(f"center must be finite, not {self.center}.")
        self._to_unit_ball = frozen(np.linalg.cholesky(self.P / self.level).T)

    @cached_property
    def bounding_box(self) -> tuple[Array, Array]:
        return frozen(-self.support(-np.eye(self.dim))), frozen(self.support(np.eye(self.dim)))

    def violation(self, z: ArrayLike) -> Any:
        """How far the quadratic form is above `level`, or zero: a float, or an array for rows of points."""
        offsets = as_points(z, self.dim) - self.center
        excess = np.maximum(((offsets @ self.P) * offsets).sum(axis=-1) - self.level, 0.0)
        return excess if offsets.ndim > 1 else float(excess)

    def contains(self, z: ArrayLike) -> Any:
        """A bool, or an array for rows of points."""
        return self.violation(z) <= 0.0

    def support(self, directions: ArrayLike) -> Any:
        """The largest `d . z` over the set: a float, or an array for rows of directions."""
        rows = as_points(directions, self.dim)
        return rows @ self.center + np.linalg.norm(rows @ np.linalg.inv(self._to_unit_ball), axis=-1)

    def volume(self) -> float:
        unit_ball = math.pi ** (self.dim / 2) / math.gamma(self.dim / 2 + 1)
        return float(unit_ball / np.linalg.det(self._to_unit_ball))

    def __repr__(self) -> str:
        return f"Ellipsoid({self.P.tolist()}, {self.level}, {self.center.tolist()})"


StateSet: TypeAlias = Polytope | Ellipsoid
InputSet: TypeAlias = Polytope | Ellipsoid | FiniteSet


def outer_polytope(region: InputSet) -> Polytope:
    """A polytope itself, or else the box around the set."""
    return region if isinstance(region, Polytope) else Polytope.box(*region.bounding_box)


def working_bounds(region: Polytope | Ellipsoid) -> tuple[Array, Array]:
    """The bounding box, open where a huge number such as 1e20 stands for "no bound"."""
    low, high = -region.support(-np.eye(region.dim)), region.support(np.eye(region.dim))
    return (
        np.where(low / _HUGE < np.minimum(high, -1.0), -np.inf, low),
        np.where(high / _HUGE > np.maximum(low, 1.0), np.inf, high),
    )


def positive_definite(value: ArrayLike, name: str) -> Array:
    matrix = as_matrix(value, name)
    require_dimension(len(matrix), name)
    if matrix.shape[0] != matrix.shape[1] or not np.allclose(
        matrix, matrix.T, atol=1e-9 * np.abs(matrix).max()
    ):
        raise ValueError(f"{name} must be a square, symmetric matrix, not {matrix.tolist()!s:.200}.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite, but has an eigenvalue <= 0.") from None
    return frozen((matrix + matrix.T) / 2)
