"""States and proposals recorded behind the filter, so that every contender answers the same questions."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.arrays import Array
from pcbf_gym.environments.episode.starts import Regions
from pcbf_gym.safety import SafetyFilter, Status

BANG_BANG, RECOVERY, BATCH = "bang-bang", "recovery", "batch"
WORKLOADS = ("gentle", "random", BANG_BANG, RECOVERY)
BATCH_SIZE = 256

EPISODE_STEPS = 100
_BATCH_STEPS = 12
_FEWEST_SHARE, _OVERTIME = 0.04, 3.0


@dataclass(frozen=True)
class Trace:
    """A row a step: the state, the proposal, the filter's action, and whether an episode starts there."""

    states: Array
    proposals: Array
    actions: Array
    starts: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, steps: slice) -> Trace:
        return Trace(self.states[steps], self.proposals[steps], self.actions[steps], self.starts[steps])


def record(
    safety: SafetyFilter,
    workload: str,
    steps: int,
    seconds: float,
    seed: int,
    simulator: Callable[[Array, Array], Array] | None = None,
) -> Trace:
    """Up to `steps` steps, fewer if `seconds` run out; a slow plant gets longer, for a few episodes' worth.

    Recovery is the bang-bang agent from unsafe starts, each episode cut where the state turns safe.
    A batch is `BATCH_SIZE` equally long bang-bang episodes, however long they take.
    A `simulator` takes the plant's place, except in recovery, where its model error was never measured.
    """
    plant, rng = safety.plant, np.random.default_rng(seed)
    advance = plant.step if simulator is None or workload == RECOVERY else simulator
    forecast = None if plant.parameters is None else plant.parameters[None]
    regions = Regions(plant)
    regions.judge.safety = safety
    episode_steps, began = EPISODE_STEPS, time.perf_counter()
    if workload == BATCH:
        episode_steps, steps, seconds = _BATCH_STEPS, BATCH_SIZE * _BATCH_STEPS, np.inf
    rows: list[tuple[Array, Array, Array, bool]] = []

    def wants_more() -> bool:
        allowed = seconds * (_OVERTIME if len(rows) < _FEWEST_SHARE * steps else 1.0)
        return len(rows) < 2 or (len(rows) < steps and time.perf_counter() - began < allowed)

    while wants_more():
        state = regions.draw("unsafe" if workload == RECOVERY else "safe", rng, forecast)
        agent = AGENTS[BANG_BANG if workload in (RECOVERY, BATCH) else workload](plant, rng)
        safety.reset()
        for step in range(episode_steps):
            proposal = agent(state)
            result = safety.filter(state, proposal, forecast)
            if workload == RECOVERY and result.status == Status.SAFE:
                break
            rows.append((state, proposal, result.action, step == 0))
            state = advance(state, result.action)
            if not wants_more():
                break
    return Trace(*map(np.array, zip(*rows, strict=True)))
