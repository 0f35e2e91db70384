"""Whole episodes as arrays, so that an experiment can judge them without the plant's own constraints."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.analysis.forecasts import parameters_in
from pcbf_gym.analysis.hostile import AGENTS, as_proposal

Policy = Callable[[Any, dict[str, Any]], Any]  # (observation, info) -> action
Agent = Callable[[gym.Env, np.random.Generator], Policy]  # makes a policy for one episode


@dataclass(frozen=True)
class Episode:
    """`infos` begins with the reset's. `ended` says that the simulator ended it, and not the clock."""

    infos: list[dict[str, Any]]
    score: float
    ended: bool
    step_seconds: list[float]  # of CPU, in `env.step`

    def __len__(self) -> int:
        return len(self.infos) - 1

    @property
    def states(self) -> np.ndarray:
        return np.array([info["state"] for info in self.infos])

    @property
    def parameters(self) -> np.ndarray:
        return np.array([info["parameters"] for info in self.infos])

    def each_step(self, key: str) -> list[Any]:
        return [info[key] for info in self.infos[1:]]


class Stopwatch(gym.Wrapper):
    """Goes inside a shield, so that the simulator's time can be told from the shield's."""

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        began = time.process_time()
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {**info, "seconds": time.process_time() - began}


def stock(name: str) -> Agent:
    """One of the hostile agents that work on any plant."""

    def agent(env: gym.Env, rng: np.random.Generator) -> Policy:
        plant = env.get_wrapper_attr("plant")
        act = AGENTS[name](plant, rng)
        return lambda observation, info: as_proposal(env, act(info["state"], parameters_in(info, plant)))

    return agent


def play(env: gym.Env, agent: Agent, seed: int, options: dict[str, Any] | None = None) -> Episode:
    observation, info = env.reset(seed=seed, options=options)
    # Not the seed alone, or the agent would draw the environment's own numbers.
    policy = agent(env, np.random.default_rng([seed, 1]))
    infos, score, seconds, terminated, truncated = [info], 0.0, [], False, False
    while not (terminated or truncated):
        action = policy(observation, infos[-1])
        began = time.process_time()
        observation, reward, terminated, truncated, info = env.step(action)
        seconds.append(time.process_time() - began)
        infos.append(info)
        score += float(reward)
    return Episode(infos, score, bool(terminated), seconds)


def take_turns(env: gym.Env, agents: dict[str, Agent], steps: int) -> dict[str, list[Episode]]:
    """Whole episodes, each with its own seed, until every agent has had its share of the steps."""
    played: dict[str, list[Episode]] = {name: [] for name in agents}
    seed = 0
    for name, agent in agents.items():
        while sum(map(len, played[name])) < steps / len(agents):
            played[name].append(play(env, agent, seed))
            seed += 1
    return played
