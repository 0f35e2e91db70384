"""How deep a point lies in a shape: minus its distance outside, and positive inside.

Each function takes the shape and the point at one instant, or at two. With two, everything moves in a
straight line between them, and the depth is at least that of any instant on the way.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

Depth = Callable[..., ca.SX]

_AT_THE_CENTRE = 1e-200  # a squared distance below this has no direction that float64 can work out
_ROUNDING = 1e-9  # of a polygon's perimeter: a shorter distance has a direction that is mostly noise
_STRAIGHT = 1e-6  # of its perimeter: a dent that corners in float32 can have along a straight side


def ball_depth(*instants: ca.SX) -> ca.SX:
    """Each instant has the point's offset from the centre, and then the radius."""
    radius = ca.mmax(ca.vertcat(*(each[-1] for each in instants)))
    return radius - _length(_nearest_to_zero(instants[0][:-1], instants[-1][:-1]))


def ellipse_depth(*instants: ca.SX) -> ca.SX:
    """Each instant has the point's offset along the axes, in radii, and then the shorter radius."""
    in_radii = 1 - _length(_nearest_to_zero(instants[0][:-1], instants[-1][:-1]))
    return ca.mmax(ca.vertcat(*(each[-1] * in_radii for each in instants)))


def polygon_depth(*instants: ca.SX) -> ca.SX:
    """Each instant has the point, and then the corners.

    The point is outside only if a line separates it from every corner. So whatever the corners are, in any
    order, repeated or collapsed, the depth is positive all over the inside of their hull.
    """
    points, outlines = [each[:2] for each in instants], [_corners(each) for each in instants]
    noise = _ROUNDING * sum(_perimeter(corners) for corners in outlines)
    # The axes tell the ends of a polygon that has collapsed to a line.
    normals = [*map(_outward_normals, outlines), ca.SX([[1, -1, 0, 0], [0, 0, 1, -1]])]
    offsets = [_from(each[:2], _corners(each)) for each in instants]
    edges = [(each, _sides(corners)) for each, corners in zip(offsets, outlines, strict=True)]
    if len(instants) == 2:
        paths = _from(points[1] - points[0], outlines[1] - outlines[0])
        edges.append((offsets[0], paths))
        normals += [_right_normals(paths), -_right_normals(paths)]
    gaps = _gaps(ca.horzcat(*normals), points, outlines)
    distance = ca.sqrt(ca.mmin(ca.horzcat(*(_square_distances(*each) for each in edges))) + _AT_THE_CENTRE)
    return -ca.if_else(ca.mmax(ca.vertcat(*gaps)) > noise, distance, _widest(gaps, noise))


def is_convex(instant: ca.SX) -> ca.SX:
    """Whether a polygon's corners go round a convex shape: none lies beyond the line of a side."""
    corners = _corners(instant)
    sides, perimeter = _sides(corners), _perimeter(corners)
    beyond = _outward_normals(corners).T @ _from(corners[:, 0], corners)
    dents = _row_maxima(beyond) - ca.diag(beyond)
    has_direction = _STRAIGHT * perimeter < ca.sqrt(ca.sum1(sides**2)).T
    return ca.logic_not(ca.logic_any(has_direction * (dents > _STRAIGHT * perimeter)))


def half_width(depth: Depth, instant: ca.SX) -> ca.SX:
    """Of the shape, where it is thinnest."""
    if depth is not polygon_depth:
        return instant[-1]
    across = _outward_normals(_corners(instant)).T @ _corners(instant)
    return ca.mmin(_row_maxima(across) + _row_maxima(-across)) / 2


def travel(depth: Depth, first: ca.SX, last: ca.SX) -> ca.SX:
    """How far the point moves relative to the shape, in the units of its depth."""
    move = last - first
    if depth is polygon_depth:
        return ca.norm_2(move[:2] - ca.sum2(_corners(move)) / _corners(move).size2())
    return ca.norm_2(move[:-1]) * (last[-1] if depth is ellipse_depth else 1)


def _length(offset: ca.SX) -> ca.SX:
    """The norm, which at zero slopes along the first axis."""
    squared = ca.sumsqr(offset)
    return ca.if_else(squared < _AT_THE_CENTRE, offset[0], ca.sqrt(squared + _AT_THE_CENTRE))


def _nearest_to_zero(first: ca.SX, last: ca.SX) -> ca.SX:
    """The point of a segment. One of no length follows its `last` end."""
    return last if ca.is_equal(first, last) else last + _shares(last, first - last) * (first - last)


def _shares(starts: ca.SX, spans: ca.SX) -> ca.SX:
    """How far along each segment, one a column, its point nearest to zero lies."""
    return ca.fmin(ca.fmax(-ca.sum1(starts * spans) / ca.fmax(ca.sum1(spans**2), _AT_THE_CENTRE), 0), 1)


def _square_distances(starts: ca.SX, spans: ca.SX) -> ca.SX:
    return ca.sum1((starts + ca.repmat(_shares(starts, spans), 2, 1) * spans) ** 2)


def _corners(instant: ca.SX) -> ca.SX:
    """One a column."""
    return ca.reshape(instant[2:], 2, -1)


def _from(origin: ca.SX, columns: ca.SX) -> ca.SX:
    return columns - ca.repmat(origin, 1, columns.size2())


def _sides(corners: ca.SX) -> ca.SX:
    return ca.horzcat(corners[:, 1:], corners[:, 0]) - corners


def _perimeter(corners: ca.SX) -> ca.SX:
    return ca.sum2(ca.sqrt(ca.sum1(_sides(corners) ** 2)))


def _right_normals(spans: ca.SX) -> ca.SX:
    """Unit vectors. A span of no length gets the first axis: any direction gives a true gap."""
    turned = ca.vertcat(spans[1, :] + (ca.sum1(spans**2) < _AT_THE_CENTRE), -spans[0, :])
    return turned / ca.repmat(ca.sqrt(ca.sum1(turned**2)), 2, 1)


def _outward_normals(corners: ca.SX) -> ca.SX:
    sides, spokes = _sides(corners), _from(corners[:, 0], corners)
    twice_the_area = ca.sum2(spokes[0, :] * sides[1, :] - spokes[1, :] * sides[0, :])
    return (1 - 2 * (twice_the_area < 0)) * _right_normals(sides)


def _gaps(normals: ca.SX, points: list[ca.SX], outlines: list[ca.SX]) -> list[ca.SX]:
    """For each different normal, how far the point stays beyond all the corners along it."""
    gaps = []
    for point, corners in zip(points, outlines, strict=True):
        spokes = _from(corners[:, 0], corners)  # far from zero, this keeps digits
        gaps.append(normals.T @ (point - corners[:, 0]) - _row_maxima(normals.T @ spokes))
    least = ca.vertsplit(ca.cse(gaps[0] if len(gaps) == 1 else ca.fmin(*gaps)))
    return list({gap.element_hash(): gap for gap in least}.values())


def _row_maxima(matrix: ca.SX) -> ca.SX:
    return ca.vertcat(*map(ca.mmax, ca.vertsplit(matrix)))


def _widest(gaps: list[ca.SX], noise: ca.SX) -> ca.SX:
    """The first wins a tie, since `fmax` would average the slopes, to zero at the middle of a square.

    A gap that only rounding makes wider may have a wild slope, as across a path of next to no length.
    """
    widest = gaps[0]
    for gap in gaps[1:]:
        widest = ca.if_else(gap > widest + noise, gap, widest)
    return widest
