"""Plots of the barrier, the safe set and recovery, for any plant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, KDTree

from pcbf_gym.analysis.arguments import require_type, whole_number
from pcbf_gym.analysis.forecasts import row_at
from pcbf_gym.analysis.outlines import Outline
from pcbf_gym.analysis.safe_set import Plane, check_grid
from pcbf_gym.arrays import Array, as_rows
from pcbf_gym.model.delay import delayed
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.safety.delay import PendingActions

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, GREEN, ORANGE, RED, PURPLE = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
STATE_SET: dict[str, Any] = {"label": "state set $X$", "edgecolor": RED, "linestyle": "--", "zorder": 4}
SAFE_SET: dict[str, Any] = {"label": "safe set $V^* = 0$", "edgecolor": GREEN, "facecolor": "#D6F0E6"}

_LIGHT_TO_DARK = ListedColormap(np.linspace((0.88, 0.92, 0.98), (0.09, 0.22, 0.48), 256))
_PLOT_TOLERANCE = 5e-4
_MAX_RECOVERY_STEPS = 100_000


def plot_value(
    safety: SafetyFilter,
    *,
    states: Sequence[int] = (0, 1),
    at: ArrayLike | None = None,
    window: ArrayLike | None = None,
    points: int = 21,
    ax: Axes | None = None,
    parameters: ArrayLike | None = None,
) -> Figure:
    """Filled contours of `V*`, with the safe set and the state set. Blank means that there is no plan.

    A larger plant is shown as a slice. The arguments are those of `outline`; `V*` is sampled twice as finely
    as `points`. Draws into `ax`, or else into a new figure, which pyplot knows nothing of.
    """
    check_grid(safety, points)
    plane = Plane.of(safety.plant, states, at, window, width=2.0, parameters=parameters)
    safe = plane.region(safety, "safe", points, _PLOT_TOLERANCE)
    recoverable = plane.region(safety, "recoverable", points, _PLOT_TOLERANCE)
    is_new, ax = ax is None, ax or Figure(figsize=(5.5, 4.6), layout="constrained").add_subplot()
    _fill_contours(ax, safety, plane, safe, recoverable, 2 * points - 1)
    draw(ax, safe, **SAFE_SET)
    set_up_axes(ax, safety, plane)
    figure = ax.figure.figure  # the whole figure, even from a subfigure
    if is_new:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_recovery(
    safety: SafetyFilter,
    policy: Callable[[Array], ArrayLike],
    starts: ArrayLike,
    steps: int = 20,
    *,
    states: Sequence[int] = (0, 1),
    parameters: ArrayLike | None = None,
) -> Figure:
    """Trajectories of `policy(state)` behind the filter, from rows of starts, beside `V*` and its budget.

    The budget is `V*` at the start less all violation so far; the paper proves that `V*` stays within it.
    For a larger plant, the trajectories are projections and the sets are slices at the equilibrium.
    The sets, and each trajectory's start, are at the first row of `parameters`.
    The filter's stored plan is reset.
    """
    require_type(safety, SafetyFilter, "safety")
    starts = as_rows(starts, safety.plant.state_dim, "starts")
    if not 0 < len(starts) * whole_number(steps, "steps", 1) <= _MAX_RECOVERY_STEPS:
        raise ValueError(f"starts times steps must be from 1 to {_MAX_RECOVERY_STEPS:,}.")
    check_grid(safety, 21)
    plane = Plane.of(safety.plant, states, None, None, width=1.0, parameters=parameters)
    figure = Figure(figsize=(7.2, 3.9), layout="constrained")
    phase, timeline = figure.subplots(1, 2)
    draw(phase, plane.region(safety, "safe", 21, _PLOT_TOLERANCE), **SAFE_SET)

    seen = [plane.low, plane.high]
    for index, start in enumerate(starts):
        path, values = _recover(safety, policy, start, steps, plane.parameters)
        violations = [safety.plant.violation(x, row_at(plane.parameters, k)) for k, x in enumerate(path[:-1])]
        spent = np.cumsum([0.0, *violations])
        hidden = "_" if index else ""
        x, y = path[:, plane.states].T
        phase.plot(x, y, ".-", color=BLUE, linewidth=0.8, markersize=3, label=f"{hidden}behind the filter")
        phase.plot(x[0], y[0], "s", color="black", markersize=3.5, label=f"{hidden}start")
        timeline.plot(values, color=BLUE, linewidth=0.8)
        budget = {"color": ORANGE, "fillstyle": "none", "markersize": 4, "label": f"{hidden}budget left"}
        timeline.plot(values[0] - spent, "o", **budget)
        seen += list(path[:, plane.states])

    low, high = np.min(seen, axis=0), np.max(seen, axis=0)
    set_up_axes(phase, safety, replace(plane, low=low - (high - low) / 20, high=high + (high - low) / 20))
    timeline.set(xlabel="step $k$", ylabel=r"$V^*\!(x(k))$")
    timeline.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=5, frameon=False, columnspacing=1.2)
    return figure


def draw(ax: Axes, region: Outline, **style: Any) -> None:
    ax.add_patch(PathPatch(_path(region), **{"facecolor": "none", "linewidth": 1.3, "zorder": 2, **style}))


def set_up_axes(ax: Axes, safety: SafetyFilter, plane: Plane) -> None:
    """The state set less what the constraints forbid, the limits and the labels."""
    plant, size = safety.plant, plane.high - plane.low
    # Traced in a wider window, so that an open side shows no edge.
    wider = replace(plane, low=plane.low - size / 10, high=plane.high + size / 10)
    draw(ax, wider.trace(lambda x: plant.violation(x, row_at(plane.parameters)) == 0, 101, 1e-5), **STATE_SET)
    labels = [_axis_label(plant.state_names[index]) for index in plane.states]
    limits = np.column_stack([plane.low, plane.high])
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=labels[0], ylabel=labels[1])
    held = [
        f"{_axis_label(name)} = {round(plane.at[index], 9) + 0.0:.3g}"
        for index, name in enumerate(plant.state_names)
        if index not in plane.states
    ]
    notes = ["slice at " + ", ".join(held[:6]) + (", …" if len(held) > 6 else "")] if held else []
    if plane.parameters is not None and len(plane.parameters) > 1:
        notes.append("sets at the forecast's first step")
    if notes:
        ax.set_title("; ".join(notes), fontsize="small")


def _axis_label(name: str) -> str:
    return f"$x_{{{name[1:]}}}$" if name[:1] == "x" and name[1:].isdecimal() else name.replace("$", r"\$")


def _path(region: Outline) -> Path:
    return Path.make_compound_path(*(Path(loop, closed=True) for loop in region.loops))


def _encloses(region: Outline, points: Array) -> Any:
    return sum((Path(loop).contains_points(points) for loop in region.loops), np.zeros(len(points))) % 2 == 1


def _fill_contours(
    ax: Axes, safety: SafetyFilter, plane: Plane, safe: Outline, recoverable: Outline, points: int
) -> None:
    """On a triangulation of a grid and both outlines, so that the colours end exactly at the boundaries."""
    size = plane.high - plane.low
    grid = np.stack(np.meshgrid(*np.linspace(plane.low, plane.high, points).T), axis=-1).reshape(-1, 2)
    if not recoverable.loops:
        return
    cell, outside_safe = size / (points - 1), [loop[::-1] for loop in safe.loops]
    rim = np.vstack([_rim(loop / cell) for loop in (*recoverable.loops, *outside_safe)])
    grid = grid[KDTree(rim).query(grid / cell)[0] > 0.6]
    nodes = np.vstack([grid, rim * cell])
    nodes = np.vstack([nodes[_encloses(recoverable, nodes) & ~_encloses(safe, nodes)], *safe.loops])
    values = np.array([safety.value(plane.state(node), plane.parameters) for node in nodes])
    nodes, values = nodes[values < np.inf], values[values < np.inf]
    if len(nodes) < 4 or not values.any():
        return
    triangles = Delaunay(nodes / size, qhull_options="QJ").simplices
    triangles = triangles[_encloses(recoverable, nodes[triangles].mean(axis=1))]
    if len(triangles):
        mesh = Triangulation(nodes[:, 0], nodes[:, 1], triangles)
        levels = _levels(values.max())
        filled = ax.tricontourf(mesh, values, levels, cmap=_LIGHT_TO_DARK, norm=BoundaryNorm(levels, 256))
        filled.set_edgecolor("face")  # or PDF viewers show seams between the bands
        filled.set_linewidth(0.2)
        ax.figure.colorbar(filled, ax=ax, ticks=levels, format="%g", label=r"$V^*\!(x)$")


def _rim(loop: Array) -> Array:
    """Rings of points just to the left of a loop, in grid units: `V*` changes most near the boundaries."""
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(loop, axis=0), axis=1)))
    places = np.linspace(0, along[-1], max(int(along[-1]), 3), endpoint=False)
    even = np.column_stack([np.interp(places, along, coordinate) for coordinate in loop.T])
    tangents = np.roll(even, -1, axis=0) - np.roll(even, 1, axis=0)
    inwards = tangents[:, ::-1] * (-1, 1) / np.linalg.norm(tangents, axis=1, keepdims=True).clip(min=1e-12)
    return np.vstack([even + depth * inwards for depth in (0.03, 0.25, 0.6, 1.1)])


def _levels(highest: float) -> Array:
    """Zero, then round numbers that about double, so that small values show too."""
    decades = 10.0 ** (np.floor(np.log10(highest)) + np.arange(-2, 2))
    ladder = np.outer(decades, (1, 2, 3, 5)).ravel()
    return np.append(0.0, ladder[: np.searchsorted(ladder, highest) + 1][-9:])


def _recover(
    safety: SafetyFilter,
    policy: Callable[[Array], ArrayLike],
    start: Array,
    steps: int,
    forecast: Array | None,
) -> tuple[Array, Array]:
    safety.reset()
    if safety.value(start, forecast) == np.inf:
        raise ValueError(f"No plan recovers the start {start}. Keep those with a finite safety.value(start).")
    n, late = len(start), delayed(safety.plant, safety.delay)
    path, values = [PendingActions(safety.plant, safety.delay).appended_to(start)], []
    for step in range(steps + 1):
        ahead = None if forecast is None else forecast[min(step, len(forecast) - 1) :]
        result = safety.filter(path[-1], policy(path[-1][:n].copy()), ahead)
        values.append(result.value)
        path.append(late.step(path[-1], result.action, row_at(ahead)))
    safety.reset()
    return np.array(path)[:-1, :n], np.array(values)
