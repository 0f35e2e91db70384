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

from pcbf_gym.model.obstacles.calls import Call
from pcbf_gym.model.obstacles.corners import NO_POLYGON
from pcbf_gym.model.obstacles.geometry import Depth, ball_depth, ellipse_depth, is_convex, polygon_depth
from pcbf_gym.tracing.symbols.entries import as_column
from pcbf_gym.tracing.symbols.values import as_traced

__all__ = ["circle", "ellipse", "polygon"]

_LEAST_RADIUS = 1e-100  # stands for zero, and distances in such radii can still be squared


def circle(point: Any, center: Any, radius: Any) -> Any:
    """A circle, or a ball in any number of dimensions. One of radius zero is a point."""
    position = as_column(point)
    offset = position - _argument(center, position.numel(), "center")
    return _answer(ball_depth, offset, _size(radius, 1, "radius"))


def ellipse(point: Any, center: Any, radii: Any, angle: Any = 0.0) -> Any:
    """The first of the `radii` lies at `angle`, anticlockwise in radians from the first axis.

    The distance is exact along the shorter radius, and too small along the longer by their ratio.
    """
    offset = _argument(point, 2, "point") - _argument(center, 2, "center")
    sizes, turn = ca.fmax(_size(radii, 2, "radii"), _LEAST_RADIUS), _argument(angle, 1, "angle")
    along = ca.vertcat(ca.cos(turn), ca.sin(turn))
    on_axes = ca.vertcat(ca.dot(along, offset), along[0] * offset[1] - along[1] * offset[0])
    return _answer(ellipse_depth, on_axes / sizes, ca.mmin(sizes))


def polygon(point: Any, vertices: Any) -> Any:
    """A convex polygon, with one vertex a row, in order around it either way.

    Vertices may repeat, as the first does in a closed ring. So it may collapse to a segment or a point.
    """
    position, corners = _argument(point, 2, "point"), _corners(vertices)
    if corners.is_constant() and not ca.evalf(is_convex(ca.vertcat(0, 0, corners))):
        raise ValueError(NO_POLYGON)
    return _answer(polygon_depth, position, corners)


def _argument(value: Any, size: int, name: str) -> ca.SX:
    column = as_column(value)
    if column.numel() != size:
        raise ValueError(f"keep_out needs {size} entries in {name}, not {column.numel()}.")
    if column.is_constant() and not column.is_regular() and name != "point":
        raise ValueError(f"keep_out needs finite numbers in {name}, not {column}. Park a spare shape at 1e6.")
    return column


def _size(value: Any, count: int, name: str) -> ca.SX:
    sizes = _argument(value, count, name)
    if sizes.is_constant() and not (sizes.is_zero() or ca.evalf(sizes).full().min() > 0):
        raise ValueError(f"keep_out needs a positive {name}, or zero for a point, not {ca.evalf(sizes)}.")
    return sizes


def _corners(vertices: Any) -> ca.SX:
    rows = ca.vertsplit(vertices) if isinstance(vertices, ca.SX | ca.DM) else list(vertices)
    if len(rows) < 3:
        raise ValueError(f"keep_out.polygon needs at least 3 vertices, one a row, not {len(rows)}.")
    return ca.vertcat(*(_argument(row, 2, "each vertex") for row in rows))


def _answer(depth: Depth, *arguments: ca.SX) -> Any:
    value = Call(depth, ca.vertcat(*arguments)).traced()
    return float(ca.evalf(value)) if value.is_constant() else as_traced(value)
