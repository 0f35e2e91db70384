"""The convex hull of points, kept as points: in many dimensions its faces are too many to list."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from pcbf_gym.arrays import Array, frozen
from pcbf_gym.sets.mixtures import is_mixture

ROUNDING = 16 * float(np.finfo(float).eps)  # relative: what the sums that made a point may have lost
FLAT = 1e-11  # in half-widths: thinner than this is the rounding of a change of coordinates
_CHEAP_RANK = 5  # up to here, Qhull takes a fraction of a second for thousands of points
_MOST_FACES = 100_000  # a few seconds of Qhull
_MOST_PRODUCTS = 2_000_000  # of directions and points at once: 16 MB


class PointHull:
    """`rank` is the dimension of the flat that the points span.

    `points` has the same hull as the samples. If `is_cheap`, it holds the corners alone.
    """

    def __init__(self, samples: Array) -> None:
        self._samples = np.unique(samples, axis=0)
        self.low, self.high = frozen(samples.min(axis=0)), frozen(samples.max(axis=0))
        self._rounding = ROUNDING * np.maximum(np.abs(self.low), np.abs(self.high))
        self._centre = self._samples.mean(axis=0).clip(self.low, self.high)
        self._along, self._across = self._axes()
        self.rank = len(self._along)
        self.is_cheap = self.rank <= _CHEAP_RANK
        self.points = frozen(self.corners if self.is_cheap else self._samples)

    @cached_property
    def corners(self) -> Array:
        return self._samples[np.unique(self._faces[1])]

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """`H, h`, with unit rows that every sample meets in spite of rounding."""
        normals = np.unique(self._faces[0], axis=0) @ self._along
        H = np.vstack([normals, self._across, -self._across])
        H /= np.linalg.norm(H, axis=1, keepdims=True)
        return frozen(H), frozen(_largest_products(H, self._samples) + np.abs(H) @ self._rounding)

    def support(self, directions: Array) -> Array:
        return _largest_products(directions, self.points)

    def is_near(self, points: Array, allowance: Array) -> NDArray[np.bool_]:
        """Whether each row is in the hull, if each coordinate may move by its `allowance`."""
        allowance = allowance + self._rounding
        in_box = (points >= self.low - allowance) & (points <= self.high + allowance)
        near = np.asarray(in_box.all(axis=1))
        if self.is_cheap:
            H, h = self.rows
            near[near] = (points[near] @ H.T <= h + np.abs(H) @ allowance).all(axis=1)
        else:
            sizes = (self.high - self.low) / 2 + allowance
            sizes[sizes == 0] = 1.0
            near[near] = [is_mixture(self.points, point, allowance, sizes) for point in points[near]]
        return near

    def random_corner(self, rng: np.random.Generator) -> Array:
        if self.is_cheap:
            return self.points[rng.integers(len(self.points))]
        direction = rng.normal(size=self.rank) @ self._along
        return self.points[np.argmax((self.points - self._centre) @ direction)]

    def random_point(self, rng: np.random.Generator) -> Array:
        """Uniform if `is_cheap`. Otherwise a mixture of a few points: one of all would sit at their mean."""
        if self.is_cheap:
            face = self._faces[1][np.searchsorted(self._volume_shares, rng.random())]
            simplex = np.vstack([self._samples[face], self._centre])
        else:
            simplex = self.points[rng.choice(len(self.points), rng.integers(2, self.rank + 2), replace=False)]
        return self._centre + rng.dirichlet(np.ones(len(simplex))) @ (simplex - self._centre)

    def volume(self) -> float:
        """Of a hull that is not flat."""
        return float(self._cone_volumes().sum() / abs(np.linalg.det(self._along)))

    def _axes(self) -> tuple[Array, Array]:
        """Rows that measure along the points' flat, scaled so that the hull is round, and rows across it."""
        varies = self.high - self.low > self._rounding
        half = np.where(varies, (self.high - self.low) / 2, 1.0)
        offsets = ((self._samples - self._centre) / half)[:, varies]
        axes = np.zeros((varies.sum(), len(half)))
        axes[:, varies] = np.linalg.svd(offsets, full_matrices=len(offsets) < len(axes))[2]
        widths = np.ptp(offsets @ axes[:, varies].T, axis=0)
        axes /= half
        is_wide = widths > FLAT + np.abs(axes) @ self._rounding
        return axes[is_wide] / widths[is_wide, None], np.vstack([axes[~is_wide], np.eye(len(half))[~varies]])

    @cached_property
    def _round_samples(self) -> Array:
        return (self._samples - self._centre) @ self._along.T

    @cached_property
    def _faces(self) -> tuple[Array, NDArray[np.intp]]:
        """For each simplex of the surface, its normal among the round samples, and its corners' numbers."""
        samples = self._round_samples
        if self.rank == 0:
            return np.zeros((0, 0)), np.array([[0]])
        if self.rank == 1:
            return np.array([[-1.0], [1.0]]), np.array([[samples.argmin()], [samples.argmax()]])
        if not is_within_reach(len(samples), self.rank):
            raise ValueError(
                f"The hull of {len(samples):,} points in {self.rank} dimensions has too many faces to list "
                "as H z <= h. Its support, bounding_box and contains work, and so does its use as a "
                "disturbance_set. Where rows are needed, use Polytope.box(*hull.bounding_box)."
            )
        try:
            hull = ConvexHull(samples)
        except QhullError:  # faces that are flat but for rounding: shake the points apart
            hull = ConvexHull(samples, qhull_options="QJ")
        return hull.equations[:, :-1], hull.simplices

    def _cone_volumes(self) -> Array:
        """Of the simplices between the centre and each face."""
        if self.rank == 0:
            return np.ones(1)
        return np.abs(np.linalg.det(self._round_samples[self._faces[1]])) / math.factorial(self.rank)

    @cached_property
    def _volume_shares(self) -> Array:
        running = self._cone_volumes().cumsum()
        return running / running[-1]


def is_within_reach(count: int, dim: int) -> bool:
    """Whether Qhull can be trusted to finish on `count` points."""
    half, rest = dim // 2, dim - dim // 2
    most_possible = math.comb(count - rest, half) + math.comb(count - half - 1, rest - 1)  # McMullen's bound
    # Scattered samples stay far below that: about fivefold a dimension, and one point in 32 counts.
    return dim <= _CHEAP_RANK or min(most_possible, count * 5 ** (dim - 2) // 32) <= _MOST_FACES


def _largest_products(directions: Array, points: Array) -> Array:
    blocks = np.array_split(directions, 1 + len(directions) * len(points) // _MOST_PRODUCTS)
    return np.concatenate([(block @ points.T).max(axis=1) for block in blocks])
