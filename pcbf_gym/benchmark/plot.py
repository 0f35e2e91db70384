"""Time a step, by plant and contender, as one picture."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from pcbf_gym.benchmark.contenders import CBFPY, DIRECT_QP, FATROP, FILTER, RECIPE
from pcbf_gym.benchmark.results import Results
from pcbf_gym.benchmark.tables import Line, lines_of
from pcbf_gym.report.style import house_style

# Okabe and Ito's colours, and shapes that tell the contenders apart in print.
_LOOKS = {
    FILTER: ("#0072B2", "o"),
    RECIPE: ("#777777", "s"),
    FATROP: ("#D55E00", "^"),
    DIRECT_QP: ("#009E73", "D"),
    CBFPY: ("#CC79A7", "X"),
}


def write_plot(results: Results, path: Path, workloads: tuple[str, ...] | None = None) -> None:
    lines = lines_of(results, workloads)
    with house_style():
        figure = Figure(figsize=(8.0, 1.4 + 0.3 * len(lines)), layout="constrained")
        _draw(figure, lines)
        figure.savefig(path, dpi=110)


def _draw(figure: Figure, lines: list[Line]) -> None:
    axes = figure.subplots()
    for contender, (colour, marker) in _LOOKS.items():
        if means := {
            row: line.timings[contender].mean for row, line in enumerate(lines) if contender in line.timings
        }:
            axes.scatter(
                list(means.values()),
                list(means),
                48,
                colour,
                marker=marker,
                label=contender,
                zorder=3 + (contender == FILTER),
            )
    axes.set_yticks(range(len(lines)), [line.label for line in lines])
    axes.set(xlabel="mean time a step", ylim=(len(lines) - 0.4, -0.6), axisbelow=True)
    axes.grid()
    if lines:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(_duration))
        axes.xaxis.set_minor_locator(NullLocator())
        figure.legend(loc="outside upper right", ncols=len(_LOOKS), fontsize=10, handletextpad=0.0)


def _duration(seconds: float, position: int) -> str:
    return f"{1e6 * seconds:g} µs" if seconds < 1e-3 else f"{1e3 * seconds:g} ms"
