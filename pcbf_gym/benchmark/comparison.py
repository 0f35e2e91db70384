"""The filter and its baselines on one plant, taking turns on the same recordings."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.contenders import FATROP, FILTER, RECIPE
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, RECOVERY, Trace, record
from pcbf_gym.benchmark.worker import Step, Worker, replay, replay_batch, replay_warm
from pcbf_gym.model import Plant
from pcbf_gym.model.arrays import Array
from pcbf_gym.safety import SafetyFilter

# For the bang-bang agent at length 1. The other workloads get a share of each.
_STEPS, _SECONDS, _ROUNDS = 20_000, 1.5, 8
_SHARES = {BANG_BANG: 1.0, RECOVERY: 0.6}
_OTHER_SHARE = 0.3
_LONGEST_STRETCH = 500


@dataclass(frozen=True)
class Timing:
    """Every timed step of one contender on one workload, failed ones included.

    `gaps` holds, for each step that did not fail, the distance from the filter's recorded action in
    half-widths of the input range. `hangs` counts calls that never returned, and so have no time.
    """

    seconds: Array
    gaps: Array
    failures: int
    hangs: int

    @classmethod
    def of(cls, turns: Sequence[list[Step] | None], plant: Plant) -> Timing:
        steps = [step for turn in turns for step in turn or ()]
        gaps = np.reshape([step.gap for step in steps if not step.failures], (-1, plant.input_dim))
        return cls(
            seconds=np.array([step.seconds for step in steps]),
            gaps=(gaps / plant.input_scale).max(axis=1),
            failures=sum(step.failures for step in steps),
            hangs=sum(turn is None for turn in turns),
        )

    @property
    def mean(self) -> float:
        return float(self.seconds.mean()) if len(self.seconds) else math.nan

    def percentile(self, percent: float) -> float:
        return float(np.percentile(self.seconds, percent)) if len(self.seconds) else math.nan


@dataclass(frozen=True)
class Comparison:
    """`timings[workload][contender]`; construction time and peak memory by contender."""

    plant: Plant
    horizon: int
    terminal: str
    timings: dict[str, dict[str, Timing]]
    build_seconds: dict[str, float]
    megabytes: dict[str, float]


def compare(plant: Plant, workloads: Sequence[str], length: float = 1.0, seed: int = 0) -> Comparison:
    """Record each workload, then replay it in rounds, so that a slow spell of the machine hits all alike."""
    safety = SafetyFilter(plant)
    design = Design.of(safety)
    names = (FILTER, RECIPE) if plant.is_linear else (FILTER, RECIPE, FATROP)
    timings = {}
    with ExitStack() as stack:
        workers = {name: stack.enter_context(closing(Worker(name, design))) for name in names}
        for workload in workloads:
            effort = length * _SHARES.get(workload, _OTHER_SHARE)
            trace = record(safety, workload, math.ceil(_STEPS * effort), _SECONDS * effort, seed)
            # One stage has no slack, so fatrop cannot recover.
            taking_part = {name: workers[name] for name in names if (name, workload) != (FATROP, RECOVERY)}
            turns = _take_turns(taking_part, trace, workload == BATCH, effort, seed)
            timings[workload] = {name: Timing.of(own, plant) for name, own in turns.items()}
    return Comparison(
        plant,
        safety.horizon,
        safety.terminal.kind,
        timings,
        {name: worker.build_seconds for name, worker in workers.items()},
        {name: worker.megabytes for name, worker in workers.items()},
    )


def _take_turns(
    workers: dict[str, Worker], trace: Trace, batched: bool, effort: float, seed: int
) -> dict[str, list[list[Step] | None]]:
    """The filter replays every step. A baseline has time only for a stretch of each round's part."""
    rounds = min(max(round(_ROUNDS * effort), 2), len(trace) - 1)
    seconds, rng = _SECONDS * effort / rounds, np.random.default_rng(seed)
    edges = np.linspace(0, len(trace), rounds + 1).astype(int).tolist()
    turns: dict[str, list[list[Step] | None]] = {name: [] for name in workers}
    for first, end in itertools.pairwise(edges):
        offset = min(int(rng.integers(first, end)), len(trace) - 2)
        for name, worker in workers.items():
            if name != FILTER:
                turn = worker.run(replay_warm, trace[offset : offset + _LONGEST_STRETCH], seconds)
            elif batched:
                turn = worker.run(replay_batch, trace, seconds)
            else:
                turn = worker.run(replay, trace[first:end], math.inf)
            turns[name].append(turn)
    return turns
