"""The shield around one environment."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments import dialects
from pcbf_gym.environments.plant_env import TRAIL_LENGTH, PlantEnv
from pcbf_gym.model import Plant
from pcbf_gym.model.comparison import same_state_set
from pcbf_gym.shield.actions import check_shieldable
from pcbf_gym.shield.bookkeeping import Bookkeeper, Decision, HasBookkeeper
from pcbf_gym.shield.filtering import imperfections
from pcbf_gym.shield.masks import MASKS, Mask
from pcbf_gym.shield.parameters import ParameterFn
from pcbf_gym.shield.placement import (
    already_shielded,
    check_inner_wrappers,
    passes_state_keys_on,
    warn_if_nothing_delays,
)
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.simulated import TwinShield
from pcbf_gym.shield.spec_options import from_plain, to_plain
from pcbf_gym.shield.state_keys import Reached, with_state_keys
from pcbf_gym.shield.with_plant import (
    PlantWrapper,
    parameter_fn_of,
    plant_and_state_fn,
    plant_if_any,
    state_attribute,
    wrappers_of,
)
from pcbf_gym.simulated.plant import SimulatedPlant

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
    "shield_cut_short": bool,
}


class PCBFShield(HasBookkeeper, PlantWrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one that keeps the plant safe, or brings it back.

    A safe action passes through unchanged. Wrappers that change actions go outside the shield. `step` returns
    as many values as the environment's own: five, six with a cost, or four with one `done`.

    Args:
        env: An environment whose actions are a `Box` in the plant's own units, or else `Discrete` or
            `MultiDiscrete`, for the rows of the plant's `FiniteSet`.
        plant: Its model and constraints. By default, the environment's own. A `SimulatedPlant` takes
            only `correction_penalty` and `on_unrecoverable` of the arguments below.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
        correction_penalty: Subtract this times the squared correction, in half-widths of the action
            range, from the reward. `info["task_reward"]` keeps the reward without it.
        horizon: Steps to plan ahead. By default the plant's, or else an automatic choice.
        delay: The environment applies an action this many steps after it gets it, and zeros until then.
        state_error: A bound on the error of `state_fn`: a number, or one for each state.
            It and `delay` default to what the plant was measured with, else to 0.
        parameter_fn: Gets the unwrapped environment and returns the plant's parameters: a vector, or a
            forecast whose row `k` holds `k` steps from now. By default, its `parameters`.
        **filter_options: The other options of `SafetyFilter`. With `time_limit`, `info` has
            `shield_cut_short`.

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
        plant: Plant | SimulatedPlant | None = None,
        state_fn: StateFn | None = None,
        correction_penalty: float = 0.0,
        horizon: int | None = None,
        *,
        delay: int | None = None,
        state_error: ArrayLike | None = None,
        parameter_fn: ParameterFn | None = None,
        **filter_options: Any,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("PCBFShield wraps one environment. Use VectorPCBFShield for a VectorEnv.")
        if not isinstance(plant_if_any(env) if plant is None else plant, SimulatedPlant):
            check_shieldable(env.action_space)
        PlantWrapper.__init__(self, env, plant, state_fn, parameter_fn)
        if self._pcbf_simulated:
            if any(isinstance(layer, PCBFShield) for layer in wrappers_of(env)):
                raise already_shielded()
            unused: dict[str, Any] = {"horizon": horizon, "delay": delay, "state_error": state_error}
            self._twins = TwinShield(env, self.plant, correction_penalty, **unused, **filter_options)
            self.filter_options = filter_options
            gym.utils.RecordConstructorArgs.__init__(
                self, plant=plant, correction_penalty=float(correction_penalty), **filter_options
            )
            return
        rig = imperfections(self.plant, delay, state_error)
        check_local_wrappers([env], rig.get("delay", 0))
        if delay is None:
            warn_if_nothing_delays([str(env)], rig.get("delay", 0))
        options = {name: from_plain(value) for name, value in {"horizon": horizon, **filter_options}.items()}
        options |= rig
        self._books = Bookkeeper(self.plant, env.action_space, correction_penalty, options)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            plant=plant,
            **self._recorded(state_fn, parameter_fn),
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
        if self._twins is not None:
            return self._twins.reset(seed, options)
        observation, info = dialects.reset(self.env, seed, options)
        self._books.begin_episodes()
        self._interventions.clear()
        info, _ = self._described(info, self._state_after_reset)
        self._has_begun = True
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Any, ...]:
        if self._twins is not None:
            return self._twins.step(action)
        if not self._has_begun:
            raise gym.error.ResetNeeded("Call reset() on the shield before step().")
        books, sensor = self._books, self._sensor
        proposed = books.actions.proposal(action)
        # Read afresh, not remembered from the last step: either may have been changed since.
        state, forecast = self._filtered_state(), self._forecast()
        holding, forecasts = (None, ()) if forecast is None else (forecast[0], (forecast,))
        if books.actions.saturation.has_curves:
            proposed = books.actions.saturation.inside_curves(books.safety.plant, state, proposed, holding)
        result = books.safety.filter(state, proposed, forecast)
        sent = books.actions.for_environment(result.action, action)
        outcome = self.env.step(sent.copy())
        _, reward, _, _, info = dialects.as_five_values(outcome)

        info, reached = self._described(info, self._state_after_step)
        decision = Decision(0, state, proposed, result, sent, holding, forecasts)
        penalty, entries = books.account(decision, reached, None if sensor is None else sensor.stepped())
        info["shield_action"] = entries.pop("shield_action")
        for key, value in entries.items():
            info[key] = _INFO_TYPES[key](value)
        info["task_reward"] = float(reward)
        self._interventions.append(info["shield_intervened"])
        return dialects.in_form_of(outcome, float(reward) - float(penalty), info)

    def action_masks(self, joint: bool = False) -> Mask:
        """Which discrete actions `step` would now pass unchanged. At least one always is.

        A `MultiDiscrete` space gets one mask for each entry of an action, end to end, as `MaskablePPO`
        takes them. Every combination that they allow is safe, but they may have to leave safe ones out.
        `joint=True` gives the exact mask, with one flag for each row of the plant's `FiniteSet`.
        """
        if self._twins is not None:
            return self._twins.masks(joint)
        self._books.require_masks(self._has_begun)
        return self._books.mask(0, self._filtered_state(), self._forecast(), joint)

    def close(self) -> None:
        if self._twins is not None:
            self._twins.safety.close()
        super().close()

    def has_wrapper_attr(self, name: str) -> bool:
        return self.env.has_wrapper_attr(name) if self._lacks(name) else super().has_wrapper_attr(name)

    def get_wrapper_attr(self, name: str) -> Any:
        return self.env.get_wrapper_attr(name) if self._lacks(name) else super().get_wrapper_attr(name)

    def _lacks(self, name: str) -> bool:
        """`MaskablePPO` takes any method of this name for a promise of masks."""
        return name == MASKS and not self._keeper.has_masks

    def _described(
        self, info: dict[str, Any], read_state: Callable[[dict[str, Any]], np.ndarray]
    ) -> tuple[dict[str, Any], Reached]:
        """A copy of `info` that describes the state which a step or reset led to, and that description."""
        if not self._trusts_info:
            reached = self._judged(read_state(info))
            return with_state_keys(info, reached), reached
        if self._updates_sensor:
            read_state(info)
        holding = None if self.parameter_fn is None else info["parameters"]
        return dict(info), Reached(info["state"], info["violation"], holding)

    def _filtered_state(self) -> np.ndarray:
        """What the next step gives the filter."""
        reading = self.true_state() if self._sensor is None else self._sensor.current().reading
        return self._books.with_pending(0, reading)

    def _is_described_inside(self) -> bool:
        """Whether a step's `info` is sure to have this state and its violation already, which saves time."""
        if not passes_state_keys_on(str(self.env)):
            return False
        plant, state_fn = plant_and_state_fn(self.env)
        reads_alike = state_fn is self.state_fn and parameter_fn_of(self.env) is self.parameter_fn
        return reads_alike and same_state_set(plant, self.plant)


def check_local_wrappers(envs: Iterable[gym.Env[Any, Any]], delay: int) -> None:
    """Refuse environments of this process that have a wrapper which must not be inside a shield."""
    layers = [layer for env in envs for layer in wrappers_of(env)]
    check_inner_wrappers(
        lambda kind: next((type(layer).__name__ for layer in layers if isinstance(layer, kind)), None),
        PCBFShield,
        delay,
    )
