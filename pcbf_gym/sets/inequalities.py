"""Linear programmes over `H z <= h`, right in any units.

HiGHS has absolute tolerances, drops small coefficients and takes 1e20 for infinity. So it only proposes:
an answer that fails a check in relative terms is computed again in whole numbers.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pcbf_gym.arrays import Array
from pcbf_gym.sets.exact_simplex import GIVE, Optimum, maximise_exactly
from pcbf_gym.sets.linear_programme import LinearProgramme

_ACCURACY = 1e-12  # relative to the terms of a sum: what a sound solve of a small system reaches
_MAX_HULL_DIMENSION = 4  # above this, one linear programme a row beats Qhull
_WIDEST_RANGE = 1e8  # between the sizes that Qhull sees at once: half of the digits stay


def maximise(direction: Array, H: Array, h: Array) -> Optimum:
    """The largest `direction . z` over a set that is not empty, and where it is reached."""
    norms, length = np.linalg.norm(H, axis=1), float(np.linalg.norm(direction)) or 1.0
    with np.errstate(all="ignore"):  # whatever overflows fails its check
        proposed = _checked_proposal(direction / length, H / norms[:, None], h / norms)
    if proposed is None:
        return maximise_exactly(direction, H, h)
    return Optimum(proposed.value * length, proposed.point)


def inner_ball(H: Array, h: Array) -> tuple[Array, float]:
    """Centre and radius of a large ball inside; the radius is negative if there is none."""
    norms = np.linalg.norm(H, axis=1)
    along_radius = np.eye(H.shape[1] + 1)[-1]
    largest = np.abs(h / norms).max(initial=1.0)  # an open set holds balls of any size
    radius, point = maximise(
        along_radius, np.vstack([np.column_stack([H, norms]), along_radius]), np.append(h, largest)
    )
    return point[:-1], radius


def is_empty(H: Array, h: Array) -> bool:
    if (H @ inner_ball(H, h)[0] <= h - GIVE * np.abs(h)).all():
        return False
    return maximise_exactly(H[0], H, h).value == -math.inf


def essential_rows(H: Array, h: Array, interior_point: Array | None) -> list[int]:
    """The rows of `H z <= h` that the others do not imply. An interior point makes it quick."""
    if interior_point is not None and 2 <= H.shape[1] <= _MAX_HULL_DIMENSION:
        # They are the vertices of the polar set.
        polar = np.vstack([_polar(H, h, interior_point), np.zeros(H.shape[1])])
        try:
            return sorted(int(row) for row in ConvexHull(polar).vertices if row < len(h))
        except QhullError:
            pass  # the set contains a line, so its polar is flat
    keep = list(range(len(h)))
    for row in range(len(h)):
        others = [other for other in keep if other != row]
        # Only rounding is forgiven: far from the origin, a whole set is a small share of its bounds.
        if maximise(H[row], H[others], h[others]).value <= h[row] + GIVE * abs(h[row]):
            keep = others
    return keep


def resolves_every_row(H: Array, h: Array, point: Array) -> bool:
    """Whether `point` is inside, and no row is lost in rounding from there, as beside a huge bound."""
    room = h - H @ point
    if not len(h) or not (room > 0).all():
        return False
    nearness = np.abs(_polar(H, h, point)).max(axis=1)
    terms = np.abs(H) @ np.abs(point) + np.abs(h)
    swamped = (h != 0) & (terms / _WIDEST_RANGE > np.abs(h))
    return bool(nearness.min() > 1 / _WIDEST_RANGE and not (swamped | (terms / _WIDEST_RANGE > room)).any())


def _polar(H: Array, h: Array, interior_point: Array) -> Array:
    """One point a row, with each coordinate scaled to at most 1."""
    polar = H / (h - H @ interior_point)[:, None]
    sizes = np.abs(polar).max(axis=0, initial=0.0)
    return polar / np.where(sizes > 0, sizes, 1.0)


def _checked_proposal(direction: Array, H: Array, h: Array) -> Optimum | None:
    if not (np.isfinite(H).all() and np.isfinite(h).all()):
        return None
    if (found := _solved(direction, H, h)) is None:
        return Optimum(math.inf, np.full(len(direction), np.nan)) if _has_ray(direction, H) else None
    point, prices = found[0], np.maximum(found[1], 0.0)
    room, rounding = h - H @ point, _ACCURACY * (np.abs(H) @ np.abs(point) + np.abs(h))
    is_feasible = (room >= -rounding).all()
    prices_only_tight_rows = (room <= rounding)[prices > 0].all()
    prices_add_up = (np.abs(prices @ H - direction) <= _ACCURACY * (prices @ np.abs(H))).all()
    if is_feasible and prices_only_tight_rows and prices_add_up:
        return Optimum(float(prices @ h), point)
    return None


def _has_ray(direction: Array, H: Array) -> bool:
    """Whether a way was found to gain along `direction` for ever."""
    if (found := _solved(direction, H, np.zeros(len(H)), np.tile([-1.0, 1.0], (len(direction), 1)))) is None:
        return False
    ray, rounding = found[0], _ACCURACY * np.abs(found[0])
    return bool((H @ ray <= np.abs(H) @ rounding).all() and direction @ ray > np.abs(direction) @ rounding)


def _solved(direction: Array, H: Array, h: Array, bounds: Array | None = None) -> tuple[Array, Array] | None:
    """The best point and the rows' prices, if HiGHS finds them."""
    programme = LinearProgramme(len(direction), bounds)
    programme.require(H, -np.inf, h)
    if not math.isfinite(programme.support(direction)):
        return None
    point, prices = programme.solution()
    return (point, prices) if len(prices) == len(h) else None  # it leaves out rows that it finds too large
