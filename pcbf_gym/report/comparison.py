"""Stored runs, grouped into the comparisons that a report shows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcbf_gym.training.hyperparameters import ALGO_DEFAULTS, METHOD_DEFAULTS
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.settings import MPC, RANDOM, file_name
from pcbf_gym.training.study.stored.runs import Run


@dataclass(frozen=True)
class Comparison:
    """The methods of one algorithm on one environment, each with its runs by seed, and the references."""

    env: str
    algo: str
    methods: dict[str, list[Run]]
    random: Run | None
    mpc: Run | None

    @property
    def title(self) -> str:
        return f"{self.env}, {self.algo.upper()}"

    @property
    def file_stem(self) -> str:
        return f"{file_name(self.env)}-{self.algo}"

    @property
    def first(self) -> Run:
        """Any run, for what all of them share."""
        return next(iter(self.methods.values()))[0]

    @property
    def calibration(self) -> dict[str, Any] | None:
        """What measuring the plant's model error cost and found, if it was measured."""
        return self.first.environment["calibration"]

    @property
    def floor(self) -> float | None:
        """The return of a random agent behind the shield, if there is one."""
        episodes = self.random.episodes.get("shield_on") if self.random else None
        return mean_return(episodes) if episodes else None

    @property
    def ceiling(self) -> float | None:
        """The return of the MPC."""
        return mean_return(next(iter(self.mpc.episodes.values()))) if self.mpc else None


def group(runs: Iterable[Run]) -> list[Comparison]:
    references: dict[tuple[str, str], Run] = {}
    trained: dict[tuple[str, str], list[Run]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.settings.seed):
        if run.settings.algo is None:
            references[run.settings.env, run.settings.method] = run
        else:
            trained[run.settings.env, run.settings.algo].append(run)
    comparisons = []
    for env, algo in sorted(trained, key=lambda key: (list(ALGO_DEFAULTS).index(key[1]), key[0])):
        by_method = {
            method: chosen
            for method in METHOD_DEFAULTS
            if (chosen := [run for run in trained[env, algo] if run.settings.method == method])
        }
        random, mpc = references.get((env, RANDOM)), references.get((env, MPC))
        comparisons.append(Comparison(env, algo, by_method, random, mpc))
    return comparisons


def phase_as_trained(run: Run) -> str:
    return "shield_on" if run.settings.shielded else "shield_off"


def as_trained(run: Run) -> list[Episode]:
    """The held-out episodes with the shield on or off, as it was in training."""
    return run.episodes[phase_as_trained(run)]


def pooled(runs: Iterable[Run], phase: str) -> list[Episode]:
    return [episode for run in runs for episode in run.episodes.get(phase, ())]


def total(episodes: Iterable[Episode], field: str) -> int:
    return sum(getattr(episode, field) for episode in episodes)


def errors_beyond_bound(episodes: Iterable[Episode]) -> int | None:
    """`None` if they were counted in no episode."""
    counts = [episode.errors_beyond_bound for episode in episodes if episode.errors_beyond_bound is not None]
    return sum(counts) if counts else None


def ended_under_correction(episodes: Iterable[Episode]) -> int | None:
    """`None` if no shield could tell."""
    flags = [each.ended_under_correction for each in episodes if each.ended_under_correction is not None]
    return sum(flags) if flags else None


def calibrations(comparisons: Iterable[Comparison]) -> dict[str, dict[str, Any]]:
    """By environment, since all of its runs share one."""
    return {each.env: each.calibration for each in comparisons if each.calibration}


def mean_return(episodes: Sequence[Episode]) -> float:
    return float(np.mean([episode.task_return for episode in episodes]))
