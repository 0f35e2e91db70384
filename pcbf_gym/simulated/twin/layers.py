"""Which wrappers a twin keeps, and what those of the user's environment mean for it."""

from __future__ import annotations

import itertools
import math
from typing import Any

import gymnasium as gym

from pcbf_gym.environments.versions import DISRUPTIVE_WRAPPERS

Env = gym.Env[Any, Any]

_LIBRARIES = ("gymnasium", "stable_baselines3", "safety_gymnasium")
_KEEP_OBSERVATIONS = {
    "TimeLimit",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "Monitor",
}
_KEEP_OBSERVATIONS |= {"WithPlant", "AsGymnasium", "WithCost"}


def layers_of(env: Env) -> list[Env]:
    """Its wrappers, outermost first, and then the environment itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def changes_actions(layer: Env) -> bool:
    return isinstance(layer, (gym.ActionWrapper, *DISRUPTIVE_WRAPPERS))


def without_onlookers(env: Env) -> Env:
    """Takes out the wrappers that only count, record, or change what an agent sees. Rollouts need none."""
    kept = [layer for layer in layers_of(env) if not _only_looks_on(layer)]
    for outer, inner in itertools.pairwise(kept):
        assert isinstance(outer, gym.Wrapper)
        outer.env = inner
    return kept[0]


def _only_looks_on(layer: Env) -> bool:
    if not isinstance(layer, gym.Wrapper) or changes_actions(layer):
        return False
    is_from_a_library = type(layer).__module__.partition(".")[0] in _LIBRARIES
    return is_from_a_library or type(layer).__name__ in _KEEP_OBSERVATIONS


def paired(twin: Env, env: Env) -> list[tuple[Env, Env]]:
    """Each wrapper of the twin with that of the same class in `env`, if it has one; then the two cores."""
    others, pairs = layers_of(env)[:-1], []
    for layer in layers_of(twin)[:-1]:
        if (match := next((other for other in others if is_namesake(other, layer)), None)) is not None:
            others.remove(match)
            pairs.append((layer, match))
    return [*pairs, (twin.unwrapped, env.unwrapped)]


def is_namesake(first: object, second: object) -> bool:
    """Pickling can make two classes of one."""
    return type(first).__qualname__ == type(second).__qualname__


def shows_the_twins_observations(twin: Env, env: Env) -> bool:
    def changing(outermost: Env) -> list[str]:
        names = [type(layer).__name__ for layer in layers_of(outermost)[:-1]]
        return [name for name in names if name not in _KEEP_OBSERVATIONS]

    return changing(twin) == changing(env)


def time_limits(env: Env) -> list[Any]:
    return [layer for layer in layers_of(env) if isinstance(layer, gym.wrappers.TimeLimit)]


def steps_left(limits: list[Any]) -> float:
    """Infinite with no limit, or once the user has stepped on past it."""
    left = min((each._max_episode_steps - (each._elapsed_steps or 0) for each in limits), default=0)
    return left if left > 0 else math.inf
