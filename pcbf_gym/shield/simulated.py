"""What a shield does around its filter when the plant is a `SimulatedPlant`."""

import contextlib
import math
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments import dialects
from pcbf_gym.shield.masks import Mask, per_entry
from pcbf_gym.shield.penalty import LARGEST_CORRECTION, checked_penalty
from pcbf_gym.shield.placement import wrong_order
from pcbf_gym.shield.state_keys import with_violation
from pcbf_gym.simulated.filter import TwinFilter
from pcbf_gym.simulated.plant import SimulatedPlant, constraint_values
from pcbf_gym.simulated.twin.layers import Env, changes_actions, layers_of, paired
from pcbf_gym.simulated.twin.twin import not_a_number

# An episode ends under a correction if one came in so many of its last steps: a fall takes a few.
_STEPS_TO_FALL = 10


def refuse_options_for_equations(**options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        advice = "Give it to SimulatedPlant." if given[0] == "margin" else "Its twin is the model."
        raise ValueError(f"{given[0]} does not apply to a SimulatedPlant: leave it out here. {advice}")


def violation_at(plant: SimulatedPlant, env: Env, info: dict[str, Any]) -> float:
    """Of the present state. It is 0 if the constraints read what only a step's `info` has."""
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        return float(np.fmax(constraint_values(plant, env.unwrapped, info).max(), 0.0))
    return 0.0


def values_after_step(plant: SimulatedPlant, env: Env, info: dict[str, Any]) -> tuple[Array, float]:
    """Those of the constraints, and the violation."""
    values = constraint_values(plant, env.unwrapped, info)
    if math.isnan(sum(listed := values.tolist())):
        raise not_a_number(values)
    return values, max(0.0, *listed)


class TwinShield:
    """The `reset` and `step` of a `PCBFShield` around `env`."""

    def __init__(
        self,
        env: Env,
        plant: SimulatedPlant,
        correction_penalty: float,
        on_unrecoverable: str = "best_effort",
        **other_options: Any,
    ) -> None:
        refuse_options_for_equations(**other_options)
        self.set_correction_penalty(correction_penalty)
        self.plant, self.action_space, self._env = plant, env.action_space, env
        self.safety = TwinFilter(plant, env, on_unrecoverable)
        _check_wrappers(env, self.safety.twin.env)
        self.has_masks = self.safety.twin.actions.is_discrete
        self._info: dict[str, Any] | None = None  # of the last step or reset

    def set_correction_penalty(self, weight: float) -> None:
        self.correction_penalty = checked_penalty(weight)

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        observation, self._info = dialects.reset(self._env, seed, options)
        self.safety.reset()
        self._violations = self._interventions = self._errors_beyond = 0
        self._steps_since_correction, self._has_ended = math.inf, False
        return observation, with_violation(self._info, violation_at(self.plant, self._env, self._info))

    def step(self, action: Any) -> tuple[Any, ...]:
        if self._info is None:
            raise gym.error.ResetNeeded("Call reset() on the shield before step().")
        actions = self.safety.twin.actions
        proposed = actions.as_vector(action, "The action")
        result = self.safety.decide(proposed, violation_at(self.plant, self._env, self._info))
        outcome = self._env.step(actions.for_environment(result.action))
        observation, reward, terminated, truncated, self._info = dialects.as_five_values(outcome)
        values, violation = values_after_step(self.plant, self._env, self._info)
        comparison = self.safety.compare(values, observation, terminated)

        self._violations += violation > 0
        self._interventions += result.intervened
        self._errors_beyond += comparison.is_beyond_margin
        self._steps_since_correction = 0 if result.intervened else self._steps_since_correction + 1
        self._has_ended = terminated or truncated
        correction = (
            self._correction(proposed, result.action) if result.intervened else np.zeros(actions.size)
        )
        info = with_violation(self._info, violation) | {
            "shield_action": actions.for_environment(result.action),
            "shield_intervened": result.intervened,
            "shield_correction": math.sqrt(correction.dot(correction)),
            "shield_status": result.status.value,
            "shield_fallback": result.fallback,
            "pcbf_value": result.value,
            "model_error": max(map(abs, comparison.errors.tolist())),
            "error_beyond_bound": comparison.is_beyond_margin,
            "episode_errors_beyond_bound": self._errors_beyond,
            "episode_violations": self._violations,
            "episode_interventions": self._interventions,
            "ended_under_correction": bool(terminated) and self._steps_since_correction < _STEPS_TO_FALL,
            "task_reward": float(reward),
        }
        scaled = correction / actions.half_width
        return dialects.in_form_of(
            outcome, float(reward - self.correction_penalty * scaled.dot(scaled)), info
        )

    def masks(self, joint: bool) -> Mask:
        actions = self.safety.twin.actions
        if actions.points is None:
            raise ValueError(f"action_masks() needs discrete actions, but these are {self.action_space}.")
        if self._info is None:
            raise gym.error.ResetNeeded("Call reset() on the shield before action_masks().")
        # A vector environment answers the action after an episode's end with a reset.
        safe = np.ones(len(actions.points), bool) if self._has_ended else self.safety.safe_actions()
        return safe if joint else per_entry(safe, actions.sizes)

    def _correction(self, proposed: Array, applied: Array) -> Array:
        """A NaN or infinite proposal counts as the whole action range."""
        half_width = self.safety.twin.actions.half_width
        sizes = np.minimum(np.abs(applied - proposed), LARGEST_CORRECTION * half_width)
        return np.where(np.isfinite(proposed), sizes, 2 * half_width)


def _check_wrappers(env: Env, twin: Env) -> None:
    """An action wrapper of the user's own may stay: it is how noise is added, which each step then shows."""
    in_the_twin = [theirs for _, theirs in paired(twin, env)]
    for layer in layers_of(env):
        name, is_gymnasiums = type(layer).__name__, type(layer).__module__.startswith("gymnasium.")
        if is_gymnasiums and name.lower().startswith("autoreset"):
            raise wrong_order(name, "starts new episodes")
        if is_gymnasiums and changes_actions(layer) and layer not in in_the_twin:
            raise ValueError(f"{wrong_order(name, 'changes actions')} Or let make_env add it to the twin.")
