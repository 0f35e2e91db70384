"""Between an environment's own units and a network's. The scaling is fixed, and the same for every method."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from pcbf_gym.shield.numbering import DiscreteSpace, Numbering

_CLIP = 10.0  # standard deviations, as in SB3's VecNormalize
_SAMPLE_EPISODES, _SAMPLE_STEPS = 100, 5
_LONGER_SAMPLE = 30, 100
_FIRST_SAMPLE_SEED = 2**30


@dataclass(frozen=True)
class Scaling:
    """A network gives continuous actions in [-1, 1], and a discrete one as its row of the `FiniteSet`."""

    observation_space: gym.Space[Any]
    action_space: gym.spaces.Box | DiscreteSpace
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, env: gym.Env[Any, Any], mean: Any, spread: Any) -> "Scaling":
        assert isinstance(env.action_space, gym.spaces.Box | DiscreteSpace)
        return cls(env.observation_space, env.action_space, np.array(mean), np.array(spread))

    @property
    def network_spaces(self) -> tuple[gym.spaces.Box, gym.Space[Any]]:
        observations, space = gym.spaces.Box(-_CLIP, _CLIP, self.mean.shape), self.action_space
        if isinstance(space, gym.spaces.Box):
            return observations, gym.spaces.Box(-1, 1, space.shape)
        return observations, gym.spaces.Discrete(math.prod(Numbering(space).sizes))

    def to_network(self, flat_observations: np.ndarray) -> np.ndarray:
        return ((flat_observations - self.mean) / self.spread).clip(-_CLIP, _CLIP).astype(np.float32)

    def to_environment(self, actions: np.ndarray) -> Any:
        """One action, or one for each environment."""
        space = self.action_space
        if isinstance(space, gym.spaces.Box):
            low, high = space.low, space.high
            return (low + (actions + 1) * (high - low) / 2).clip(low, high).astype(space.dtype)
        return Numbering(space).actions(actions)


def measure_observations(shielded: gym.Env[Any, Any], is_brief: bool = True) -> dict[str, list[float]]:
    """The mean and spread of what a random agent sees early in its episodes, behind the shield.

    Running statistics would be unfair to the baselines, whose diverging episodes would swamp them. A robot
    that always starts from one pose shows nothing in its first steps, so there the look is not `is_brief`.
    """
    episodes, steps = (_SAMPLE_EPISODES, _SAMPLE_STEPS) if is_brief else _LONGER_SAMPLE
    shielded.action_space.seed(_FIRST_SAMPLE_SEED)
    seen = []
    for episode in range(episodes):
        seen.append(shielded.reset(seed=_FIRST_SAMPLE_SEED + episode)[0])
        for _ in range(steps):
            observation, _, terminated, truncated, _ = shielded.step(shielded.action_space.sample())
            seen.append(observation)
            if terminated or truncated:
                break
    flat = np.array([gym.spaces.flatten(shielded.observation_space, each) for each in seen], dtype=float)
    spread = flat.std(axis=0)
    box = gym.spaces.flatten_space(shielded.observation_space)
    assert isinstance(box, gym.spaces.Box)
    # The first steps may show only a corner of a bounded space; never clip what lies within its bounds.
    reach = np.maximum(box.high - flat.mean(axis=0), flat.mean(axis=0) - box.low)
    spread = np.maximum(spread, np.where(reach < 1e6, reach / _CLIP, 0.0))
    return {"mean": flat.mean(axis=0).tolist(), "spread": np.where(spread > 1e-8, spread, 1.0).tolist()}


class VecScaling(VecEnvWrapper):
    """Shows the agent scaled observations, and converts its actions. It goes outside the shield."""

    def __init__(self, venv: VecEnv, scaling: Scaling) -> None:
        super().__init__(venv, *scaling.network_spaces)
        self._scaling = scaling

    def reset(self) -> VecEnvObs:
        return self._scaling.to_network(np.asarray(self.venv.reset()))

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(self._scaling.to_environment(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for index in np.flatnonzero(dones):
            info = infos[index]
            info["terminal_observation"] = self._scaling.to_network(info["terminal_observation"])
        return self._scaling.to_network(np.asarray(observations)), rewards, dones, infos
