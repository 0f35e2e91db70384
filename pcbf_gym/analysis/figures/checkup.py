"""The picture of a check-up: model errors against their bounds, and states against their limits."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pcbf_gym.analysis.checkup import Checkup
from pcbf_gym.analysis.figures.barrier import BLUE, GREEN, RED
from pcbf_gym.analysis.figures.scene import draw_faces, draw_scene
from pcbf_gym.analysis.scenes import curved_rows, dependence, faces_in, plane_states, scene_of
from pcbf_gym.analysis.twin_checkup import TwinCheckup
from pcbf_gym.arrays import Array
from pcbf_gym.environments.window import state_window
from pcbf_gym.model.plant import rules_of
from pcbf_gym.model.saved.files import write_atomically

SUFFIXES = (".png", ".pdf", ".svg")

_MOST_STATES = 12
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9, "label": "constraint"}
_ROW_HEIGHT, _WORLD_HEIGHT = 1.35, 3.6  # inches


def save_plot(checkup: Checkup | TwinCheckup, title: str, path: Path) -> None:
    content = io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):  # users' names are text
        figure = plot_checkup(checkup, title) if isinstance(checkup, Checkup) else _plot_twin(checkup, title)
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, content.getvalue())


def _plot_twin(checkup: TwinCheckup, title: str) -> Figure:
    """A row for each constraint, or for those that came nearest to breaking."""
    shown = np.sort(np.argsort(-checkup.values.max(axis=0))[:_MOST_STATES])
    figure = Figure(figsize=(9.5, 1.3 + _ROW_HEIGHT * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
    for index, (errors, values) in zip(shown, rows, strict=True):
        errors.plot(checkup.errors[:, index], color=BLUE, linewidth=0.7)
        errors.axhline(checkup.margin[index], **_LIMIT)
        errors.set_ylabel(f"constraint {index}")
        values.plot(checkup.values[:, index], color=BLUE, linewidth=0.7)
        values.axhline(0.0, **_LIMIT)
        broken = np.flatnonzero(checkup.values[:, index] > 0)
        values.plot(broken, checkup.values[broken, index], ".", color=RED)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    rows[0, 0].set_title("The twin's error, against the margin")
    rows[0, 1].set_title("The constraint's value, against its limit")
    for ax in rows[-1]:
        ax.set_xlabel("step")
    figure.suptitle(title)
    return figure


def plot_checkup(checkup: Checkup, title: str) -> Figure:
    plant, drive, shown = checkup.plant, checkup.drive, _states_to_show(checkup)
    world_height = _WORLD_HEIGHT * bool(len(curved_rows(plant)))
    height = 1.3 + _ROW_HEIGHT * len(shown)
    figure = Figure(figsize=(9.5, height + world_height), layout="constrained")
    if world_height:
        grid = figure.add_gridspec(2, height_ratios=[height - 0.6, world_height])
        above, below = map(figure.add_subfigure, (grid[0], grid[1]))
        _plot_world(below, checkup)
    rows = (above if world_height else figure).subplots(len(shown), 2, sharex=True, squeeze=False)
    for index, (errors, states) in zip(shown, rows, strict=True):
        _plot_errors(errors, drive.errors[:, index], checkup.error_bounds[:, index], drive.beyond)
        _plot_states(states, checkup, index)
        errors.set_ylabel(plant.state_names[index])
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    count = f"of {len(drive.beyond):,} steps"
    rows[0, 0].set_title(f"Model error: {drive.beyond.sum():,} {count} beyond the bound")
    rows[0, 1].set_title(f"States visited: {drive.violated.sum():,} {count} outside the constraints")
    for ax in rows[-1]:
        ax.set_xlabel("step")
    part = f" ({len(shown)} of {plant.state_dim} states)" if len(shown) < plant.state_dim else ""
    figure.align_ylabels()
    figure.suptitle(title + part)
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
    return figure


def _states_to_show(checkup: Checkup) -> list[int]:
    """Of too many, those whose error is largest for its bound."""
    with np.errstate(all="ignore"):
        shares = np.abs(checkup.drive.errors).max(axis=0) / np.abs(checkup.error_bounds).max(axis=0)
    return sorted(np.argsort(-np.nan_to_num(shares), kind="stable")[:_MOST_STATES].tolist())


def _plot_errors(ax: Axes, errors: Array, bounds: Array, beyond: np.ndarray) -> None:
    ax.axhspan(*bounds, facecolor=(GREEN, 0.15), edgecolor=GREEN, linewidth=0.8, label="error bound")
    ax.plot(np.flatnonzero(~beyond), errors[~beyond], ".", color=BLUE, markersize=2, rasterized=True)
    _mark(ax, errors, beyond, ".", "step beyond the bound, in any state")
    ax.yaxis.set_major_formatter("{x:.3g}")


def _plot_states(ax: Axes, checkup: Checkup, index: int) -> None:
    drive, plant = checkup.drive, checkup.plant
    values = drive.states[:, index]
    _plot_episodes(ax, values, drive.is_first)
    for limit, edge in zip(plant.state_set.bounding_box, state_window(plant), strict=True):
        if limit[index] == edge[index]:  # one that is out of reach would flatten the curve
            ax.axhline(limit[index], **_LIMIT)
    is_broken = rules_of(plant).state_values(drive.states, drive.parameters) > 0
    is_to_blame = (is_broken & dependence(plant)[0][:, index]).any(axis=1)
    _mark(ax, values, drive.violated & is_to_blame, "x", "violation")


def _plot_world(figure: SubFigure, checkup: Checkup) -> None:
    """Obstacles and curved constraints, which the limits of single states cannot show."""
    drive, plant = checkup.drive, checkup.plant
    plane, timeline = figure.subplots(1, 2) if plant.state_dim > 1 else (None, figure.subplots())
    if plane is not None:
        _plot_episode(plane, checkup)
    highest = rules_of(plant).state_values(drive.states, drive.parameters)[:, curved_rows(plant)].max(axis=1)
    _plot_episodes(timeline, highest, drive.is_first)
    timeline.axhline(0, **_LIMIT)
    _mark(timeline, highest, drive.violated & (highest > 0), "x", "violation")
    timeline.set(title="The highest constraint, other than flat faces", xlabel="step", ylabel="c(x)")


def _plot_episode(ax: Axes, checkup: Checkup) -> None:
    """The first episode with a violation, or else the first."""
    drive, plant = checkup.drive, checkup.plant
    episodes, axes = np.cumsum(drive.is_first), plane_states(plant, [])
    chosen = episodes[drive.violated.argmax()]
    steps = episodes == chosen
    path, parameters = drive.states[steps], None if drive.parameters is None else drive.parameters[steps]
    ax.plot(*path[:, axes].T, color=BLUE, linewidth=0.8, marker="o", markevery=[0], markersize=4, mfc="white")
    if scene := scene_of(plant, axes, path, parameters):
        draw_scene(ax, scene)
    draw_faces(ax, faces_in(plant, axes))
    across, up = (plant.state_names[axis] for axis in axes)
    ax.set(title=f"Episode {chosen}, from the circle", xlabel=across, ylabel=up)


def _plot_episodes(ax: Axes, values: Array, is_first: np.ndarray) -> None:
    breaks = np.flatnonzero(is_first)  # no line joins two episodes
    steps = np.insert(np.arange(len(values), dtype=float), breaks, np.nan)
    ax.plot(steps, np.insert(values, breaks, np.nan), color=BLUE, linewidth=0.7, rasterized=True)


def _mark(ax: Axes, values: Array, flags: np.ndarray, marker: str, label: str) -> None:
    if flags.any():
        ax.plot(
            np.flatnonzero(flags),
            values[flags],
            marker,
            color=RED,
            markersize=3,
            label=label,
            rasterized=True,
        )
