"""What every shield does around its filter. Arrays hold one environment's values, or a row for each."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.model import Plant
from pcbf_gym.safety import BatchResult, FilterResult, SafetyFilter
from pcbf_gym.shield.actions import ActionFormat
from pcbf_gym.shield.state_keys import true_violation
from pcbf_gym.shield.watchdog import Rows, Watchdog, any_of, length

# In half-widths. A larger correction counts as this much, which keeps a float32 reward finite.
_LARGEST_CORRECTION = 1e6


class Bookkeeper:
    """Owns the filter, and turns each step into a reward and `info` entries."""

    def __init__(
        self,
        plant: Plant,
        action_space: gym.Space[Any],
        correction_penalty: float,
        filter_options: dict[str, Any],
        env_count: int | None = None,
    ) -> None:
        """`env_count` is `None` for one environment, whose arrays have no axis of rows."""
        self.actions = ActionFormat(action_space, plant, () if env_count is None else (env_count,))
        self._half_width = self.actions.half_width
        self.set_correction_penalty(correction_penalty)
        self.safety = SafetyFilter(plant, **filter_options)

        self._ones = np.ones(plant.input_dim)
        self._ordinary_correction = _LARGEST_CORRECTION * float(self._half_width.min())
        self._violations = np.zeros(env_count or 1, dtype=int)
        self._interventions = np.zeros(env_count or 1, dtype=int)
        self._watchdog = Watchdog(self.safety, filter_options.get("margin", 0.0), env_count or 1)

    def set_correction_penalty(self, weight: float) -> None:
        if not (isinstance(weight, int | float | np.number) and 0 <= weight < math.inf):
            raise ValueError(f"correction_penalty must be a finite number >= 0, got {weight!r}.")
        self.correction_penalty = float(weight)
        self._penalty_weights = self.correction_penalty / self._half_width**2

    def begin_episodes(self, rows: np.ndarray | None = None) -> None:
        """Forget the plans and totals of these environments, or of all."""
        self.safety.reset(rows)
        index = slice(None) if rows is None else rows
        self._violations[index] = self._interventions[index] = 0
        self._watchdog.begin_episodes(index)

    def account(
        self,
        rows: Rows,
        states: np.ndarray,
        proposed: np.ndarray,
        result: FilterResult | BatchResult,
        reached: np.ndarray,
        violations: float | np.ndarray,
    ) -> tuple[Any, dict[str, Any]]:
        """The penalty to subtract from the reward, and the shield's `info` entries, for one step."""
        squared_correction = np.square(self._correction(proposed, result.action))
        errors = reached - self.safety.plant.step(states, result.action)
        self._watchdog.watch(rows, states, result.status, errors, reached)
        if any_of(violations > 0):
            self._count_violations(rows, reached)
        intervention_totals = self._interventions[rows] = self._interventions[rows] + result.intervened
        return squared_correction.dot(self._penalty_weights), {
            "shield_action": self.actions.for_environment(result.action),
            "shield_intervened": result.intervened,
            "shield_correction": np.sqrt(squared_correction.dot(self._ones)),
            "shield_status": result.status,
            "shield_fallback": result.fallback,
            "pcbf_value": result.value,
            "model_error": np.maximum.reduce(np.abs(errors), -1),
            "episode_violations": self._violations[rows] + 0,  # a copy
            "episode_interventions": intervention_totals,
        }

    def _correction(self, proposed: np.ndarray, applied: np.ndarray) -> np.ndarray:
        correction = applied - proposed
        if length(correction) <= self._ordinary_correction:
            return correction
        # A NaN or infinite proposal is no distance from anything: count it as the whole action range.
        capped = np.minimum(np.abs(correction), _LARGEST_CORRECTION * self._half_width)
        return np.where(np.isfinite(correction), capped, 2 * self._half_width)

    def _count_violations(self, rows: Rows, reached: np.ndarray) -> None:
        """From the states themselves: what `info` reports may include the environment's own number."""
        violated = [true_violation(self.safety.plant, state) > 0 for state in np.atleast_2d(reached)]
        flags = np.reshape(violated, reached.shape[:-1])
        self._violations[rows] += flags
        self._watchdog.report_violations(rows, flags)


class HasBookkeeper:
    """The attributes that every form of the shield offers."""

    _books: Bookkeeper

    @property
    def safety(self) -> SafetyFilter:
        """The filter that checks each action."""
        return self._books.safety

    @property
    def correction_penalty(self) -> float:
        """The weight of the squared correction. Set it to follow a schedule."""
        return self._books.correction_penalty

    @correction_penalty.setter
    def correction_penalty(self, weight: float) -> None:
        self._books.set_correction_penalty(weight)
