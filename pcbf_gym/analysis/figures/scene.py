"""Drawing a `Scene`, and the flat faces beneath it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from pcbf_gym.analysis.scenes import Scene

_FORBIDDEN: dict[str, Any] = {"facecolor": "#f2c4bb", "edgecolor": "#a8412c", "linewidth": 0.8, "zorder": 0.5}
# Sides in such a ratio are taken to share a unit, so that circles stay round. A narrower panel crowds ticks.
_NARROWEST, _WIDEST = 0.8, 2.0


def draw_scene(axes: Axes, scene: Scene) -> None:
    """It sets the limits too, since nothing is known of what lies beyond them."""
    if scene.loops:
        path = Path.make_compound_path(*(Path(loop, closed=True) for loop in scene.loops))
        axes.add_patch(PathPatch(path, label="forbidden" + " at the star" * bool(scene.moment), **_FORBIDDEN))
    if scene.moment:
        axes.plot(*scene.moment, "*", color="black", markersize=9, markeredgewidth=0, zorder=5)
    across, up = np.column_stack([scene.low, scene.high])
    axes.set(xlim=across, ylim=up)
    if _NARROWEST < np.ptp(across) / np.ptp(up) < _WIDEST:
        axes.set_aspect("equal")


def draw_faces(axes: Axes, faces: list[list[float]]) -> None:
    """The part of the view where `a x + b y <= c`, for each face `(a, b, c)`."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    # Twice the view, so that an open side shows no edge.
    corners = limits.mean(axis=1) + np.ptp(limits, axis=1) * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for *normal, bound in faces:
        corners = _clip(corners, np.array(normal), bound)
    axes.fill(*corners.T, facecolor="#f1f1f1", edgecolor="#555555", linewidth=1, zorder=0)


def _clip(polygon: np.ndarray, normal: np.ndarray, bound: float) -> np.ndarray:
    """The part of a convex polygon where `normal @ point <= bound`."""
    kept = []
    for point, following in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        here, there = normal @ point - bound, normal @ following - bound
        if here <= 0:
            kept.append(point)
        if here * there < 0:
            kept.append(point + (following - point) * here / (here - there))
    return np.reshape(kept, (-1, 2))
