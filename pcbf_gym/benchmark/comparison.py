"""The filter and its baselines on one plant, taking turns on the same recordings."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.closed_loop import Outcome, drive
from pcbf_gym.benchmark.contenders import CBFPY, CBFPY_QPAX, FILTER, LIMITED, RECIPE, RECOVER
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, RECOVERY, Trace, record
from pcbf_gym.benchmark.worker import Step, Worker, build_environments, replay, replay_batch, replay_warm
from pcbf_gym.model import Plant
from pcbf_gym.safety import SafetyFilter

# For the bang-bang agent at length 1. The other workloads get a share of each.
_STEPS, _SECONDS, _ROUNDS = 20_000, 1.0, 8
_SHARES = {BANG_BANG: 1.0, RECOVERY: 0.6}
_OTHER_SHARE = 0.3
_LONGEST_STRETCH = 500
_EPISODES = 20  # in closed loop, at length 1
_TAIL_SHARE = 2.5  # a time limit is judged by its rarest steps, which takes more of them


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


@dataclass
class Comparison:
    """`timings[workload][contender]`; everything else that was measured is by contender.

    `environments_seconds` is for `ENVIRONMENTS` shielded environments and the first filter together.
    """

    plant: Plant
    horizon: int
    timings: dict[str, dict[str, Timing]] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    tunings: dict[str, tuple[float, ...]] = field(default_factory=dict)
    build_seconds: dict[str, float] = field(default_factory=dict)
    megabytes: dict[str, float] = field(default_factory=dict)
    environments_seconds: float = math.nan


def compare(
    case: Case, names: Sequence[str], workloads: Sequence[str], length: float, in_full: bool, seed: int = 0
) -> Comparison:
    """Record each workload, then replay it in rounds, so that a slow spell of the machine hits all alike.

    `in_full` adds the closed loop and the building of environments.
    """
    plant, safety = case.plant, SafetyFilter(case.plant)
    design = Design.of(safety) if RECIPE in names else Design(plant, safety.horizon, None)
    found = Comparison(plant, safety.horizon)
    with ExitStack() as stack:
        workers = {name: stack.enter_context(closing(Worker(name, case, design))) for name in names}
        for workload in workloads:
            effort = length * _SHARES.get(workload, _OTHER_SHARE)
            trace = record(
                safety, workload, math.ceil(_STEPS * effort), _SECONDS * effort, seed, case.simulator
            )
            able = RECOVER if workload == RECOVERY else set(names) - {LIMITED}
            taking_part = {name: workers[name] for name in names if name in able}
            turns = _take_turns(taking_part, trace, workload == BATCH, effort, seed)
            found.timings[workload] = {name: Timing.of(own, plant) for name, own in turns.items()}
        for name, worker in workers.items():
            if name == LIMITED or (in_full and name in (FILTER, CBFPY, CBFPY_QPAX)):
                found.outcomes[name] = _close_loop(
                    worker, case, length * (_TAIL_SHARE if name == LIMITED else 1)
                )
            if name in (CBFPY, CBFPY_QPAX):
                found.tunings[name] = worker.run(getattr, "tuning") or ()
            if in_full and name == FILTER:
                found.environments_seconds = worker.build_seconds + (
                    worker.run(build_environments, plant) or math.nan
                )
            found.build_seconds[name], found.megabytes[name] = worker.build_seconds, worker.megabytes
    return found


def _close_loop(worker: Worker, case: Case, length: float) -> Outcome:
    """An episode a call, so that a long run is not taken for a hang."""
    episodes = []
    for seed in range(math.ceil(_EPISODES * length)):
        if (episode := worker.run(drive, case, [seed])) is None:
            raise RuntimeError(f"A contender never finished episode {seed} on {case.plant.name}.")
        episodes.append(episode)
    return Outcome.joined(episodes)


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
                turn = worker.run(
                    replay_warm, trace[offset : offset + _LONGEST_STRETCH], seconds, seconds=seconds
                )
            elif batched:
                turn = worker.run(replay_batch, trace, seconds, seconds=seconds)
            else:
                turn = worker.run(replay, trace[first:end], seconds=seconds)
            turns[name].append(turn)
    return turns
