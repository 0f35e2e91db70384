"""Teaches an agent behind the shield to keep to the safe actions by itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_wrapper

from pcbf_gym.model import Plant
from pcbf_gym.shield import PCBFShield
from pcbf_gym.training.adaptive_price import PIDPrice, RewardUnit
from pcbf_gym.training.corrections import Corrections, edges_between, in_half_widths, rows_of
from pcbf_gym.training.hyperparameters import METHOD_DEFAULTS
from pcbf_gym.training.nearness import nearness
from pcbf_gym.training.vec_shield import VecPCBFShield

__all__ = ["ShieldTeacher"]

_DEFAULTS = METHOD_DEFAULTS["taught"]
_FIRST_PRICE, _GAIN = 0.3, 0.1
_PRICE_OF_SIZE = 3.0
_STEPS_BETWEEN_UPDATES = 2000  # fewer would too often hold no correction at all
_ROUNDING = 1e-5  # in half-widths: float32 actions that were rescaled differ by less
_UNEXPLAINED = 1e-3  # in half-widths: well above that, and below what any other wrapper would do


class Corrected(NamedTuple):
    """What the shield did in one step, with an entry for each environment."""

    sizes: np.ndarray  # in half-widths
    is_corrected: np.ndarray
    leans: np.ndarray  # whether it would have corrected the action without its exploration noise too


class ShieldTeacher(BaseCallback):
    """A callback for PPO behind a shield: `model.learn(steps, callback=ShieldTeacher())`.

    It charges for corrections and for coming near a constraint, and pulls the policy to the safe side of
    past corrections. PPO learns from rewards that this callback normalises, so their scale does not matter.
    This makes violations without the shield rare. Only the shield rules them out.

    Args:
        pull: The weight of that pull. Lower it if the agent turns timid, as it can among obstacles.
        target_rate: The charge adapts, within a range, until the policy without its exploration noise is
            corrected on this share of steps.
        clearance: States nearer than this to a constraint are charged for, in half-widths of the state set.
    """

    # In units of the reward. Lower, the mean creeps past a bound from which only its noise keeps it in
    # training. Higher, the charges drown the task.
    _PRICE_RANGE = (0.3, 1.0)
    _EDGES_KEPT = 3000
    _MARGIN = 0.02  # how far inside the safe actions the mean is pulled, or it would settle on their edge

    def __init__(
        self,
        pull: float = _DEFAULTS["pull"],
        target_rate: float = _DEFAULTS["target_rate"],
        clearance: float = _DEFAULTS["clearance"],
    ) -> None:
        super().__init__()
        if not (_is_number(pull) and 0 <= pull < math.inf):
            raise ValueError(f"pull must be a finite number >= 0, got {pull!r}.")
        if not (_is_number(target_rate) and 0 <= target_rate <= 1):
            raise ValueError(f"target_rate is a share of steps, between 0 and 1, got {target_rate!r}.")
        if not (_is_number(clearance) and 0 <= clearance <= 1):
            raise ValueError(f"clearance is a share of a half-width, between 0 and 1, got {clearance!r}.")
        self._pull, self._clearance = float(pull), float(clearance)
        self._controller = PIDPrice(target_rate, _GAIN, _FIRST_PRICE, *self._PRICE_RANGE)
        self._unit, self._return_spread = RewardUnit(), RunningMeanStd()
        self._hook: Any = None
        self._taught: Any = None

    @property
    def price(self) -> float:
        """Of one step on which the policy leans on the shield, in root mean squares of the reward."""
        return self._controller.price

    def _on_training_start(self) -> None:
        self._own_space = _checked_action_space(self.model)
        self._shield_space, self._plant = _shield_units(self.training_env)
        if not isinstance(self._plant, Plant):
            raise ValueError(
                "ShieldTeacher needs a plant's equations. With a SimulatedPlant, give the shield a "
                "correction_penalty instead."
            )
        self._returns = np.zeros(self.training_env.num_envs)
        self._was_corrected = np.zeros(self.training_env.num_envs, bool)
        if self._taught is not self.model.policy:
            self._taught = self.model.policy
            self._corrections = Corrections(self._taught, self._EDGES_KEPT, self._MARGIN)
            self._steps = self._corrected = self._leaning = 0  # since the price was last updated
            self._size_price, self._loss_weight = _PRICE_OF_SIZE, 0.0

    def _on_rollout_start(self) -> None:
        self._stop_pulling()

    def _on_step(self) -> bool:
        proposed, applied = self._actions()
        sizes = np.linalg.norm(proposed - applied, axis=1)
        step = Corrected(sizes, sizes > _ROUNDING, np.zeros(len(sizes), bool))
        if (rows := step.is_corrected).any():
            observations = rows_of(self.model._last_obs, rows)
            edges = edges_between(proposed[rows], applied[rows])
            step.leans[rows] = self._corrections.is_beyond(observations, edges)
            kept = self._shows_an_edge(step)[rows]
            self._corrections.add(rows_of(observations, kept), edges[kept])
        self._was_corrected = step.is_corrected & ~self.locals["dones"]
        self._steps += len(sizes)
        self._corrected += int(step.is_corrected.sum())
        self._leaning += int(step.leans.sum())
        self._charge(self._charges(step))
        return True

    def _shows_an_edge(self, step: Corrected) -> np.ndarray:
        """Only the first of a run of corrections. Later ones leave so little room that a pull chatters."""
        return step.is_corrected & ~self._was_corrected

    def _charges(self, step: Corrected) -> np.ndarray:
        near = nearness(self._plant, self.locals["infos"], self._clearance)
        return self.price * (step.leans + near) + self._size_price * step.sizes**2

    def _on_rollout_end(self) -> None:
        if self._steps >= _STEPS_BETWEEN_UPDATES:
            self._controller.update(self._leaning / self._steps)
            self._loss_weight = self._pull * self._corrected / self._steps  # as in a mean over all steps
            # The size guides an agent that is corrected whatever it tries, and would make a good one timid.
            self._size_price = _PRICE_OF_SIZE * self._corrected / self._steps
            self.logger.record("shield/leaning_rate", self._leaning / self._steps)
            self.logger.record("shield/price", self.price)
            self._steps = self._corrected = self._leaning = 0
        if self._loss_weight:
            self._hook = self._taught.optimizer.register_step_pre_hook(self._add_pull)

    def _on_training_end(self) -> None:
        self._stop_pulling()

    def _actions(self) -> tuple[np.ndarray, np.ndarray]:
        """What the agent proposed and what the shield applied, in half-widths."""
        infos = self.locals["infos"]
        proposed = in_half_widths(self.locals["clipped_actions"], self._own_space)
        applied = in_half_widths([info["shield_action"] for info in infos], self._shield_space)
        is_kept = np.array([info["shield_correction"] == 0 for info in infos])
        if (np.abs(proposed - applied)[is_kept] > _UNEXPLAINED).any():
            raise ValueError(
                "A wrapper between the agent and the shield changes actions in a way that ShieldTeacher "
                "cannot undo. Keep only wrappers that rescale the action range, such as RescaleAction."
            )
        return proposed, np.where(is_kept[:, None], proposed, applied)

    def _charge(self, charges: np.ndarray) -> None:
        """Change the rewards that PPO is about to store, and scale them as `VecNormalize` would."""
        normalizer = self.model.get_vec_normalize_env()
        earned = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        self._unit.add(earned)
        rewards = earned / self._unit.size - charges
        self._returns = self.model.gamma * self._returns + rewards  # type: ignore[attr-defined]
        self._return_spread.update(self._returns)
        self._returns[self.locals["dones"]] = 0.0
        self.locals["rewards"][:] = rewards / math.sqrt(self._return_spread.var + 1e-8)

    def _add_pull(self, *_: Any) -> None:
        """Add the loss's gradient to PPO's own, just before the optimiser steps."""
        weights = [each for each in self._taught.parameters() if each.grad is not None]
        with torch.enable_grad():
            loss = self._loss_weight * self._corrections.loss()
            pulls = torch.autograd.grad(loss, weights, allow_unused=True)
        pairs = [(each.grad, pull) for each, pull in zip(weights, pulls, strict=True) if pull is not None]
        own_length, pull_length = (_length(gradients) for gradients in zip(*pairs, strict=True))
        # Adam remembers a large gradient for a thousand steps, during which the task would not be learnt.
        share = 1.0 if pull_length <= own_length else own_length / pull_length
        for gradient, pull in pairs:
            gradient.add_(pull, alpha=share)

    def _stop_pulling(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


def _length(tensors: Sequence[torch.Tensor]) -> float:
    return float(torch.cat([each.ravel() for each in tensors]).norm())


def _checked_action_space(model: Any) -> gym.spaces.Box:
    if not isinstance(model, PPO) or not isinstance(model.action_space, gym.spaces.Box):
        raise ValueError(
            f"ShieldTeacher needs PPO and continuous actions, got {type(model).__name__} with "
            f"{model.action_space}. Give the shield a correction_penalty instead."
        )
    return model.action_space


def _shield_units(venv: VecEnv) -> tuple[Any, Plant]:
    """The shield's action space, which is not the agent's if a wrapper rescales actions, and its plant."""
    if (shield := unwrap_vec_wrapper(venv, VecPCBFShield)) is not None:
        return shield._pcbf_units
    if not all(venv.env_is_wrapped(PCBFShield)):
        raise ValueError("ShieldTeacher needs a shield. Wrap the environment in PCBFShield or VecPCBFShield.")
    return venv.env_method("get_wrapper_attr", "_pcbf_units", indices=0)[0]
