"""The figures and numbers of Huang, Wang, Margellos and Goulart's paper, all computed here."""

from __future__ import annotations

import csv
import json
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from pcbf_gym import plants
from pcbf_gym.analysis import ViabilityKernel, maximal_invariant_set, outline, viability_kernel
from pcbf_gym.analysis.figures.barrier import (
    BLUE,
    ORANGE,
    PURPLE,
    SAFE_SET,
    draw,
    plot_recovery,
    plot_value,
    set_up_axes,
)
from pcbf_gym.analysis.outlines import Outline
from pcbf_gym.analysis.safe_set import Plane
from pcbf_gym.model import Terminal
from pcbf_gym.safety import SafetyFilter

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 9,
    "axes.titlesize": 10,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 300,
}
_TIGHTENINGS = (0.005, 0.05)
_HORIZONS = (1, 2, 3, 4, 5, 6, 8, 10)
_RECOVERY_STARTS = 12
_KERNEL_POINTS, _CONTOUR_POINTS = 401, 71
_MAXIMAL: dict[str, Any] = {
    "label": "maximal invariant set",
    "edgecolor": "black",
    "linewidth": 0.7,
    "zorder": 3,
}


class Share(NamedTuple):
    """A row of horizons.csv. `choice` is "paper" for the paper's terminal set, or "automatic"."""

    plant: str
    choice: str
    terminal: str
    horizon: int
    area: float
    share: float


class Paper:
    """Each set is computed once, when first needed."""

    def __init__(self) -> None:
        self.linear, self.nonlinear = SafetyFilter(plants.linear()), SafetyFilter(plants.nonlinear())

    @cached_property
    def linear_sets(self) -> dict[str, Outline]:
        plant = self.linear.plant
        corners = maximal_invariant_set(plant).vertices()
        return {
            "maximal": Outline((np.vstack([corners, corners[:1]]),)),
            "pcbf": outline(self.linear),
            **{f"tightened_{step}": outline(SafetyFilter(plant, tightening=step)) for step in _TIGHTENINGS},
        }

    @cached_property
    def kernel(self) -> ViabilityKernel:
        return viability_kernel(self.nonlinear.plant, points=_KERNEL_POINTS)

    @cached_property
    def nonlinear_sets(self) -> dict[str, Outline]:
        plant, handcrafted = self.nonlinear.plant, plants.handcrafted_barrier().set
        assert handcrafted is not None  # only a backup has no set
        plane = Plane.of(plant, (0, 1), None, None, width=1.0)
        return {
            "maximal": plane.trace(self.kernel.contains, 21),
            "pcbf": outline(self.nonlinear),
            "handcrafted": plane.trace(handcrafted.contains, 41, 1e-5),
        }

    @cached_property
    def numbers(self) -> dict[str, float]:
        sets = {"linear": self.linear_sets, "nonlinear": self.nonlinear_sets}
        areas = {f"{plant}.{name}": each.area for plant in sets for name, each in sets[plant].items()}
        return areas | {"nonlinear.maximal": self.kernel.volume()}  # its outline cuts across the edge cells

    @cached_property
    def shares(self) -> list[Share]:
        rows = []
        for plant in (self.linear.plant, self.nonlinear.plant):
            filters = [("paper", SafetyFilter(plant, horizon)) for horizon in _HORIZONS]
            filters.append(("automatic", SafetyFilter(plant.replace(horizon=None, terminal=None))))
            for choice, safety in filters:
                area = abs(outline(safety, points=13).area)
                share = area / self.numbers[f"{plant.name}.maximal"]
                rows.append(Share(plant.name, choice, safety.terminal.kind, safety.horizon, area, share))
        return rows

    def nested_sets(self) -> Figure:
        figure = Figure(figsize=(7.2, 3.7), layout="constrained")
        safety, terminal_set = self.linear, self.linear.terminal.set
        assert terminal_set is not None
        whole, near = (
            Plane.of(safety.plant, (0, 1), None, window, width=1.0)
            for window in (((-13, 13), (-9, 9)), ((-3.2, 3.2), (-2.7, 2.7)))
        )
        recoverable = whole.trace(lambda x: safety.value(x) < np.inf, 31)
        terminal = near.trace(terminal_set.contains, 41, 1e-5)
        axes = figure.subplots(1, 2)
        for ax, plane, title in zip(axes, (whole, near), ("the whole region", "close up"), strict=True):
            label = r"recoverable region $V^* < \infty$"
            draw(ax, recoverable, label=label, edgecolor=BLUE, facecolor="#E3EEF8", linewidth=1.0)
            set_up_axes(ax, safety, plane)
            draw(ax, self.linear_sets["pcbf"], **SAFE_SET)
            draw(
                ax, terminal, label="terminal set $X_f$", edgecolor=ORANGE, facecolor="#FBE6B8", linewidth=1.0
            )
            ax.set_title(title)
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
        return figure

    def linear_value(self) -> Figure:
        figure = Figure(figsize=(7.2, 4.0), layout="constrained")
        whole, corner = figure.subplots(1, 2, width_ratios=(1.55, 1))
        plot_value(self.linear, window=((-2.2, 2.2), (-2.0, 2.0)), points=_CONTOUR_POINTS, ax=whole)
        draw(corner, self.linear_sets["pcbf"], **SAFE_SET)
        set_up_axes(
            corner, self.linear, Plane.of(self.linear.plant, (0, 1), None, ((0.42, 0.62), (0.86, 1.02)), 1.0)
        )
        for ax in (whole, corner):
            draw(ax, self.linear_sets["maximal"], **_MAXIMAL)
            for step, color, dashes in zip(_TIGHTENINGS, (ORANGE, PURPLE), (":", "-."), strict=True):
                label = rf"tightened, $\Delta_i = {step}\,i$"
                tightened = self.linear_sets[f"tightened_{step}"]
                draw(ax, tightened, label=label, edgecolor=color, linestyle=dashes, zorder=5)
        corner.set_title("the sets, close up")
        figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        return figure

    def recovery(self) -> Figure:
        plant, rng = self.linear.plant, np.random.default_rng(0)
        assert isinstance(plant.terminal, Terminal)
        gain = np.asarray(plant.terminal.controller)
        starts: list[Any] = []
        while len(starts) < _RECOVERY_STARTS:
            x = rng.uniform(-2.5, 2.5, 2)
            is_admissible = plant.state_set.contains(x) or plant.input_set.contains(gain @ x)
            if not is_admissible and self.linear.value(x) < np.inf:
                starts.append(x)
        return plot_recovery(self.linear, lambda x: gain @ x, starts, steps=10)

    def nonlinear_value(self) -> Figure:
        figure = Figure(figsize=(5.2, 4.8), layout="constrained")
        ax = figure.add_subplot()
        plot_value(self.nonlinear, window=((-0.4, 0.4), (-1.2, 1.2)), points=_CONTOUR_POINTS, ax=ax)
        draw(ax, self.nonlinear_sets["maximal"], **_MAXIMAL | {"label": "maximal invariant set (gridded)"})
        handcrafted = self.nonlinear_sets["handcrafted"]
        draw(ax, handcrafted, label="hand-crafted barrier", edgecolor=ORANGE, facecolor="#FBE6B8")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        return figure

    def horizons(self) -> Figure:
        figure = Figure(figsize=(5.2, 3.5), layout="constrained")
        ax = figure.add_subplot()
        lines = (("linear", "in the ellipsoid", BLUE, "o-"), ("nonlinear", "at the origin", ORANGE, "s--"))
        for plant, terminal, color, style in lines:
            rows = [row for row in self.shares if (row.plant, row.choice) == (plant, "paper")]
            label = f"{plant} plant, plans end {terminal}"
            percents = [100 * row.share for row in rows]
            ax.plot(_HORIZONS, percents, style, color=color, markersize=4, label=label, clip_on=False)
        ax.axhline(100, color="black", linewidth=0.7, zorder=1)
        ax.set(xlabel="horizon $N$", ylabel="safe set, % of the maximal invariant set", ylim=(0, 104))
        ax.set_xticks(range(1, max(_HORIZONS) + 1))
        ax.grid(color="0.9", linewidth=0.5)
        ax.legend(loc="lower right", frameon=False)
        return figure


def write_paper(folder: Path) -> dict[str, float]:
    """Write each figure as PNG and PDF, numbers.json and horizons.csv, and return the numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    paper = Paper()
    figures = {
        "1-sets": paper.nested_sets,
        "2-linear-value": paper.linear_value,
        "3-recovery": paper.recovery,
        "4-nonlinear-value": paper.nonlinear_value,
        "5-horizon": paper.horizons,
    }
    with matplotlib.rc_context(_STYLE):
        for name, make in tqdm(figures.items(), desc="figures", unit="figure", leave=False):
            figure = make()
            figure.savefig(folder / f"{name}.png")
            figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    (folder / "numbers.json").write_text(json.dumps(paper.numbers, indent=2) + "\n", encoding="utf-8")
    with (folder / "horizons.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Share._fields, *paper.shares])
    return paper.numbers
