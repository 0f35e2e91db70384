"""The benchmark's results as Markdown."""

import math
import os
import platform
from collections.abc import Collection, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcbf_gym.benchmark.comparison import Comparison, Timing
from pcbf_gym.benchmark.contenders import (
    CBFPY,
    CBFPY_QPAX,
    DIRECT_QP,
    FATROP,
    FILTER,
    LIMITED,
    RECIPE,
    TIME_LIMIT,
    has_cbfpy,
)
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, BATCH_SIZE, RECOVERY
from pcbf_gym.benchmark.results import Results, Runs
from pcbf_gym.benchmark.simulators import TwinTiming
from pcbf_gym.benchmark.worker import ENVIRONMENTS

Row = dict[str, str]

_OFTEN = 0.01  # failed solves are slow, and more than this share of them shows in a mean
_GRACE = 1.5  # times the limit: the clock is read only between solves
_STEPS_NOTE = (
    "Mean µs a state under the bang-bang agent, unless a row names another. In brackets is the ratio to the "
    "filter: above 1, the filter is faster. † marks a hang, or over 1% of solves failed. *Recovery* is from "
    "unsafe starts, and its ratio is the recipe's. *99.9%* is that percentile of the filter's bang-bang and "
    "recovery steps together. *Unsafe* counts the closed-loop episodes with a violation, as filter / cbfpy."
)
_COSTS_NOTE = (
    f"Of the filter, in a fresh process. The {ENVIRONMENTS} shielded environments include the first filter. "
    "Memory is the peak beyond the imports. The correction is the mean distance from the bang-bang "
    "agent's proposal, in half-widths of the inputs."
)
_TRAINING_NOTE = (
    "Steps a second from start to end with a study's settings, updates included. Where an unshielded agent "
    "loses time to resets, *calm* repeats its training on a plant that cannot diverge. The share is of the "
    "faster of those two."
)
_SIMULATORS_NOTE = (
    "Of a `SimulatedPlant` under hostile agents. Times are processor time, and the last column is a shielded "
    "step's over a bare one's."
)


class Line(NamedTuple):
    """One plant under one workload."""

    label: str
    workload: str
    timings: dict[str, Timing]
    comparison: Comparison


def lines_of(results: Results, workloads: Collection[str] | None = None) -> list[Line]:
    """Recovery has a line of its own only where there is no bang-bang line to carry it."""
    suffixes = {BANG_BANG: "", BATCH: f", batch of {BATCH_SIZE}"}
    return [
        Line(name + suffixes.get(workload, f", {workload}"), workload, timings, comparison)
        for name, comparison in results.comparisons.items()
        for workload, timings in comparison.timings.items()
        if workload in (workloads or comparison.timings)
        and not (workload == RECOVERY and BANG_BANG in comparison.timings)
    ]


def markdown(results: Results) -> str:
    costs = (_costs_row(name, each) for name, each in results.comparisons.items() if FILTER in each.megabytes)
    training = (_training_row(name, runs) for name, runs in results.training.items())
    sections = {
        "Time a step": "\n\n".join(filter(None, [step_table(results), *remarks(results)])),
        "Construction, memory and correction": _table(costs, _COSTS_NOTE),
        "Simulators": _table(map(_simulator_row, results.simulators.items()), _SIMULATORS_NOTE),
        "PPO": _table(training, _TRAINING_NOTE),
    }
    titled = [f"## {title}\n\n{text}" for title, text in sections.items() if text]
    return "\n\n".join([setting(results.length), *results.notes, *titled]) + "\n"


def step_table(results: Results, workloads: Collection[str] | None = None) -> str:
    return _table(map(_step_row, lines_of(results, workloads)), _STEPS_NOTE)


def remarks(results: Results) -> Iterator[str]:
    """A sentence for each figure that has no column."""
    for name, comparison in results.comparisons.items():
        if limited := comparison.outcomes.get(LIMITED):
            in_time = np.mean(limited.seconds <= _GRACE * TIME_LIMIT)
            yield (
                f"With `time_limit={TIME_LIMIT}` on {name}, {in_time:.2%} "
                f"of {limited.seconds.size:,} steps took at most {1e3 * _GRACE * TIME_LIMIT:g} ms and "
                f"{limited.cut_short.mean():.1%} were cut short, with {limited.violations.sum()} violations."
            )
        if CBFPY_QPAX in (timings := comparison.timings.get(BANG_BANG, {})):
            yield f"On its default solver, qpax, cbfpy takes {_against(timings, CBFPY_QPAX)} on {name}."
    if rooms := [
        f"{each.outcomes[FILTER].room_used:.0%} / {each.outcomes[CBFPY].room_used:.0%} on {name}"
        for name, each in results.comparisons.items()
        if CBFPY in each.outcomes
    ]:
        yield f"Share of the way to its bounds that a state gets, as filter / cbfpy: {', '.join(rooms)}."


def shielded_share(runs: Runs) -> float:
    speeds = _speeds(runs)
    return speeds.pop("shielded") / max(speeds.values())


def _speeds(runs: Runs) -> dict[str, float]:
    return {kind: float(np.divide(*np.sum(own, axis=0))) for kind, own in runs.items()}


def _table(rows: Iterable[Row], note: str) -> str:
    """Without the columns that are empty."""
    if not (rows := list(rows)):
        return ""
    header = [key for key in rows[0] if any(row[key] for row in rows)]
    cells = [header, ["---"] * len(header), *([row[key] or "–" for key in header] for row in rows)]
    return "\n".join([*(f"| {' | '.join(each)} |" for each in cells), "", note])


def _step_row(line: Line) -> Row:
    row = {"plant": line.label, FILTER: _mean(line.timings[FILTER])}
    row |= {name: _against(line.timings, name) for name in (RECIPE, FATROP, DIRECT_QP, CBFPY)}
    row |= {"recovery": "", "99.9%": "", "unsafe": ""}
    if line.workload != BANG_BANG:
        return row
    seconds = line.timings[FILTER].seconds
    if recovery := line.comparison.timings.get(RECOVERY):
        row["recovery"] = _mean(recovery[FILTER]) + _ratio(recovery, RECIPE)
        seconds = np.concatenate([seconds, recovery[FILTER].seconds])
    row["99.9%"] = _number(1e6 * np.percentile(seconds, 99.9)) if len(seconds) else ""
    if outcomes := [each for name, each in line.comparison.outcomes.items() if name in (FILTER, CBFPY)]:
        row["unsafe"] = (
            f"{' / '.join(str(each.unsafe_episodes) for each in outcomes)} of {len(outcomes[0].seconds)}"
        )
    return row


def _against(timings: dict[str, Timing], name: str) -> str:
    return _mean(timings[name]) + _ratio(timings, name) if name in timings else ""


def _ratio(timings: dict[str, Timing], name: str) -> str:
    return f" ({_number(timings[name].mean / timings[FILTER].mean)})" if name in timings else ""


def _mean(timing: Timing) -> str:
    return _number(1e6 * timing.mean) + "†" * (
        timing.hangs > 0 or timing.failures > _OFTEN * len(timing.seconds)
    )


def _costs_row(name: str, comparison: Comparison) -> Row:
    outcome = comparison.outcomes.get(FILTER)
    return {
        "plant": name,
        "construction (s)": _number(comparison.build_seconds[FILTER]),
        f"{ENVIRONMENTS} environments (s)": _number(comparison.environments_seconds),
        "memory (MB)": _number(comparison.megabytes[FILTER]),
        "correction": f"{outcome.corrections.mean():.4f}" if outcome else "",
    }


def _simulator_row(entry: tuple[str, TwinTiming]) -> Row:
    robot, timing = entry
    return {
        "robot": robot,
        "construction (s)": _number(timing.build_seconds),
        "steps": f"{timing.steps:,}",
        "corrected": f"{timing.corrections / timing.steps:.1%}",
        "twin steps a step": _number(timing.twin_steps / timing.steps),
        "µs a step": _number(1e6 * timing.seconds / timing.steps),
        "over unshielded": _number(timing.seconds / timing.bare_seconds),
    }


def _training_row(name: str, runs: Runs) -> Row:
    speeds = _speeds(runs)
    return {
        "plant": name,
        "runs": f"{len(runs['shielded'])} × {runs['shielded'][0][0]:,} steps",
        **{kind: _number(speeds.get(kind, math.nan)) for kind in ("unshielded", "calm", "shielded")},
        "share": f"{shielded_share(runs):.1%}",
    }


def _number(value: float) -> str:
    """Three significant digits, or all the digits before the point."""
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def setting(length: float) -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = cpu_info.read_text().partition("model name")[2] if cpu_info.exists() else ""
    processor = named.partition("\n")[0].strip("\t :") or platform.processor() or platform.machine()
    packages = ["pcbf-gym", "numpy", "llvmlite", "daqp", "casadi", "cvxpy", "clarabel"]
    packages += ["cbfpy", "elastiqp", "jax"] * has_cbfpy()
    return (
        f"Measured at length {length:g} on {os.cpu_count()} cores of {processor}, with Python "
        f"{platform.python_version()}, {', '.join(f'{name} {version(name)}' for name in packages)}."
    )
