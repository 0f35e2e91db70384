"""The shield around a Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from numpy.typing import ArrayLike

from pcbf_gym.environments.versions import VectorShieldBase, require_vector_api
from pcbf_gym.model import Plant
from pcbf_gym.shield.batch import BatchShield
from pcbf_gym.shield.bookkeeping import HasBookkeeper
from pcbf_gym.shield.masks import Mask
from pcbf_gym.shield.one_each import OneShieldEach, is_simulated
from pcbf_gym.shield.parameters import ParameterFn
from pcbf_gym.shield.placement import layer_names, wrong_order
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.single import check_local_wrappers
from pcbf_gym.shield.state_keys import Reached, set_state_keys
from pcbf_gym.shield.watchdog import any_of
from pcbf_gym.simulated.plant import SimulatedPlant


class VectorPCBFShield(HasBookkeeper, VectorShieldBase):
    """`PCBFShield` for a `SyncVectorEnv` or an `AsyncVectorEnv`, with one batched filter call a step.

    The arguments, answers and `info` are those of a vector of single shields, in every autoreset mode.
    It needs Gymnasium 1.1 or later.

    Example:
        >>> import gymnasium as gym
        >>> from pcbf_gym import VectorPCBFShield
        >>> envs = VectorPCBFShield(gym.make_vec("PCBFLinear-v0", num_envs=3))
        >>> _ = envs.reset(seed=0)
        >>> envs.step([[1.5], [0.0], [-1.5]])[-1]["violation"]
        array([0., 0., 0.])
    """

    def __init__(
        self,
        env: VectorEnv,
        plant: Plant | SimulatedPlant | None = None,
        state_fn: StateFn | None = None,
        correction_penalty: float = 0.0,
        *,
        delay: int | None = None,
        state_error: ArrayLike | None = None,
        parameter_fn: ParameterFn | None = None,
        **filter_options: Any,
    ) -> None:
        require_vector_api()
        super().__init__(env)
        self._base, wrappers = _checked_layers(env)
        self._mode = self._base.autoreset_mode
        options = filter_options | {"delay": delay, "state_error": state_error}
        local_envs = self._base.envs if isinstance(self._base, SyncVectorEnv) else None
        if is_simulated(plant, self._base.call):
            given = {
                "state_fn": state_fn,
                "parameter_fn": parameter_fn,
                "correction_penalty": correction_penalty,
            }
            self._twins = OneShieldEach(local_envs, plant, **given, **options)
            return
        self._shield = BatchShield(
            self._base.call,
            local_envs,
            wrappers,
            env.single_action_space,
            plant,
            state_fn,
            parameter_fn,
            correction_penalty,
            options,
            lambda delay: _check_inner_wrappers(self._base, delay),
        )
        self._books = self._shield.books
        self._about_to_reset = np.zeros(self.num_envs, dtype=bool)
        # Gymnasium 1.4's workers without shared memory keep a pending autoreset across reset().
        self._resets_may_linger = (
            isinstance(self._base, AsyncVectorEnv)
            and not self._base.shared_memory
            and self._mode == gym.vector.AutoresetMode.NEXT_STEP
        )
        self._in_doubt = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self._twins is not None:
            return self.env.reset(seed=seed, options=options)
        # Read first: Gymnasium takes the mask out of the options.
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool))
        observations, infos = self.env.reset(seed=seed, options=options)
        self._shield.begin_episodes(np.flatnonzero(mask))
        self._about_to_reset[mask] = False
        self._in_doubt = self._resets_may_linger
        if not self._shield.trusts_info:
            set_state_keys(infos, self._shield.read.reached(), mask)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._twins is not None:
            return self.env.step(actions)
        stepping = ~self._about_to_reset
        applied = self._shield.decide(
            actions, np.flatnonzero(stepping) if any_of(self._about_to_reset) else None
        )
        episodes = self._shield.read.episodes_begun() if self._in_doubt else None
        observations, rewards, terminated, truncated, infos = self.env.step(applied)
        if episodes is not None:
            stepping, self._in_doubt = self._shield.read.episodes_begun() == episodes, False
            self._shield.keep_decision_for(stepping)
        ended = terminated | truncated
        # An episode that ends and restarts in one step reports that step under "final_info".
        restarted = ended if self._mode == gym.vector.AutoresetMode.SAME_STEP and any_of(ended) else None
        if not self._shield.trusts_info:
            self._set_state_keys(infos, restarted)
        if any_of(stepping):
            rewards = self._account(rewards, infos, stepping, restarted)
        if any_of(ended) and self._mode != gym.vector.AutoresetMode.DISABLED:
            self._shield.begin_episodes(np.flatnonzero(ended))
        if self._mode == gym.vector.AutoresetMode.NEXT_STEP:
            self._about_to_reset = ended
        return observations, rewards, terminated, truncated, infos

    def action_masks(self, joint: bool = False) -> Mask:
        """`PCBFShield.action_masks` with a row for each environment. One about to reset takes any action."""
        if self._twins is not None:
            return self._twins.masks(joint)
        return self._shield.masks(joint, self._about_to_reset)

    def render(self) -> Any:
        if self._twins is None:
            self._base.set_attr("recent_interventions", self._shield.recent_interventions())
        return self.env.render()

    def _set_state_keys(self, infos: dict[str, Any], restarted: np.ndarray | None) -> None:
        set_state_keys(infos, self._shield.read.reached(), np.ones(self.num_envs, dtype=bool))
        if restarted is not None:
            set_state_keys(infos["final_info"], self._shield.read.reached(restarted), restarted)

    def _account(
        self, rewards: np.ndarray, infos: dict[str, Any], stepping: np.ndarray, restarted: np.ndarray | None
    ) -> np.ndarray:
        """Add the shield's entries to `infos`, and return the rewards less their penalties."""
        keys = self._shield.read.info_keys
        parts = [infos[key] for key in keys]
        if restarted is not None:
            finals = (infos["final_info"][key] for key in keys)
            parts = [
                np.where(restarted, final.T, part.T).T for final, part in zip(finals, parts, strict=True)
            ]
        reached = Reached(*parts)
        penalties, entries = self._shield.account(reached.rows(stepping) if any_of(~stepping) else reached)
        entries["shield_status"] = entries["shield_status"].astype(object)
        entries["task_reward"] = rewards[stepping]

        if restarted is None:
            _add_entries(infos, entries, stepping)
        else:
            for target, mask in ((infos["final_info"], restarted), (infos, ~restarted)):
                _add_entries(target, {key: values[mask] for key, values in entries.items()}, mask)
        penalised = rewards.astype(np.promote_types(rewards.dtype, np.float32))  # a wrapper may give ints
        penalised[stepping] -= penalties
        return penalised


def _add_entries(infos: dict[str, Any], entries: dict[str, np.ndarray], mask: np.ndarray) -> None:
    """Add values for the environments in `mask`, laid out as Gymnasium does: `key`, and a mask `_key`."""
    count = np.count_nonzero(mask)
    if count == 0:
        return
    for key, values in entries.items():
        if count < len(mask):
            infos[key] = np.full(
                (len(mask), *values.shape[1:]), None if values.dtype == object else 0, values.dtype
            )
            infos[key][mask] = values
        else:
            infos[key] = values
        infos[f"_{key}"] = mask.copy()


def _checked_layers(env: VectorEnv) -> tuple[SyncVectorEnv | AsyncVectorEnv, list[VectorEnv]]:
    """The unwrapped vector environment and its wrappers, once none is found to change actions."""
    wrappers: list[VectorEnv] = []
    while isinstance(env, gym.vector.VectorWrapper):
        if isinstance(env, VectorPCBFShield):
            raise ValueError("The environment is already shielded. Drop one shield.")
        if isinstance(env, gym.vector.VectorActionWrapper):
            raise wrong_order(type(env).__name__, "changes actions", "VectorPCBFShield")
        if isinstance(env, gym.wrappers.vector.DictInfoToList):
            raise wrong_order(type(env).__name__, "hides the states in info", "VectorPCBFShield")
        wrappers.append(env)
        env = env.env
    if not isinstance(env, SyncVectorEnv | AsyncVectorEnv):
        raise ValueError(
            f"The shield needs a SyncVectorEnv or an AsyncVectorEnv, got {type(env).__name__}. "
            'Pass vectorization_mode="sync" or "async" to make_vec.'
        )
    return env, wrappers


def _check_inner_wrappers(env: SyncVectorEnv | AsyncVectorEnv, delay: int) -> None:
    if isinstance(env, SyncVectorEnv):
        check_local_wrappers(env.envs, delay)
        return
    # The workers' wrappers are out of reach, so look at a copy of each kind of environment.
    kinds = [tuple(layer_names(description)) for description in env.call("__str__")]
    for make in dict(zip(kinds, env.env_fns, strict=True)).values():
        with make() as probe:
            check_local_wrappers([probe], delay)
