"""The report's figures, as PNG and PDF. Each is one panel, so that a page can lay them out at any width."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcbf_gym.report import curves, portraits
from pcbf_gym.report.comparison import Comparison, phase_as_trained
from pcbf_gym.report.style import PANEL_SIZE, house_style
from pcbf_gym.training.study.stored.runs import Run

_DPI = 150


@dataclass(frozen=True)
class Picture:
    name: str
    description: str
    png: bytes
    pdf: bytes


class Gallery(NamedTuple):
    title: str
    note: str
    pictures: list[Picture]


def galleries(comparison: Comparison) -> Iterator[Gallery]:
    def picture(name: str, draw: Callable[[Axes, Any], None], subject: Any) -> Picture:
        with house_style():
            figure = Figure(figsize=PANEL_SIZE, layout="constrained")
            axes = figure.subplots()
            draw(axes, subject)
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside lower center", ncols=3, columnspacing=1, handlelength=1.8)
            description = f"{axes.get_title('left')}, {comparison.title}"
            return Picture(f"{comparison.file_stem}-{name}", description, *_saved(figure))

    shielded = {method: runs for method, runs in comparison.methods.items() if runs[0].settings.shielded}
    over_training = [
        picture("violations", curves.cumulative_violations, comparison),
        picture("learning", curves.learning_curve, comparison),
        picture("violations-per-step", curves.violations_per_step, comparison),
        picture("violations-per-episode", curves.violations_per_episode, comparison),
    ]
    if shielded:
        only_shielded = replace(comparison, methods=shielded)
        over_training.append(picture("interventions", curves.intervention_rate, only_shielded))
    note = "Lines are means over seeds. Bands are 95% bootstrap intervals, and need two seeds or more."
    yield Gallery("Training", note, over_training)

    if not comparison.first.environment["plane"]["axes"]:  # with no equations, there are no states to draw
        return
    phases = [
        picture(f"phase-{method}", portraits.phase_portrait, runs[0])
        for method, runs in comparison.methods.items()
    ]
    yield Gallery("Where the agents went", _portrait_note(comparison.first), phases)

    run = next(iter((shielded or comparison.methods).values()))[0]
    if any(episode.budget for episode in run.episodes.get("recovery_shield_on", ())):
        note = (
            f"Paths of the first {run.settings.method} agent, then all episodes in their methods' colours. "
            "Points on or below the line kept within the budget."
        )
        pictures = [
            picture("recovery-paths", portraits.recovery_paths, run),
            picture("recovery-budget", portraits.violation_against_budget, comparison),
        ]
        yield Gallery("Recovery from unsafe starts", note, pictures)


def _portrait_note(run: Run) -> str:
    phase = phase_as_trained(run)
    one_episode = portraits.shows_one_episode(run, phase)
    sentences = {
        "The first seed of each method. The grey region is the state set.": True,
        "Dots are states sampled during training, and lines are held-out episodes, which start at the "
        "circles.": not one_episode,
        "The line is the first held-out episode, which starts at the circle.": one_episode,
        f"Red is what the constraints forbid{' in that episode' * one_episode}.": phase in run.scenes,
        "Where that changes along the path, it is drawn as it was at the star: the first violation, or else "
        "the closest approach.": one_episode,
        "Constraints on other states alone are not drawn.": run.environment["plane"].get("hides_constraints"),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def overview(comparisons: Sequence[Comparison]) -> Picture:
    """Cumulative violations above learning curves, with a column for each comparison."""
    with house_style():
        figure = Figure(figsize=(1.1 * PANEL_SIZE[0] * len(comparisons), 5.0), layout="constrained")
        entries: dict[str, Any] = {}
        for (above, below), comparison in zip(
            figure.subplots(2, len(comparisons), squeeze=False).T, comparisons, strict=True
        ):
            curves.cumulative_violations(above, comparison)
            curves.learning_curve(below, comparison)
            above.set(title=comparison.title, xlabel="", ylabel="cumulative violations")
            below.set(title="", ylabel="episode return")
            handles, labels = below.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        columns = 3 * len(comparisons) + 1
        figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=columns, fontsize=9)
        return Picture("overview", "Cumulative violations and learning curves", *_saved(figure))


def _saved(figure: Figure) -> tuple[bytes, bytes]:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    figure.set_layout_engine("none")  # laid out once is enough
    figure.savefig(pdf, format="pdf", dpi=2 * _DPI, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()
