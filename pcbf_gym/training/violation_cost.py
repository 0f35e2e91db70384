"""The unshielded baselines: violations cost reward, at a fixed or an adapted price."""

from abc import abstractmethod
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from pcbf_gym.training.adaptive_price import PIDPrice, RewardUnit

_STEPS_BETWEEN_UPDATES = 500
# A controller that aimed at the limit itself would end above it half of the time.
_SHARE_OF_LIMIT_AIMED_AT = 0.7
# In units of the reward. A price beyond the range would do nothing but delay the way back.
_FIRST_PRICE, _PRICE_RANGE = 1.0, (0.01, 100.0)


class VecViolationCost(VecEnvWrapper):
    """Subtracts `price * info["cost"]` from the reward.

    An episode that terminates in violation is charged as if it stayed there for `steps_forgone` more steps.
    Otherwise diverging quickly would be the cheapest way to stop paying.
    With `in_reward_units`, the reward is first divided by its root mean square so far.
    """

    def __init__(
        self, venv: VecEnv, price: float, steps_forgone: float, in_reward_units: bool = False
    ) -> None:
        super().__init__(venv)
        self.price = price
        self.steps_forgone = steps_forgone
        self.unit = RewardUnit() if in_reward_units else None
        # Of the latest step.
        self.task_rewards = self.violations = self.costs = np.zeros(self.num_envs)
        self.steps_charged = np.ones(self.num_envs)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        terminated = dones & ~np.array([info["TimeLimit.truncated"] for info in infos], dtype=bool)
        self.steps_charged = 1.0 + self.steps_forgone * (terminated & (costs > 0))
        self.costs = costs * self.steps_charged
        self.task_rewards, self.violations = rewards, costs
        if self.unit:
            self.unit.add(rewards)
        return observations, self.charged(rewards, self.costs), dones, infos

    def charged(self, task_rewards: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """What the agent gets, at today's price."""
        rewards = task_rewards / self.unit.size if self.unit else task_rewards
        return (rewards - self.price * costs).astype(np.float32)


def discounted_steps_forgone(gamma: float, episode_limit: int) -> float:
    """The discounted number of steps that termination avoids. SB3 bootstraps across the time limit."""
    return gamma / (1.0 - gamma) if gamma < 1.0 else float(episode_limit)


class _Multiplier(BaseCallback):
    """Changes the price of a violation between rollouts.

    A replay buffer is repriced with it, so that an off-policy agent never learns from stale prices.
    """

    def __init__(self, charged: VecViolationCost) -> None:
        super().__init__()
        self._charged = charged
        self._cost = self._steps_charged = self._violations = 0.0
        self._last_update = 0

    @abstractmethod
    def _next_price(self) -> float:
        """From the steps since the last update."""

    def _on_training_start(self) -> None:
        self._buffer: Any = getattr(self.model, "replay_buffer", None)
        if self._buffer is not None:
            self._buffer_task_rewards = np.zeros_like(self._buffer.rewards)
            self._buffer_costs = np.zeros_like(self._buffer.rewards)

    def _on_step(self) -> bool:
        self._cost += self._charged.costs.sum()
        self._steps_charged += self._charged.steps_charged.sum()
        self._violations += self._charged.violations.sum()
        if self._buffer is not None:
            slot = self._buffer.pos  # the one that SB3 fills next
            self._buffer_task_rewards[slot] = self._charged.task_rewards
            self._buffer_costs[slot] = self._charged.costs
        return True

    def _on_rollout_end(self) -> None:
        if self.num_timesteps - self._last_update < _STEPS_BETWEEN_UPDATES:
            return
        price_before, self._charged.price = self._charged.price, self._next_price()
        if self._buffer is not None:
            self._reprice_buffer(price_before)
        self._cost = self._steps_charged = self._violations = 0.0
        self._last_update = self.num_timesteps

    def _reprice_buffer(self, price_before: float) -> None:
        if self._charged.unit:
            self._buffer.rewards[:] = self._charged.charged(self._buffer_task_rewards, self._buffer_costs)
        else:  # rounded as in stored studies, which must repeat exactly
            self._buffer.rewards -= (self._charged.price - price_before) * self._buffer_costs


class PIDMultiplier(_Multiplier):
    """Keeps the share of steps in violation under `limit`. `charged` must be `in_reward_units`."""

    def __init__(self, charged: VecViolationCost, gain: float, limit: float) -> None:
        super().__init__(charged)
        self._controller = PIDPrice(_SHARE_OF_LIMIT_AIMED_AT * limit, gain, _FIRST_PRICE, *_PRICE_RANGE)
        charged.price = self._controller.price

    def _next_price(self) -> float:
        self._controller.update(float(self._violations) / (self.num_timesteps - self._last_update))
        return self._controller.price


class LagrangeMultiplier(_Multiplier):
    """Plain dual ascent, towards a mean cost per step of `limit`. `rate` must suit the reward's scale."""

    def __init__(self, charged: VecViolationCost, rate: float, limit: float) -> None:
        super().__init__(charged)
        self._rate, self._limit = rate, limit

    def _next_price(self) -> float:
        excess = float(self._cost / self._steps_charged - self._limit)
        return max(0.0, self._charged.price + self._rate * excess)
