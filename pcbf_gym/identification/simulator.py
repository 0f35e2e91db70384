"""An environment as identification uses it: flat states and inputs, and a count of what was spent."""

from __future__ import annotations

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from pcbf_gym.arrays import Array
from pcbf_gym.environments import dialects
from pcbf_gym.model import Plant
from pcbf_gym.model.delay import checked_delay
from pcbf_gym.model.forecasts import without_repeats
from pcbf_gym.model.plant import rules_of
from pcbf_gym.safety.options import for_each_state
from pcbf_gym.shield.actions import ActionFormat, as_inputs
from pcbf_gym.shield.parameters import ParameterFn, chosen_parameter_fn, read_forecast
from pcbf_gym.shield.sensor import Sample, Sensor, StateFn, flat_state
from pcbf_gym.shield.single import check_local_wrappers
from pcbf_gym.shield.with_plant import parameter_fn_of, state_attribute


class Outcome(NamedTuple):
    """Of one step. `acted` is the action that took effect, which with a delay is an earlier one.

    `surprised` says that the parameters are now other than they were forecast.
    """

    acted: Array
    violated: bool
    ended: bool
    surprised: bool


class Simulator:
    """`state` is the latest reading, and `pending` holds the actions that are yet to act, oldest first.

    `forecast` has the parameters from now on, in no columns if the plant has none.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        plant: Plant,
        state_fn: StateFn | None,
        parameter_fn: ParameterFn | None,
        delay: int,
        state_error: ArrayLike,
        rng: np.random.Generator,
        most_steps: int,
        progress: bool | None,
    ) -> None:
        self.delay, self.rng = checked_delay(delay, plant), rng
        self.state_error = for_each_state(state_error, "state_error", plant)
        check_local_wrappers([env], self.delay)
        self._env = env
        self.use(plant)
        self._parameter_fn = chosen_parameter_fn(env.unwrapped, plant, parameter_fn, parameter_fn_of(env))
        self.forecast = np.zeros((1, plant.parameter_dim))
        own = env.get_wrapper_attr("state_fn") if env.has_wrapper_attr("state_fn") else state_attribute
        self._state_fn = state_fn or own
        self._sensor = Sensor(env.unwrapped, self._state_fn, None, self.state_error)
        self.state, self.pending = np.zeros(plant.state_dim), np.zeros(0)
        self.steps = self.violations = 0
        self._bar = tqdm(
            total=most_steps, unit="step", leave=False, disable=progress if progress is None else not progress
        )

    def __enter__(self) -> Simulator:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    def use(self, plant: Plant) -> None:
        """Take inputs as this plant has them, from the next reset on."""
        self._actions = ActionFormat(self._env.action_space, plant)
        self.plant = self._actions.plant

    def announce(self, activity: str) -> None:
        self._bar.set_description(activity)

    @property
    def with_pending(self) -> Array:
        """The state as the filter takes it."""
        return np.append(self.state, self.pending)

    @property
    def parameters(self) -> Array | None:
        """The forecast as the filter takes it."""
        return self.forecast if self.forecast.size else None

    @property
    def is_inside(self) -> bool:
        return bool(rules_of(self.plant).violation(self.state, self.forecast[0]) == 0)

    def reset(self) -> None:
        _, info = dialects.reset(self._env, int(self.rng.integers(2**31)))
        self.state = self._sample(info).reading
        self._read_forecast()
        self.pending = np.tile(self._actions.idle, self.delay)
        if not np.isfinite(self.state).all():
            raise ValueError(f"The state after reset() is {self.state}. Make state_fn return finite numbers.")

    def step(self, inputs: Array) -> Outcome:
        action = self._actions.for_environment(inputs)
        delivered = as_inputs(action, self._env.action_space, self.plant)
        acted, self.pending = np.split(np.append(self.pending, delivered), [len(inputs)])
        before, was_inside, expected = (
            self.state,
            self.is_inside,
            self.forecast[min(len(self.forecast) - 1, 1) :],
        )
        _, _, terminated, truncated, info = dialects.as_five_values(self._env.step(action))
        sample = self._sample(info)
        self._read_forecast()
        holding = None if self.parameters is None else self.forecast[0]
        self.state, violated = sample.reading, bool(sample.violation(self.plant, holding) > 0)
        self.steps, self.violations = self.steps + 1, self.violations + violated
        self._bar.update()
        is_lost = not np.isfinite(self.state).all()
        if is_lost and was_inside:
            raise ValueError(
                f"The state became {self.state} in one step from {before}, which is within the bounds, under "
                f"the action {acted}. Check state_fn and the simulator there, or narrow the bounds."
            )
        surprised = not np.array_equal(without_repeats(expected), without_repeats(self.forecast))
        return Outcome(acted, violated, bool(terminated or truncated or is_lost), surprised)

    def _read_forecast(self) -> None:
        if self._parameter_fn is not None:
            self.forecast = read_forecast(self._parameter_fn, self._env.unwrapped, self.plant.parameter_dim)

    def _sample(self, info: dict[str, Any]) -> Sample:
        if self.state_error.any():
            return self._sensor.update(info)
        state = flat_state(self._state_fn(self._env.unwrapped), self.plant.state_dim)
        return Sample(state, state, self.state_error)
