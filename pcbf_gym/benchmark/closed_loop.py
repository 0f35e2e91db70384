"""A contender in charge of the plant, under the bang-bang agent: what it costs, and whether it is safe."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.recording import BANG_BANG, EPISODE_STEPS
from pcbf_gym.environments.window import Window


class Outcome(NamedTuple):
    """A row an episode and a column a step. A correction is a Euclidean distance in half-widths.

    `excursions` has a column for each bounded state: its furthest from the start, in half-widths.
    """

    seconds: Array
    corrections: Array
    violations: Array
    cut_short: Array
    excursions: Array

    @classmethod
    def joined(cls, parts: Sequence[Outcome]) -> Outcome:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def unsafe_episodes(self) -> int:
        return int(self.violations.any(axis=1).sum())

    @property
    def room_used(self) -> float:
        """The mean excursion. Low gains keep a one-step filter safe by hardly letting the plant move."""
        return float(np.fmin(self.excursions, 1.0).mean())


def drive(contender: Any, case: Case, seeds: Iterable[int]) -> Outcome:
    """An episode a seed, from rest in the middle of the bounds, which is safe by every contender's measure.

    Starts and proposals do not depend on the contender or on the clock, so releases can be compared.
    """
    window = Window.of(case.plant)
    with np.errstate(all="ignore"):  # a plant that a contender has lost may overflow
        return Outcome.joined([_episode(contender, case, window, seed) for seed in seeds])


def _episode(contender: Any, case: Case, window: Window, seed: int) -> Outcome:
    plant, state, rows = case.plant, window.center, []
    agent = AGENTS[BANG_BANG](plant, np.random.default_rng(seed))
    contender.reset()
    for _ in range(EPISODE_STEPS):
        proposal = agent(state)
        began = time.perf_counter()
        result = contender.filter(state, proposal)
        seconds = time.perf_counter() - began
        state = case.step(state, result.action)
        rows.append((seconds, result.action - proposal, state, getattr(result, "cut_short", False)))
    times, changes, states, cut_short = map(np.array, zip(*rows, strict=True))
    is_inside = np.isfinite(states).all(axis=1) & (plant.violation(states) <= 0)
    corrections = np.linalg.norm(changes / plant.input_scale, axis=1)
    excursions = (np.abs(states - window.center).max(axis=0) / window.scale)[window.is_bounded]
    return Outcome(*(row[None] for row in (times, corrections, ~is_inside, cut_short, excursions)))
