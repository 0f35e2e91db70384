"""Every figure of a benchmark as CSV: a row for each plant, workload and contender."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.closed_loop import Outcome
from pcbf_gym.benchmark.comparison import Comparison, Timing
from pcbf_gym.benchmark.contenders import FILTER
from pcbf_gym.benchmark.recording import BATCH, BATCH_SIZE
from pcbf_gym.benchmark.results import Results

Row = dict[str, Any]

_PERCENTILES = {"median_us": 50, "p99_us": 99, "p99.9_us": 99.9, "worst_us": 100}


def write_csv(results: Results, path: Path) -> None:
    rows = [{key: _short(value) for key, value in row.items()} for row in _rows(results)]
    columns = dict.fromkeys(["plant", "workload", "contender", *(key for row in rows for key in row)])
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def _rows(results: Results) -> Iterator[Row]:
    for name, comparison in results.comparisons.items():
        size = {"plant": name, "states": comparison.plant.state_dim, "horizon": comparison.horizon}
        for workload, contender, figures in _figures(comparison):
            yield {**size, "workload": workload, "contender": contender, **figures}
    for name, timing in results.simulators.items():
        yield {"plant": name, "workload": "hostile", "contender": "twin", **timing._asdict()}
    for name, kinds in results.training.items():
        for kind, runs in kinds.items():
            for steps, seconds in runs:
                yield {
                    "plant": name,
                    "workload": "PPO",
                    "contender": kind,
                    "steps": steps,
                    "seconds": seconds,
                }


def _figures(comparison: Comparison) -> Iterator[tuple[str, str, Row]]:
    for workload, timings in comparison.timings.items():
        for contender, timing in timings.items():
            states_a_call = BATCH_SIZE if (workload, contender) == (BATCH, FILTER) else 1
            yield workload, contender, _replayed(timing) | {"steps": len(timing.seconds) * states_a_call}
    for contender, outcome in comparison.outcomes.items():
        tuning = dict(
            zip(("gain", "second_gain", "margin"), comparison.tunings.get(contender, ()), strict=False)
        )
        yield "closed loop", contender, _driven(outcome) | tuning
    for contender, seconds in comparison.build_seconds.items():
        yield "construction", contender, {"seconds": seconds, "peak_mb": comparison.megabytes[contender]}
    if not math.isnan(comparison.environments_seconds):
        yield "construction of environments", FILTER, {"seconds": comparison.environments_seconds}


def _times(seconds: Array) -> Row:
    if not seconds.size:
        return {"steps": 0}
    percentiles = {key: 1e6 * np.percentile(seconds, percent) for key, percent in _PERCENTILES.items()}
    return {"steps": seconds.size, "mean_us": 1e6 * seconds.mean(), **percentiles}


def _replayed(timing: Timing) -> Row:
    gaps = (
        {"median_gap": np.median(timing.gaps), "largest_gap": timing.gaps.max()} if len(timing.gaps) else {}
    )
    return _times(timing.seconds) | {"failed": timing.failures, "hung": timing.hangs} | gaps


def _driven(outcome: Outcome) -> Row:
    return _times(outcome.seconds) | {
        "episodes": len(outcome.violations),
        "unsafe_episodes": outcome.unsafe_episodes,
        "violations": int(outcome.violations.sum()),
        "mean_correction": outcome.corrections.mean(),
        "room_used": outcome.room_used,
        "cut_short": int(outcome.cut_short.sum()),
    }


def _short(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return "" if math.isnan(value) else f"{float(f'{value:.4g}'):g}"
