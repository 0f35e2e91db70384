"""The corners of a bounded set `H z <= h`, flat or not."""

from __future__ import annotations

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import HalfspaceIntersection, QhullError

from pcbf_gym.arrays import Array
from pcbf_gym.sets.hulls import FLAT, ROUNDING, PointHull, is_within_reach
from pcbf_gym.sets.inequalities import maximise

_MOST_ENTRIES = 200_000  # in all the square systems to try: some tens of milliseconds
_PARALLEL = 1e11  # rows whose meeting point magnifies rounding by this much are parallel but for rounding
_SAME_CORNER = 9  # decimals of a half-width: Qhull repeats a corner where spare rows meet


def list_corners(H: Array, h: Array, low: Array, high: Array) -> Array:
    """One corner a row. `low` and `high` are the set's bounding box."""
    count, dim = H.shape
    if math.comb(count, dim) * dim * count <= _MOST_ENTRIES and len(corners := _meeting_points(H, h)):
        return corners
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    rounding = ROUNDING * np.maximum(np.abs(low), np.abs(high))
    simplex = _inner_simplex(H, h, middle, half, rounding)
    if len(simplex) <= 2:
        return simplex
    corners = _intersect(H, h, simplex)
    places = (corners - middle) / np.where(half > rounding, half, np.inf)
    distinct = np.unique(places.round(_SAME_CORNER), axis=0, return_index=True)[1]
    return PointHull(corners[distinct]).points


def anticlockwise(corners: Array) -> Array:
    """A polygon's corners by their slope from the leftmost, in fractions so that no scale swamps another."""
    first, *others = sorted(corners.tolist())

    def slope(corner: list[float]) -> Fraction | float:
        run, rise = (Fraction(end) - Fraction(start) for start, end in zip(first, corner, strict=True))
        return rise / run if run else math.inf

    return np.array([first, *sorted(others, key=slope)])


def _meeting_points(H: Array, h: Array) -> Array:
    """Try every choice of rows. Unlike Qhull, this keeps small corners apart beside huge ones."""
    choices = np.array(list(itertools.combinations(range(len(h)), H.shape[1])))
    with np.errstate(all="ignore"):  # nearly parallel rows may meet beyond the largest float
        choices = choices[np.linalg.slogdet(H[choices])[0] != 0]
        systems, bounds = H[choices], h[choices][..., None]
        inverses = np.linalg.inv(systems)
        points = inverses @ bounds
        for _ in range(2):  # refinement wins back the small coordinates
            points += inverses @ (bounds - systems @ points)
        magnification = np.abs(inverses) @ np.abs(systems)
        room = h - (H @ points)[..., 0]
        rounding = ROUNDING * (np.abs(H) @ magnification @ np.abs(points))[..., 0]
        is_corner = (room >= -rounding).all(axis=1) & np.isfinite(points).all(axis=(1, 2))
    is_corner &= np.einsum("kii->k", magnification) < _PARALLEL  # the trace is the same in any units
    # Where spare rows meet, several choices give one corner, and the same rows are tight.
    distinct = np.unique((room <= rounding)[is_corner], axis=0, return_index=True)[1]
    return points[is_corner][np.sort(distinct), :, 0] + 0.0


def _inner_simplex(H: Array, h: Array, middle: Array, half: Array, rounding: Array) -> Array:
    """Points of the set that span it: each is the farthest from the flat through the earlier ones."""
    points: list[Array] = []
    varies = half > rounding
    half = np.where(varies, half, 1.0)
    settled = np.eye(len(half))[~varies]  # directions, in half-widths
    while len(settled) < len(half):
        direction = null_space(settled)[:, 0]
        normal = np.where(varies, direction / half, 0.0)
        ends = [maximise(sign * normal, H, h).point for sign in (1, -1)]
        points = points or ends[:1]
        farthest = max(ends, key=lambda end: abs(normal @ (end - points[0])))
        if abs(normal @ (farthest - points[0])) > FLAT + np.abs(normal) @ rounding:
            points.append(farthest)
            direction = (farthest - points[0]) / half
        settled = np.vstack([settled, direction / np.linalg.norm(direction)])
    return np.array(points or [middle])


def _intersect(H: Array, h: Array, simplex: Array) -> Array:
    """Qhull, in the coordinates of `simplex`, where the set is round and has an interior."""
    centre, edges = simplex.mean(axis=0), simplex[1:] - simplex[0]
    normals, room = H @ edges.T, h - H @ centre
    # The rows that make the set flat hold all over it.
    cuts = room > FLAT * np.abs(H) @ np.ptp(simplex, axis=0) + ROUNDING * np.abs(H) @ np.abs(centre)
    if not is_within_reach(int(cuts.sum()), len(edges)):
        raise ValueError(
            f"A polytope with {cuts.sum():,} rows in {len(edges)} dimensions may have too many corners to "
            "list. Use a box, or Polytope.hull(points)."
        )
    halfspaces = np.column_stack([normals[cuts] / room[cuts, None], -np.ones(cuts.sum())])
    try:
        found = HalfspaceIntersection(halfspaces, np.zeros(len(edges)))
    except QhullError:  # rows that meet but for rounding: shake them apart
        found = HalfspaceIntersection(halfspaces, np.zeros(len(edges)), qhull_options="QJ")
    return centre + found.intersections @ edges
