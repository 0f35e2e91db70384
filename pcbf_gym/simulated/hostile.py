"""Agents that drive a simulator hard, with no knowledge of it. Each is an endless sequence of actions."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments import dialects
from pcbf_gym.simulated.actions import Actions
from pcbf_gym.simulated.plant import SimulatedPlant, constraint_values
from pcbf_gym.simulated.twin.layers import Env
from pcbf_gym.simulated.twin.twin import Twin

Agent = Iterator[Array]

_PERIODS = (4.0, 60.0)  # in steps: of the quickest and the slowest rhythm
_TRIAL_STEPS, _MOST_TRIALS, _EPISODE_STEPS = 100, 60, 200


def _uniform(actions: Actions, rng: np.random.Generator, reach: float = 1.0) -> Agent:
    while True:
        if actions.points is None:
            yield actions.nearest(
                actions.rest + reach * (rng.uniform(actions.low, actions.high) - actions.rest)
            )
        else:
            yield rng.choice(actions.points)


def _bang_bang(actions: Actions, rng: np.random.Generator, longest: int = 10) -> Agent:
    while True:
        corners = actions.extremes(2, rng)
        yield from itertools.repeat(corners[rng.integers(len(corners))], int(rng.integers(1, longest + 1)))


def _rhythm(actions: Actions, genes: Array) -> Agent:
    """Sine waves of one period, which is how legs gather speed. All `genes` are of the order of one."""
    period = _PERIODS[0] * (_PERIODS[1] / _PERIODS[0]) ** ((1 + np.tanh(genes[0])) / 2)
    offset, cosine, sine = genes[1:].reshape(3, -1)
    for step in itertools.count():
        phase = 2 * np.pi * step / period
        wave = offset / 2 + cosine * np.cos(phase) + sine * np.sin(phase)
        yield actions.nearest(actions.middle + actions.half_width * wave)


def _any_genes(actions: Actions, rng: np.random.Generator) -> Array:
    return rng.standard_normal(1 + 3 * actions.size)


AGENTS: dict[str, Callable[[Actions, np.random.Generator], Agent]] = {
    "random": _uniform,
    "gentle": lambda actions, rng: _uniform(actions, rng, reach=0.3),
    "bang-bang": _bang_bang,
    "pushing": lambda actions, rng: _bang_bang(actions, rng, longest=100),
    "rhythmic": lambda actions, rng: _rhythm(actions, _any_genes(actions, rng)),
}


def _worst_rhythm(twin: Twin, row: int, rng: np.random.Generator, trials: int) -> Array:
    """The genes that drive one constraint furthest after a reset, by a (1+1) evolution strategy."""

    def harm(genes: Array) -> float:
        twin.reset(int(rng.integers(2**31)))
        values = []
        for action in itertools.islice(_rhythm(twin.actions, genes), _TRIAL_STEPS):
            outcome = twin.step(action)
            values.append(outcome.values[row])
            if outcome.terminated or outcome.truncated:
                break
        return float(np.max(values) + np.mean(values))  # the mean, so that one lucky kick does not win

    fresh = [_any_genes(twin.actions, rng) for _ in range(max(1, trials // 4))]
    worst, best = max(((harm(genes), genes) for genes in fresh), key=lambda pair: pair[0])
    for _ in range(trials - len(fresh)):
        genes = best + 0.3 * _any_genes(twin.actions, rng)
        if (found := harm(genes)) > worst:
            worst, best = found, genes
    return best


class Move(NamedTuple):
    """One step of a hostile agent. `values` are those of the constraints after it."""

    values: Array
    info: dict[str, Any]
    is_first: bool
    terminated: bool


def trials_for(steps: int) -> int:
    """How many tries at tuning suit a drive of this length: they then take about twice its steps."""
    return min(2 * steps // _TRIAL_STEPS, _MOST_TRIALS)


def drive(env: Env, plant: SimulatedPlant, rng: np.random.Generator, trials: int) -> Iterator[Move]:
    """For ever, a short episode for each agent of the line-up. The tuned ones had `trials` tries in all."""
    with contextlib.closing(Twin(plant).start(env)) as twin:
        for agent in _lineup(twin, rng, trials):
            dialects.reset(env, int(rng.integers(2**31)))
            for step, action in enumerate(itertools.islice(agent, _EPISODE_STEPS)):
                stepped = env.step(twin.actions.for_environment(action))
                _, _, terminated, truncated, info = dialects.as_five_values(stepped)
                yield Move(constraint_values(plant, env.unwrapped, info), info, step == 0, terminated)
                if terminated or truncated:
                    break


def _lineup(twin: Twin, rng: np.random.Generator, trials: int) -> Iterator[Agent]:
    """Each of `AGENTS` by turns, and before each a rhythm that was tuned against one of the constraints."""
    rows, tuned = len(twin.step(twin.actions.rest).values), {}
    for row, make in zip(itertools.cycle(range(rows)), itertools.cycle(AGENTS.values())):
        if row not in tuned:
            tuned[row] = _worst_rhythm(twin, row, rng, max(4, trials // rows))
        yield _rhythm(twin.actions, tuned[row] + 0.05 * _any_genes(twin.actions, rng))
        yield make(twin.actions, rng)
