"""The boundary of a region of the plane that can only be asked whether it holds a point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator

from pcbf_gym.arrays import Array

Membership = Callable[[Array], bool]

_DEEPEST_REFINEMENT = 8


@dataclass(frozen=True)
class Outline:
    """Closed curves, a point a row: anticlockwise around the region, clockwise around its holes."""

    loops: tuple[Array, ...]

    @property
    def area(self) -> float:
        return float(sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in (loop.T for loop in self.loops)) / 2)


def trace(is_inside: Membership, low: Array, high: Array, points: int, tolerance: float) -> Outline:
    """The part of a region within a window. Every point of the outline belongs to the region.

    A grid of `points` a side finds the pieces, so one that fits between its points is missed. Bisection
    then puts the outline within `tolerance` of the boundary, as a share of the window's sides.
    """
    cell = (high - low) / (points - 1)
    precision = tolerance * (points - 1)

    def holds(place: Array) -> bool:  # in grid units
        return bool(place.min() >= 0 and place.max() <= points - 1 and is_inside(low + place * cell))

    ticks = np.arange(-1.0, points + 1)  # one more on each side, outside the window, closes every curve
    inside = np.array([[holds(np.array([x, y])) for x in ticks] for y in ticks], dtype=float)
    loops = []
    for midpoints in contour_generator(ticks, ticks, inside).lines(0.5):
        crossings = []
        for midpoint in np.asarray(midpoints)[:-1].round(1):
            near, far = np.floor(midpoint), np.ceil(midpoint)
            ends = (near, far) if inside[int(near[1]) + 1, int(near[0]) + 1] else (far, near)
            crossings.append(_bisect(holds, *ends, precision / 4))
        loop = [crossings[-1]]
        for crossing in crossings:
            loop += [*_between(holds, loop[-1], crossing, precision, _DEEPEST_REFINEMENT), crossing]
        loops.append(low + np.array(loop) * cell)
    return Outline(tuple(loops))


def _bisect(holds: Membership, inner: Array, outer: Array, precision: float) -> Array:
    while np.abs(outer - inner).max() > precision:
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if holds(middle) else (inner, middle)
    return inner


def _between(holds: Membership, start: Array, end: Array, precision: float, depth: int) -> list[Array]:
    """More boundary points, where the boundary strays from the chord: at corners and on curves."""
    length = float(np.linalg.norm(end - start))
    if depth == 0 or length < 2 * precision:
        return []
    middle, outwards = (start + end) / 2, np.array([end[1] - start[1], start[0] - end[0]]) / length
    if holds(beyond := middle + precision * outwards):
        inner, outer = beyond, middle + 2 * length * outwards
        is_bracket = not holds(outer)
    elif not holds(within := middle - precision * outwards):
        inner, outer = middle - length / 2 * outwards, within
        is_bracket = holds(inner)
    else:
        return []
    if not is_bracket:
        return []
    found = _bisect(holds, inner, outer, precision / 4)
    return [
        *_between(holds, start, found, precision, depth - 1),
        found,
        *_between(holds, found, end, precision, depth - 1),
    ]
