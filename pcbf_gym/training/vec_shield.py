"""The shield around a Stable-Baselines3 vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from pcbf_gym.model import Plant
from pcbf_gym.shield.batch import BatchShield
from pcbf_gym.shield.bookkeeping import HasBookkeeper
from pcbf_gym.shield.forwarding import PENALTY
from pcbf_gym.shield.masks import MASKS, Mask
from pcbf_gym.shield.one_each import OneShieldEach, is_simulated
from pcbf_gym.shield.parameters import ParameterFn
from pcbf_gym.shield.placement import check_inner_wrappers, wrong_order
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.single import PCBFShield, check_local_wrappers
from pcbf_gym.shield.state_keys import Reached, with_state_keys
from pcbf_gym.simulated.plant import SimulatedPlant

__all__ = ["VecPCBFShield"]


class VecPCBFShield(HasBookkeeper, VecEnvWrapper):
    """`PCBFShield` for a `DummyVecEnv` or a `SubprocVecEnv`, with one batched filter call a step.

    The arguments, answers and `info` are those of a vector of single shields. It is the fastest
    way to train behind the shield.
    """

    def __init__(
        self,
        venv: VecEnv,
        plant: Plant | SimulatedPlant | None = None,
        state_fn: StateFn | None = None,
        correction_penalty: float = 0.0,
        *,
        delay: int | None = None,
        state_error: ArrayLike | None = None,
        parameter_fn: ParameterFn | None = None,
        **filter_options: Any,
    ) -> None:
        if not isinstance(venv, VecEnv):
            raise TypeError(f"VecPCBFShield wraps a Stable-Baselines3 VecEnv, got {type(venv).__name__}.")
        super().__init__(venv)
        base, wrappers = _checked_layers(venv)
        options = filter_options | {"delay": delay, "state_error": state_error}
        local_envs = base.envs if isinstance(base, DummyVecEnv) else None
        if is_simulated(plant, base.env_method):
            given = {
                "state_fn": state_fn,
                "parameter_fn": parameter_fn,
                "correction_penalty": correction_penalty,
            }
            self._twins = OneShieldEach(local_envs, plant, **given, **options)
            return
        self._shield = BatchShield(
            base.env_method,
            local_envs,
            wrappers,
            venv.action_space,
            plant,
            state_fn,
            parameter_fn,
            correction_penalty,
            options,
            lambda delay: _check_inner_wrappers(base, delay),
        )
        self._books = self._shield.books
        self._normalizers = [wrapper for wrapper in wrappers if isinstance(wrapper, VecNormalize)]

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        if self._twins is None:
            self._shield.begin_episodes()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(self._shield.decide(actions) if self._twins is None else actions)

    def step_wait(self) -> VecEnvStepReturn:
        if self._twins is not None:
            return self.venv.step_wait()
        observations, rewards, dones, infos = self.venv.step_wait()
        read = self._shield.read
        if self._shield.trusts_info:
            reached = Reached(*[np.array([info[key] for info in infos]) for key in read.info_keys])
        else:
            reached = read.reached(dones)
            infos = [with_state_keys(info, reached.rows(row)) for row, info in enumerate(infos)]
        penalties, entries = self._shield.account(reached)
        _add_entries(infos, entries | {"task_reward": rewards})
        if True in dones.tolist():
            self._shield.begin_episodes(np.flatnonzero(dones))
        for normalizer in self._normalizers:
            # Off-policy algorithms store this in place of the reward that they are given.
            normalizer.old_reward = _penalised(normalizer.old_reward, penalties)
        return observations, _penalised(rewards, penalties), dones, infos

    def action_masks(self, joint: bool = False) -> Mask:
        """`PCBFShield.action_masks` with a row for each environment."""
        return (self._twins or self._shield).masks(joint)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        """`MaskablePPO` asks each environment for its mask, which only the shield knows."""
        if method_name != MASKS or (not self._keeper.has_masks and self.has_attr(MASKS)):
            return self.venv.env_method(method_name, *method_args, indices=indices, **method_kwargs)
        masks = self.action_masks(*method_args, **method_kwargs)
        return [masks[index] for index in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        return self._is_own(attr_name) or all(self.venv.env_method("has_wrapper_attr", attr_name))

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if not self._is_own(attr_name):
            return self.venv.get_attr(attr_name, indices)
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name != PENALTY:
            self.venv.set_attr(attr_name, value, indices)
        elif len(set(self._get_indices(indices))) == self.num_envs:
            self.correction_penalty = value
        else:
            raise ValueError(
                "VecPCBFShield has one correction_penalty for all environments. Leave out indices, or wrap "
                "each environment in its own PCBFShield."
            )

    def get_images(self) -> Sequence[np.ndarray | None]:
        self._mark_interventions()
        return self.venv.get_images()

    def render(self, mode: str | None = None) -> np.ndarray | None:
        self._mark_interventions()
        return self.venv.render(mode=mode)

    def _is_own(self, attr_name: str) -> bool:
        return attr_name == PENALTY or (attr_name == MASKS and self._keeper.has_masks)

    def _mark_interventions(self) -> None:
        for index, flags in enumerate(() if self._twins else self._shield.recent_interventions()):
            self.venv.env_method("set_wrapper_attr", "recent_interventions", flags, indices=index)


def _add_entries(infos: Sequence[dict[str, Any]], entries: dict[str, np.ndarray]) -> None:
    """Give each environment its row, in the types that a single shield uses."""
    actions = entries.pop("shield_action")
    # An action of a Box is an array even where it is a scalar, but that of a Discrete space is not.
    is_scalar_box = actions.ndim == 1 and actions.dtype.kind == "f"
    own_actions = [actions[row, ...] for row in range(len(actions))] if is_scalar_box else actions
    keys = ("shield_action", *entries)
    rows = zip(own_actions, *map(np.ndarray.tolist, entries.values()), strict=False)
    for info, row in zip(infos, rows, strict=False):
        info.update(zip(keys, row, strict=False))


def _penalised(rewards: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """In the rewards' own precision, but never as the integers that a wrapper may give."""
    return (rewards - penalties).astype(np.promote_types(rewards.dtype, np.float32))


def _checked_layers(venv: VecEnv) -> tuple[VecEnv, list[VecEnvWrapper]]:
    """The unwrapped vector environment and its wrappers, once none is found to change actions."""
    wrappers = []
    while isinstance(venv, VecEnvWrapper):
        if isinstance(venv, VecPCBFShield):
            raise ValueError("The environment is already shielded. Drop one shield.")
        if venv.action_space != venv.venv.action_space:
            raise wrong_order(type(venv).__name__, "changes actions", "VecPCBFShield")
        wrappers.append(venv)
        venv = venv.venv
    return venv, wrappers


def _check_inner_wrappers(venv: VecEnv, delay: int) -> None:
    if isinstance(venv, DummyVecEnv):
        check_local_wrappers(venv.envs, delay)
    else:
        check_inner_wrappers(
            lambda kind: kind.__name__ if any(venv.env_is_wrapped(kind)) else None, PCBFShield, delay
        )
