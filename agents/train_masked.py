"""Train sb3-contrib's MaskablePPO on Gymnasium's CartPole-v1, behind the shield. Copy this and change it.

python -m agents.train_masked
"""

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

from envs.cartpole import PLANT
from pcbf_gym import PCBFShield
from pcbf_gym.training import ShieldCallback


def make_env() -> gym.Env:
    # MaskablePPO finds the shield's action_masks() and picks only safe actions, so none is ever corrected.
    return PCBFShield(gym.make("CartPole-v1"), PLANT)


def train(steps: int = 20_000, verbose: int = 1) -> MaskablePPO:
    envs = make_vec_env(make_env, n_envs=4)
    model = MaskablePPO("MlpPolicy", envs, n_steps=128, batch_size=128, seed=0, verbose=verbose)
    return model.learn(steps, callback=ShieldCallback())


if __name__ == "__main__":
    train().save("runs/masked_ppo_cartpole.zip")
