"""Constraints that keep a point out of a shape, for a plant's `constraints`.

Each is minus the distance from the shape, so it is positive inside, and its slope never vanishes. Any
argument may be a plant's states or parameters.

>>> from pcbf_gym import keep_out
>>> keep_out.circle([3.0, 4.0], center=[0.0, 0.0], radius=1.0)
-4.0
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.tracing.symbols.entries import as_column
from pcbf_gym.tracing.symbols.values import as_traced

__all__ = ["circle", "ellipse", "polygon"]

_AT_THE_CENTRE = 1e-200  # a squared distance below this has no direction that float64 can work out
_STRAIGHT = 1e-12  # a turn, in radians, that is only rounding


def circle(point: Any, center: Any, radius: Any) -> Any:
    """A circle, or a ball in any number of dimensions."""
    position = as_column(point)
    offset = position - _argument(center, position.numel(), "center")
    return _answer(_size(radius, 1, "radius", may_be_zero=True) - _length(offset))


def ellipse(point: Any, center: Any, radii: Any, angle: Any = 0.0) -> Any:
    """The first of the `radii` lies at `angle`, anticlockwise in radians from the first axis.

    The distance is exact along the shorter radius, and too small along the longer by their ratio.
    """
    offset = _argument(point, 2, "point") - _argument(center, 2, "center")
    sizes, turn = _size(radii, 2, "radii"), _argument(angle, 1, "angle")
    along = ca.vertcat(ca.cos(turn), ca.sin(turn))
    on_axes = ca.vertcat(ca.dot(along, offset), _cross(along, offset))
    return _answer(ca.mmin(sizes) * (1 - _length(on_axes / sizes)))


def polygon(point: Any, vertices: Any) -> Any:
    """A convex polygon, with one vertex a row, in order around it either way."""
    position, corners = _argument(point, 2, "point"), _corners(vertices)
    sides = [end - start for start, end in zip(corners, corners[1:] + corners[:1], strict=True)]
    directions = [side / ca.norm_2(side) for side in sides]
    _require_convex(directions)
    winding = ca.sign(
        sum(_cross(corner - corners[0], side) for corner, side in zip(corners, sides, strict=True))
    )
    distance = ca.SX(-np.inf)
    for corner, direction in zip(corners, directions, strict=True):
        beyond_side = winding * _cross(position - corner, direction)
        distance = ca.if_else(beyond_side > distance, beyond_side, distance)  # fmax averages slopes at a tie
    for corner, arriving, leaving in zip(corners, directions[-1:] + directions[:-1], directions, strict=True):
        offset = position - corner
        is_nearest = (ca.dot(offset, arriving) > 0) * (ca.dot(offset, leaving) < 0) * (distance > 0)
        distance = ca.if_else(is_nearest, _length(offset), distance)
    return _answer(-distance)


def _length(offset: ca.SX) -> ca.SX:
    """The norm, which at zero slopes along the first axis."""
    squared = ca.sumsqr(offset)
    return ca.if_else(squared < _AT_THE_CENTRE, offset[0], ca.sqrt(squared + _AT_THE_CENTRE))


def _cross(first: ca.SX, second: ca.SX) -> ca.SX:
    return first[0] * second[1] - first[1] * second[0]


def _argument(value: Any, size: int, name: str) -> ca.SX:
    column = as_column(value)
    if column.numel() != size:
        raise ValueError(f"keep_out needs {size} entries in {name}, not {column.numel()}.")
    return column


def _size(value: Any, count: int, name: str, may_be_zero: bool = False) -> ca.SX:
    sizes = _argument(value, count, name)
    if sizes.is_constant():
        least = ca.evalf(sizes).full().min()
        if not (least > 0 or (may_be_zero and least == 0)):
            raise ValueError(f"keep_out needs a positive {name}, not {ca.evalf(sizes)}.")
    return sizes


def _corners(vertices: Any) -> list[ca.SX]:
    rows = ca.vertsplit(vertices) if isinstance(vertices, ca.SX | ca.DM) else list(vertices)
    if len(rows) < 3:
        raise ValueError(f"keep_out.polygon needs at least 3 vertices, one a row, not {len(rows)}.")
    return [_argument(row, 2, "each vertex") for row in rows]


def _require_convex(directions: list[ca.SX]) -> None:
    """Vertices that are parameters cannot be checked."""
    if not ca.horzcat(*directions).is_constant():
        return
    headings = np.array([1, 1j]) @ ca.evalf(ca.horzcat(*directions)).full()
    turns = np.angle(headings * np.roll(headings, 1).conj())
    turns = turns * np.sign(turns.sum())
    if not (np.isclose(turns.sum(), 2 * np.pi) and ((turns > -_STRAIGHT) & (turns < np.pi)).all()):
        raise ValueError(
            "keep_out.polygon needs the distinct vertices of a convex polygon, in order around it. Split any "
            "other shape into convex parts that overlap."
        )


def _answer(value: ca.SX) -> Any:
    return float(ca.evalf(value)) if value.is_constant() else as_traced(value)
