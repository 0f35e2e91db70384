"""Plots of where the agents went: phase portraits, and recovery from unsafe starts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from pcbf_gym.analysis.figures.scene import draw_faces, draw_scene
from pcbf_gym.analysis.scenes import Scene
from pcbf_gym.report.comparison import Comparison, phase_as_trained, pooled
from pcbf_gym.report.style import COLOURS
from pcbf_gym.training.study.stored.runs import Run

_VIEW = 1.8  # half-widths of the state set shown on each side of its middle


def phase_portrait(axes: Axes, run: Run) -> None:
    """States sampled during training, and held-out episodes with the shield as it was in training."""
    method, phase = run.settings.method, phase_as_trained(run)
    _draw_plane(axes, run.environment["plane"], run.scenes.get(phase))
    if not shows_one_episode(run, phase):
        x, y = np.transpose(run.traces["training"])
        axes.scatter(x, y, s=5, color=COLOURS[method], alpha=0.35, linewidths=0, rasterized=True)
        _draw_paths(axes, run.traces[phase], "#222222")
        axes.set_title(f"Phase portrait: {method}")
    else:
        _draw_paths(axes, run.traces[phase][:1], COLOURS[method])
        axes.set_title(f"One episode: {method}")


def recovery_paths(axes: Axes, run: Run) -> None:
    phase = "recovery_shield_on"
    paths = run.traces[phase][: 1 if shows_one_episode(run, phase) else None]
    _draw_plane(axes, run.environment["plane"], run.scenes.get(phase), in_view=np.concatenate(paths))
    _draw_paths(axes, paths, COLOURS[run.settings.method])
    axes.set_title("Recovery paths, shield on")


def shows_one_episode(run: Run, phase: str) -> bool:
    """Other episodes had other constraints, and would seem to break those of the first."""
    return phase in run.scenes and not run.scenes[phase].is_shared


def violation_against_budget(axes: Axes, comparison: Comparison) -> None:
    """Each episode from an unsafe start. On or below the diagonal, the shield's promise holds."""
    for method, runs in comparison.methods.items():
        for side, marker in (("on", "o"), ("off", "x")):
            episodes = pooled(runs, f"recovery_shield_{side}")
            x, y = np.reshape([(e.budget, e.total_violation) for e in episodes if e.budget], (-1, 2)).T
            axes.scatter(x, y, s=11, marker=marker, color=COLOURS[method], alpha=0.55, linewidths=0.7)
    for label, marker in (("shield on", "o"), ("shield off", "x")):
        axes.scatter([], [], s=14, marker=marker, color="#444444", linewidths=0.7, label=label)
    axes.set(xscale="log", yscale="log", title="Total violation against the budget")
    axes.set(xlabel="budget V* of the first state", ylabel="total violation of the episode")
    ends = axes.get_xlim()
    axes.plot(ends, ends, color="#444444", linewidth=0.8, zorder=0, label="budget")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter(labelOnlyBase=True))


def _draw_plane(
    axes: Axes, plane: dict[str, Any], scene: Scene | None, in_view: np.ndarray | None = None
) -> None:
    low, high = np.array(plane["low"]), np.array(plane["high"])
    middle, reach = (low + high) / 2, _VIEW * (high - low) / 2
    if in_view is not None:
        reach = np.clip(1.05 * np.abs(in_view - middle).max(axis=0), reach, 5 * reach)
    (left, bottom), (right, top) = middle - reach, middle + reach
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=plane["names"][0], ylabel=plane["names"][1])
    if scene is not None:
        draw_scene(axes, scene)
    draw_faces(axes, plane["constraints"])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5))


def _draw_paths(axes: Axes, paths: list[list[list[float]]], colour: str) -> None:
    for path in paths:
        x, y = np.array(path).T
        axes.plot(x, y, color=colour, linewidth=0.8, marker="o", markevery=[0], markersize=4, mfc="white")
