"""What every shield does around its filter. Arrays hold one environment's values, or a row for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.model.plant import unchecked_step
from pcbf_gym.safety import BatchResult, FilterResult, SafetyFilter
from pcbf_gym.safety.options import given_or_measured
from pcbf_gym.shield.actions import ActionFormat
from pcbf_gym.shield.filtering import AtStart, shield_filter
from pcbf_gym.shield.masks import Mask, per_entry
from pcbf_gym.shield.penalty import LARGEST_CORRECTION, checked_penalty
from pcbf_gym.shield.sensor import Sample
from pcbf_gym.shield.state_keys import Reached
from pcbf_gym.shield.turns import Turns
from pcbf_gym.shield.watchdog import Rows, Watchdog, any_of, length


class Decision(NamedTuple):
    """What the filter got and answered for the environments `rows`, and the actions that were `sent`.

    With parameters there is a forecast for each environment, and `parameters` are their first rows.
    """

    rows: Rows
    states: np.ndarray
    proposed: np.ndarray
    result: FilterResult | BatchResult
    sent: np.ndarray
    parameters: np.ndarray | None
    forecasts: Sequence[np.ndarray]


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
        """`env_count` is `None` for one environment, whose arrays have no axis of rows.

        `filter_options` may hold a `delay`.
        """
        self.actions = ActionFormat(action_space, plant, () if env_count is None else (env_count,))
        self._half_width = self.actions.half_width
        self.set_correction_penalty(correction_penalty)
        self.plant, self.action_space = plant, action_space
        self.delay, self.state_error = given_or_measured(
            plant, filter_options.get("delay"), filter_options.get("state_error")
        )
        self.safety = shield_filter(self.actions.plant, **filter_options)
        self._has_time_limit = filter_options.get("time_limit") is not None
        self.has_masks = isinstance(plant.input_set, FiniteSet)
        self._turns = Turns(self.safety.plant)
        self._first_pending = np.tile(self.actions.idle, self.delay)
        self._pending = np.tile(self._first_pending, (env_count or 1, 1))
        self.start_judge = AtStart(self.safety, self._first_pending, self.state_error)

        self._ones = np.ones(plant.input_dim)
        self._ordinary_correction = LARGEST_CORRECTION * float(self._half_width.min())
        self._violations = np.zeros(env_count or 1, dtype=int)
        self._interventions = np.zeros(env_count or 1, dtype=int)
        self._errors_beyond = np.zeros(env_count or 1, dtype=int)
        self._watchdog = Watchdog(self.safety, filter_options.get("margin", 0.0), env_count or 1)

    def set_correction_penalty(self, weight: float) -> None:
        self.correction_penalty = checked_penalty(weight)
        self._penalty_weights = self.correction_penalty / self._half_width**2

    def begin_episodes(self, rows: np.ndarray | None = None) -> None:
        """Forget the plans and totals of these environments, or of all."""
        self.safety.reset(rows)
        index = slice(None) if rows is None else rows
        self._violations[index] = self._interventions[index] = self._errors_beyond[index] = 0
        self._pending[index] = self._first_pending
        self._watchdog.begin_episodes(index)

    def with_pending(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        """The plant's own states as the filter takes them."""
        return np.concatenate([states, self._pending[rows]], axis=-1) if self.delay else states

    def require_masks(self, has_begun: bool) -> None:
        if not self.has_masks:
            raise ValueError(
                "action_masks() needs discrete actions, but this plant's inputs are continuous. Use an "
                "agent without masks, or give the plant input_set=FiniteSet(points)."
            )
        if not has_begun:
            raise gym.error.ResetNeeded("Call reset() on the shield before action_masks().")

    def mask(self, row: int, state: np.ndarray, forecast: np.ndarray | None, joint: bool) -> Mask:
        """Of one environment, from the state that its filter would get."""
        safe, numbering = self.safety.safe_actions(state, forecast, row), self.actions.numbering
        return safe if joint or numbering is None else per_entry(safe, numbering.sizes)

    def full_mask(self, joint: bool) -> Mask:
        """One that allows every action."""
        choices, numbering = self.plant.input_set, self.actions.numbering
        assert isinstance(choices, FiniteSet)
        return np.ones(len(choices) if joint or numbering is None else sum(numbering.sizes), dtype=bool)

    def account(
        self, decision: Decision, reached: Reached, sample: Sample | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """The penalty to subtract from the reward, and the shield's `info` entries, for one step.

        `sample` is what a noisy `state_fn` made of the state reached.
        """
        rows, states, result = decision.rows, decision.states, decision.result
        squared_correction = np.square(self._correction(decision.proposed, result.action))
        errors, beyond = self._follow(decision, reached.state if sample is None else sample.reading)
        if sample is not None:
            gaps = self._turns.removed(sample.reading - sample.state)
            beyond = beyond | self._watchdog.check_readings(sample.reading, gaps, self.state_error)
        if beyond is False:
            beyond = np.zeros(len(states), dtype=bool) if states.ndim > 1 else False
        else:
            self._errors_beyond[rows] += beyond
        if any_of(reached.violation > 0):
            self._count_violations(rows, reached, sample)
        intervention_totals = self._interventions[rows] = self._interventions[rows] + result.intervened
        penalty = squared_correction.dot(self._penalty_weights) if self.correction_penalty else 0.0
        entries: dict[str, Any] = {
            "shield_action": decision.sent,
            "shield_intervened": result.intervened,
            "shield_correction": np.sqrt(squared_correction.dot(self._ones)),
            "shield_status": result.status,
            "shield_fallback": result.fallback,
            "pcbf_value": result.value,
            "model_error": np.maximum.reduce(np.abs(errors), -1),
            "error_beyond_bound": beyond,
            "episode_errors_beyond_bound": self._errors_beyond[rows] + 0,  # a copy
            "episode_violations": self._violations[rows] + 0,  # a copy
            "episode_interventions": intervention_totals,
        }
        if self._has_time_limit:
            entries["shield_cut_short"] = result.cut_short
        return penalty, entries

    def model_errors(self, readings: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """An angle that wraps is not a whole turn off."""
        return self._turns.removed(readings - predicted)

    def _follow(self, decision: Decision, readings: np.ndarray) -> tuple[np.ndarray, Any]:
        """Move the pending actions on. Returns the model's errors, and which are beyond the bound."""
        rows, states, result = decision.rows, decision.states, decision.result
        predicted = unchecked_step(self.safety.plant, states, result.action, decision.parameters)
        if self.delay:
            self._pending[rows] = predicted[..., self.plant.state_dim :]
            readings = self.with_pending(rows, readings)
        errors = self.model_errors(readings, predicted)
        return errors, self._watchdog.watch(rows, states, result.status, decision.forecasts, errors, readings)

    def _correction(self, proposed: np.ndarray, applied: np.ndarray) -> np.ndarray:
        correction = applied - proposed
        if length(correction) <= self._ordinary_correction:
            return correction
        # A NaN or infinite proposal is no distance from anything: count it as the whole action range.
        capped = np.minimum(np.abs(correction), LARGEST_CORRECTION * self._half_width)
        return np.where(np.isfinite(correction), capped, 2 * self._half_width)

    def _count_violations(self, rows: Rows, reached: Reached, sample: Sample | None) -> None:
        """From the states themselves: what `info` reports may include the environment's own number."""
        if sample is None:
            violated = self.plant.violation(reached.state, reached.parameters) > 0
        else:
            violated = sample.violation(self.plant, reached.parameters) > 0
        self._violations[rows] += violated
        self._watchdog.report_violations(rows, violated, reached.parameters)


class HasBookkeeper:
    """The attributes that every form of the shield offers."""

    _books: Bookkeeper
    _twins: Any = None  # with a SimulatedPlant, what takes the place of the books

    @property
    def _keeper(self) -> Any:
        return self._books if self._twins is None else self._twins

    @property
    def _pcbf_units(self) -> tuple[gym.Space[Any], Plant]:
        """Of `info["shield_action"]` and `info["state"]`. Looked up through wrappers, hence the prefix."""
        return self._keeper.action_space, self._keeper.plant

    @property
    def safety(self) -> SafetyFilter:
        """The filter that checks each action. With a delay, its states end with the pending actions.

        That of a `SimulatedPlant` has `describe()`, `twin_steps` and `endings`, and takes no states.
        """
        return self._keeper.safety

    @property
    def start_judge(self) -> AtStart:
        """`is_safe` and `value` for the plant's own states, as starts of an episode."""
        return self._books.start_judge

    @property
    def correction_penalty(self) -> float:
        """The weight of the squared correction. Set it to follow a schedule."""
        return self._keeper.correction_penalty

    @correction_penalty.setter
    def correction_penalty(self, weight: float) -> None:
        self._keeper.set_correction_penalty(weight)
