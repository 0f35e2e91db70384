"""The shield around one environment."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.fingerprint import same_state_set
from pcbf_gym.environments.plant_env import TRAIL_LENGTH, PlantEnv
from pcbf_gym.model import Plant
from pcbf_gym.shield.actions import check_action_space
from pcbf_gym.shield.bookkeeping import Bookkeeper, HasBookkeeper
from pcbf_gym.shield.placement import check_inner_wrappers, passes_state_keys_on
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.spec_options import from_plain, to_plain
from pcbf_gym.shield.with_plant import PlantWrapper, plant_and_state_fn, state_attribute, wrappers_of

# Gymnasium's vector environments take each entry's dtype from its Python type.
_INFO_TYPES = {
    "shield_intervened": bool,
    "shield_correction": float,
    "shield_status": str,
    "shield_fallback": bool,
    "pcbf_value": float,
    "model_error": float,
    "error_beyond_bound": bool,
    "episode_errors_beyond_bound": int,
    "episode_violations": int,
    "episode_interventions": int,
}


class PCBFShield(HasBookkeeper, PlantWrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one that keeps the plant safe, or brings it back.

    A safe action passes through unchanged. Wrappers that change actions go outside the shield.

    Args:
        env: An environment with a continuous action space, in the plant's own units.
        plant: Its model and constraints. By default, the environment's own.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
        correction_penalty: Subtract this times the squared correction, in half-widths of the action
            range, from the reward. `info["task_reward"]` keeps the reward without it.
        horizon: Steps to plan ahead. By default the plant's, or else an automatic choice.
        delay: The environment applies an action this many steps after it gets it, and zeros until then.
        state_error: A bound on the error of `state_fn`: a number, or one for each state.
        **filter_options: The other options of `SafetyFilter`.

    Example:
        >>> import gymnasium as gym
        >>> from pcbf_gym import PCBFShield
        >>> env = PCBFShield(gym.make("PCBFLinear-v0"))
        >>> _ = env.reset(seed=0, options={"state": [0.5, 0.0]})
        >>> info = env.step([1.5])[-1]
        >>> info["shield_status"], info["shield_intervened"], info["violation"]
        ('safe', True, 0.0)
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        plant: Plant | None = None,
        state_fn: StateFn | None = None,
        correction_penalty: float = 0.0,
        horizon: int | None = None,
        *,
        delay: int = 0,
        state_error: ArrayLike = 0.0,
        **filter_options: Any,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("PCBFShield wraps one environment. Use VectorPCBFShield for a VectorEnv.")
        check_local_wrappers([env], delay)
        check_action_space(env.action_space)
        PlantWrapper.__init__(self, env, plant, state_fn)
        options = {name: from_plain(value) for name, value in {"horizon": horizon, **filter_options}.items()}
        imperfections = {"delay": delay, "state_error": state_error}
        self._books = Bookkeeper(self.plant, env.action_space, correction_penalty, options | imperfections)
        # Left out where zero, so that specs and studies that were stored without them still match.
        options |= {name: value for name, value in imperfections.items() if np.any(value)}
        gym.utils.RecordConstructorArgs.__init__(
            self,
            plant=plant,
            state_fn=state_fn and self.state_fn,
            correction_penalty=float(correction_penalty),
            **{name: to_plain(value) for name, value in options.items()},
        )

        self.filter_options = {name: value for name, value in options.items() if value is not None}
        self._trusts_info = self._is_described_inside()
        self._has_begun = False
        self._interventions: deque[bool] = deque(maxlen=TRAIL_LENGTH)
        if isinstance(self._base, PlantEnv):
            self._base.recent_interventions = self._interventions
        if self._books.state_error.any():
            self._pcbf_expect_noise(self._books.state_error, self._books.start_judge)
        elif self.state_fn is state_attribute:
            self._judge_starts_by(self._books.start_judge)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._books.begin_episodes()
        self._interventions.clear()
        info = self._describe_reset(info)
        self._has_begun = True
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._has_begun:
            raise gym.error.ResetNeeded("Call reset() on the shield before step().")
        books, sensor = self._books, self._sensor
        proposed = books.actions.proposal(action)
        # Read afresh, not remembered from the last step: the state may have been pushed since.
        state = self._filtered_state()
        result = books.safety.filter(state, proposed)
        applied = books.actions.for_environment(result.action)
        observation, reward, terminated, truncated, info = self.env.step(applied)

        reached = self._state_after_step(info)
        info = dict(info) if self._trusts_info else self._describe(reached, info)
        sample = None if sensor is None else sensor.stepped()
        penalty, entries = books.account(0, state, proposed, result, reached, info["violation"], sample)
        info["shield_action"] = entries["shield_action"]
        for key, python_type in _INFO_TYPES.items():
            info[key] = python_type(entries[key])
        info["task_reward"] = float(reward)
        self._interventions.append(info["shield_intervened"])
        return observation, float(reward) - float(penalty), bool(terminated), bool(truncated), info

    def _filtered_state(self) -> np.ndarray:
        """What the next step gives the filter."""
        reading = self.true_state() if self._sensor is None else self._sensor.current().reading
        return self._books.with_pending(0, reading)

    def _is_described_inside(self) -> bool:
        """Whether a step's `info` is sure to have this state and its violation already, which saves time."""
        if not passes_state_keys_on(str(self.env)):
            return False
        plant, state_fn = plant_and_state_fn(self.env)
        return state_fn is self.state_fn and same_state_set(plant, self.plant)


def check_local_wrappers(envs: Iterable[gym.Env[Any, Any]], delay: int) -> None:
    """Refuse environments of this process that have a wrapper which must not be inside a shield."""
    layers = [layer for env in envs for layer in wrappers_of(env)]
    check_inner_wrappers(
        lambda kind: next((type(layer).__name__ for layer in layers if isinstance(layer, kind)), None),
        PCBFShield,
        delay,
    )
