"""Playing a controller on held-out episodes. Every agent and reference meets the same ones."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pcbf_gym.analysis.forecasts import forecast_of, path_of
from pcbf_gym.environments.episode.safe_states import SafeStates
from pcbf_gym.shield.with_plant import plant_if_any
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.subject import Subject

Policy = Callable[[Any], Any]
# Called after each reset with the environment and the episode's seed.
Controller = Callable[[gym.Env[Any, Any], int], Policy]
# Called at each state with the environment and the episode's seed.
OnFrame = Callable[[gym.Env[Any, Any], int], None]

FIRST_HELD_OUT_SEED = 2**31  # training and scaling use smaller seeds


class Phase(NamedTuple):
    shield: bool
    start: str


PHASES = {
    "shield_on": Phase(True, "safe"),
    "shield_off": Phase(False, "safe"),
    "recovery_shield_on": Phase(True, "unsafe"),
    "recovery_shield_off": Phase(False, "unsafe"),
}


class Played(NamedTuple):
    episode: Episode
    states: np.ndarray
    parameters: np.ndarray | None = None  # those that held at each state


def play(
    subject: Subject,
    controller: Controller,
    phase: Phase,
    episodes: int,
    on_frame: OnFrame | None = None,
    first_seed: int = FIRST_HELD_OUT_SEED,
) -> list[Played]:
    """Play the first held-out episodes. With `on_frame`, the environment can render."""
    make = subject.shielded if phase.shield else subject.unshielded
    safety = subject.judge()
    starts_are_safe = subject.has_unsafe_starts and phase.start == "safe"
    with make(phase.start, **({"render_mode": "rgb_array"} if on_frame else {})) as env:
        played = [
            _play_one(env, controller, seed, safety, starts_are_safe, on_frame or (lambda env, seed: None))
            for seed in range(first_seed, first_seed + episodes)
        ]
    return played


def random_controller(env: gym.Env[Any, Any], seed: int) -> Policy:
    env.action_space.seed(seed + 2**32)  # not the stream that drew the goal and the start
    return lambda observation: env.action_space.sample()


def _play_one(
    env: gym.Env[Any, Any],
    controller: Controller,
    seed: int,
    safety: SafeStates,
    start_is_safe: bool,
    on_frame: OnFrame,
) -> Played:
    observation, info = env.reset(seed=seed)
    policy = controller(env, seed)

    def is_safe(state: np.ndarray) -> bool:
        return bool(safety.is_safe(state, forecast_of(env)))

    episode = Episode.begin(info, start_is_safe or is_safe(info["state"]))
    if episode.steps_to_safety is None:
        budget = float(safety.value(info["state"], forecast_of(env)))
        episode.budget = budget if math.isfinite(budget) else None
    infos = [info]
    on_frame(env, seed)
    while not episode.finished:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        episode.add(float(reward), info, is_safe)
        episode.finished = bool(terminated or truncated)
        infos.append(info)
        on_frame(env, seed)
    return Played(episode, *path_of(infos, plant_if_any(env)))
