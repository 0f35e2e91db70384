import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv

from pcbf_gym.training.hyperparameters import resolve
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import train
from pcbf_gym.training.violation_cost import (
    LagrangeMultiplier,
    PIDMultiplier,
    VecViolationCost,
    discounted_steps_forgone,
)
from tests.training.toy_studies import TINY_PPO, make_short


class Scripted(gym.Env):
    """Pays 1 a step, shows its cost as the next observation, and terminates at step `ends_at`."""

    observation_space = action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, cost, ends_at=None):
        self.cost, self.ends_at = cost, ends_at

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        cost = float(self.cost(self.steps))
        return np.float32([cost]), 1.0, self.steps == self.ends_at, False, {"cost": cost}


@pytest.mark.parametrize("gamma", [0.5, 0.9, 0.97])
@pytest.mark.parametrize("price", [0.3, 10.0])
def test_diverging_never_pays_more_than_staying_in_violation(gamma, price):
    def discounted_return(ends_at):
        venv = DummyVecEnv([lambda: Scripted(lambda step: 1, ends_at)])
        venv = VecViolationCost(venv, price, discounted_steps_forgone(gamma, 100))
        venv.reset()
        return sum(gamma**step * float(venv.step(np.zeros((1, 1)))[1][0]) for step in range(ends_at or 600))

    staying = discounted_return(None)
    assert staying == pytest.approx((1 - price) / (1 - gamma), rel=1e-5)
    for ends_at in (1, 5):
        assert discounted_return(ends_at) == pytest.approx(staying - gamma**ends_at / (1 - gamma), rel=1e-4)


@pytest.mark.parametrize(("every", "expected"), [(4, 2 * 2.0 * (0.25 - 0.05)), (10**6, 0.0)])
def test_the_multiplier_follows_the_cost_and_reprices_the_replay_buffer(every, expected):
    charged = VecViolationCost(DummyVecEnv([lambda: Scripted(lambda step: step % every == 0)] * 5), 0.0, 9.0)
    model = SAC("MlpPolicy", charged, learning_starts=10**6, buffer_size=600, policy_kwargs={"net_arch": [4]})
    model.learn(1100, callback=LagrangeMultiplier(charged, rate=2.0, limit=0.05))
    assert charged.price == pytest.approx(expected)
    costs = model.replay_buffer.next_observations[..., 0]
    np.testing.assert_allclose(model.replay_buffer.rewards, 1 - expected * costs, atol=1e-6)


def test_the_pid_multiplier_reprices_the_replay_buffer_in_units_of_the_reward():
    def make():
        return gym.wrappers.TransformReward(Scripted(lambda step: step % 4 == 0), lambda reward: 50 * reward)

    charged = VecViolationCost(DummyVecEnv([make] * 5), 0.0, 9.0, in_reward_units=True)
    model = SAC("MlpPolicy", charged, learning_starts=10**6, buffer_size=600, policy_kwargs={"net_arch": [4]})
    model.learn(1100, callback=PIDMultiplier(charged, gain=0.1, limit=0.05))
    error = (0.25 - 0.035) / (0.25 + 0.035)
    expected = np.exp(0.1 * (2 * error + 2 * error))  # two updates of the integral, and the proportional part
    assert charged.price == pytest.approx(expected)
    costs = model.replay_buffer.next_observations[..., 0]
    np.testing.assert_allclose(model.replay_buffer.rewards, 1 - expected * costs, atol=1e-6)


def test_the_scale_of_the_reward_does_not_change_the_lagrangians_training(register):
    def trained(scale):
        env_id = register(
            "Scaled-v0", lambda: gym.wrappers.TransformReward(make_short(), lambda r: scale * r)
        )
        options = resolve("ppo", "lagrangian", TINY_PPO)
        result = train(
            RunSettings(env_id, "lagrangian", 1, "ppo", 0, 600, "safe", options), Subject.named(env_id)
        )
        weights = torch.nn.utils.parameters_to_vector(result.agent.model.policy.parameters())
        return result.facts["final_multiplier"], weights.detach().numpy()

    (price, weights), (scaled_price, scaled_weights) = trained(1.0), trained(1000.0)
    assert scaled_price == price > 1
    np.testing.assert_allclose(scaled_weights, weights, atol=1e-4)
