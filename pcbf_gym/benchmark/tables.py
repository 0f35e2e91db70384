"""The benchmark's results as Markdown."""

import math
import os
import platform
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import harmonic_mean

import numpy as np

from pcbf_gym.benchmark.comparison import Comparison, Timing
from pcbf_gym.benchmark.contenders import FATROP, FILTER, RECIPE
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, BATCH_SIZE
from pcbf_gym.benchmark.results import Results

Row = Sequence[str]

_STEPS_NOTE = (
    "Times are in µs a state, failed and fallback steps included. *Failed* counts the filter's fallbacks "
    "and the baselines' failed solves; a call that hung has no time. *Ratio* is the mean over the filter's. "
    "*Gap* is the distance from the "
    "filter's recorded action in half-widths of the input range, as median / largest."
)
_MEMORY_NOTE = (
    "Each contender runs in a fresh process. Memory is its peak over construction and all its steps, "
    "beyond the imports; solver libraries that load later count."
)
_TRAINING_NOTE = (
    "Steps a second with the updates, and the slowest and fastest round; the three take turns. An untrained "
    "agent without a shield loses time to resets, so *calm* repeats its training on a plant that cannot "
    "diverge. The share is of the faster of those two."
)


def markdown(results: Results) -> str:
    sections = [
        _section(
            "Time per step",
            _STEPS_NOTE,
            "plant | workload | contender | steps | mean | median | 99% | worst | failed | ratio | gap",
            _step_rows(results),
        ),
        _section(
            "Construction and memory",
            _MEMORY_NOTE,
            "plant | horizon | terminal set | contender | construction (s) | peak memory (MB)",
            (
                [name, str(each.horizon), each.terminal, contender, *_footprint(each, contender)]
                for name, each in results.comparisons.items()
                for contender in each.megabytes
            ),
        ),
        _section(
            "Growth",
            "The bang-bang agent; mean times in µs. More states means a ring of weakly coupled copies.",
            "plant | size | states | horizon | filter | growth | recipe | fatrop | failed | construction (s) "
            "| peak memory (MB)",
            _growth_rows(results),
        ),
        _section(
            "PPO on 8 environments",
            _TRAINING_NOTE,
            "plant | unshielded | unshielded, calm | shielded | share",
            (_training_row(name, rounds) for name, rounds in results.training.items()),
        ),
    ]
    return "\n\n".join(filter(None, [_setting(results.length), *results.notes, *sections])) + "\n"


def _section(title: str, note: str, header: str, rows: Iterable[Row]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    rule = "| --- " * (header.count("|") + 1) + "|"
    return "\n".join([f"## {title}", "", note, "", f"| {header} |", rule, *lines]) if lines else ""


def _step_rows(results: Results) -> Iterator[Row]:
    for name, comparison in results.comparisons.items():
        for workload, timings in comparison.timings.items():
            for contender, timing in timings.items():
                states_a_call = BATCH_SIZE if (workload, contender) == (BATCH, FILTER) else 1
                times = (timing.mean, *map(timing.percentile, (50, 99, 100)))
                has_gap = contender != FILTER and len(timing.gaps)
                yield [
                    name,
                    f"batch of {BATCH_SIZE}" if workload == BATCH else workload,
                    contender,
                    f"{len(timing.seconds) * states_a_call:,}",
                    *(_number(1e6 * seconds) for seconds in times),
                    _failed(timing),
                    _number(timing.mean / timings[FILTER].mean),
                    f"{np.median(timing.gaps):.0e} / {timing.gaps.max():.0e}" if has_gap else "–",
                ]


def _growth_rows(results: Results) -> Iterator[Row]:
    for name, larger in results.growth.items():
        base = results.comparisons[name]
        for size, comparison in {"as built": base, **larger}.items():
            timings = comparison.timings[BANG_BANG]
            means = {contender: 1e6 * timing.mean for contender, timing in timings.items()}
            yield [
                name,
                size,
                str(comparison.plant.state_dim),
                str(comparison.horizon),
                _number(means[FILTER]),
                _number(timings[FILTER].mean / base.timings[BANG_BANG][FILTER].mean) + "×",
                *(_number(means.get(baseline, math.nan)) for baseline in (RECIPE, FATROP)),
                " / ".join(_failed(timing) for timing in timings.values()),
                *_footprint(comparison, FILTER),
            ]


def _training_row(name: str, speeds: dict[str, list[float]]) -> Row:
    cells = (
        f"{_number(harmonic_mean(rounds))} ({_number(min(rounds))} – {_number(max(rounds))})"
        for rounds in (speeds["unshielded"], speeds["calm"], speeds["shielded"])
    )
    return [name, *cells, f"{_shielded_share(speeds):.1%}"]


def _shielded_share(speeds: dict[str, list[float]]) -> float:
    """Of the faster of the two unshielded runs. Rounds are equally many steps, hence the harmonic mean."""
    overall = {name: harmonic_mean(rounds) for name, rounds in speeds.items()}
    return overall["shielded"] / max(overall["unshielded"], overall["calm"])


def _footprint(comparison: Comparison, contender: str) -> Row:
    return [f"{comparison.build_seconds[contender]:.2f}", _number(comparison.megabytes[contender])]


def _failed(timing: Timing) -> str:
    return f"{timing.failures:,}" + (f" + {timing.hangs} hung" if timing.hangs else "")


def _number(value: float) -> str:
    """Three significant digits, or all the digits before the point."""
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _setting(length: float) -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = cpu_info.read_text().partition("model name")[2] if cpu_info.exists() else ""
    processor = named.partition("\n")[0].strip("\t :") or platform.processor() or platform.machine()
    packages = ("pcbf-gym", "numpy", "daqp", "casadi", "cvxpy", "clarabel")
    return (
        f"Measured at length {length:g} on {os.cpu_count()} cores of {processor}, with Python "
        f"{platform.python_version()}, {', '.join(f'{name} {version(name)}' for name in packages)}."
    )
