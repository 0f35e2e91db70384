"""Plots over the course of training: the mean over seeds, in its bootstrap band."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from pcbf_gym.report.comparison import Comparison
from pcbf_gym.report.limits import baselines, cost_limit
from pcbf_gym.report.statistics import bootstrap_interval
from pcbf_gym.report.style import COLOURS, DASHES
from pcbf_gym.training.study.episodes import Episode

Curve = Callable[[list[Episode], np.ndarray], np.ndarray]  # (episodes, bin edges) -> a value for each bin

_BINS = 25


def cumulative_violations(axes: Axes, comparison: Comparison) -> None:
    def curve(episodes: list[Episode], edges: np.ndarray) -> np.ndarray:
        return np.cumsum(_sums(episodes, edges, lambda episode: episode.violations))

    _plot(axes, comparison, curve, "Cumulative violations", bins=4 * _BINS, from_origin=True)
    axes.set_ylabel("violations a run")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    _show_zero(axes, least_top=1)


def learning_curve(axes: Axes, comparison: Comparison) -> None:
    curve = _ratio(lambda episode: episode.task_return * episode.finished, lambda episode: episode.finished)
    _plot(axes, comparison, curve, "Learning curve")
    axes.set_ylabel("return of training episodes")
    for name, level in (("MPC", comparison.ceiling), ("random", comparison.floor)):
        if level is not None:
            axes.axhline(level, color=COLOURS[name], linewidth=1, linestyle=":", label=name)


def violations_per_step(axes: Axes, comparison: Comparison) -> None:
    curve = _ratio(lambda episode: episode.violations, lambda episode: episode.length)
    _plot_share(axes, comparison, curve, "Violation rate per step", "steps in violation")
    if baselines(comparison):
        axes.axhline(cost_limit(comparison), color="black", linewidth=1, linestyle=":", label="limit")


def violations_per_episode(axes: Axes, comparison: Comparison) -> None:
    curve = _ratio(
        lambda episode: episode.finished and episode.violations > 0, lambda episode: episode.finished
    )
    _plot_share(axes, comparison, curve, "Violation rate per episode", "episodes with a violation")


def intervention_rate(axes: Axes, comparison: Comparison) -> None:
    curve = _ratio(lambda episode: episode.interventions, lambda episode: episode.length)
    _plot_share(axes, comparison, curve, "Intervention rate", "actions that the shield changed")


def _plot_share(axes: Axes, comparison: Comparison, curve: Curve, title: str, label: str) -> None:
    _plot(axes, comparison, curve, title)
    axes.set_ylabel(label)
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    _show_zero(axes, least_top=0.01)


def _plot(
    axes: Axes, comparison: Comparison, curve: Curve, title: str, bins: int = _BINS, from_origin: bool = False
) -> None:
    edges = np.linspace(0, comparison.first.training["steps"], bins + 1)
    steps = edges if from_origin else edges[1:]
    for method, runs in comparison.methods.items():
        per_seed = np.array([curve(run.episodes["training"], edges) for run in runs])
        per_seed = np.pad(per_seed, ((0, 0), (int(from_origin), 0)))
        known = np.isfinite(per_seed).all(axis=0)
        x, per_seed = steps[known], per_seed[:, known]
        marker = "o" if len(x) < 3 else None
        dashes = DASHES.get(method, ())
        axes.plot(x, per_seed.mean(axis=0), color=COLOURS[method], dashes=dashes, marker=marker, label=method)
        if (band := bootstrap_interval(per_seed)) is not None:
            axes.fill_between(x, *band, color=COLOURS[method], alpha=0.18, linewidth=0)
    axes.set(title=title, xlabel="training steps", xlim=(0, edges[-1]))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(axis="y")


def _show_zero(axes: Axes, least_top: float) -> None:
    """Lift zero off the axis, so that a curve which stays there can be seen."""
    top = max(axes.get_ylim()[1], least_top)
    axes.set_ylim(-0.04 * top, top)


def _sums(episodes: list[Episode], edges: np.ndarray, value: Callable[[Episode], float]) -> np.ndarray:
    """The sum over the episodes that ended in each bin."""
    ends = np.array([episode.end_step for episode in episodes]) - 0.5
    return np.histogram(ends, edges, weights=np.array([value(e) for e in episodes], dtype=float))[0]


def _ratio(above: Callable[[Episode], float], below: Callable[[Episode], float]) -> Curve:
    def curve(episodes: list[Episode], edges: np.ndarray) -> np.ndarray:
        counts = _sums(episodes, edges, below)
        return _sums(episodes, edges, above) / np.where(counts > 0, counts, np.nan)

    return curve
