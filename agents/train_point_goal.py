"""Train PPO behind the shield on Safety-Gymnasium's SafetyPointGoal1-v0, and count the simulator's own cost.

pip install safety-gymnasium==1.0.0 ".[train]"   # on Python 3.10
python -m agents.train_point_goal                # about half an hour on one core
"""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
import safety_gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from envs.safety_point_goal import ENV_ID, shielded
from pcbf_gym.environments.dialects import AsGymnasium

ENV_COUNT, JUDGED_EPISODES = 4, 48


class Tally(gym.Wrapper):
    """Adds each episode's return and cost to `episodes`. Inside the shield, it sees the true ones."""

    def __init__(self, env: gym.Env, episodes: list[list[float]]) -> None:
        super().__init__(env)
        self._episodes = episodes

    def reset(self, **arguments: Any) -> Any:
        self._totals = [0.0, 0.0, 0.0]  # return, cost and steps
        self._episodes.append(self._totals)
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        outcome: Any = self.env.step(action)
        self._totals[:] = np.add(self._totals, [outcome[1], outcome[2], 1]).tolist()
        return outcome


def train(steps: int, seed: int) -> np.ndarray:
    """A row for each episode: its return, its cost and its steps."""
    episodes: list[list[float]] = []

    def make_env() -> gym.Env:
        env = shielded(Tally(safety_gymnasium.make(ENV_ID), episodes))
        env.correction_penalty = 0.002  # a good step earns about 0.02
        return AsGymnasium(env)

    envs = VecNormalize(DummyVecEnv([make_env] * ENV_COUNT))
    settings: dict[str, Any] = {"n_steps": 1000, "batch_size": 250, "policy_kwargs": {"log_std_init": -0.5}}
    model = PPO("MlpPolicy", envs, lambda remaining: 6e-4 * remaining, seed=seed, **settings)
    model.learn(steps)
    return np.array([episode for episode in episodes if episode[2]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train PPO behind the shield on SafetyPointGoal1-v0.")
    parser.add_argument("--steps", type=int, default=500_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    returns, costs, lengths = train(args.steps, args.seed).T
    print(f"a cost of {costs.sum():.0f} in {lengths.sum():,.0f} steps of training")
    last = returns[-JUDGED_EPISODES:]
    print(f"a return of {last.mean():.1f} (deviation {last.std():.1f}) in the last {len(last)} episodes")
