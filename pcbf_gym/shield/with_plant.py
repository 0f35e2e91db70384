"""Tying a plant to an environment that knows nothing of it."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments import dialects
from pcbf_gym.environments.episode.safe_states import SafeStates
from pcbf_gym.environments.plant_env import PlantEnv, Progress
from pcbf_gym.environments.portable import Portable
from pcbf_gym.model import Plant
from pcbf_gym.shield.parameters import ParameterFn, chosen_parameter_fn, parameters_attribute, read_forecast
from pcbf_gym.shield.sensor import Sample, Sensor, StateFn, flat_state
from pcbf_gym.shield.simulated import refuse_options_for_equations, values_after_step, violation_at
from pcbf_gym.shield.state_keys import Reached, with_state_keys, with_violation
from pcbf_gym.simulated.plant import SimulatedPlant


def state_attribute(env: Any) -> ArrayLike:
    """The default `state_fn`."""
    state = getattr(env, "state", None)
    if state is None:
        raise ValueError(
            f"{type(env).__name__} has no `state`. Pass state_fn, a function from the unwrapped "
            "environment to the plant's state, and call reset() before step()."
        )
    return state


class PlantWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """A wrapper that knows an environment's plant and reads its true state and its parameters."""

    # Only for a noisy `state_fn`. Wrappers with the same one share a sensor, which the innermost updates.
    _sensor: Sensor | None = None
    _updates_sensor = False
    _pcbf_simulated = False  # whether the plant is a SimulatedPlant. Looked up through wrappers

    def __init__(
        self,
        env: gym.Env[Any, Any],
        plant: Plant | SimulatedPlant | None,
        state_fn: StateFn | None,
        parameter_fn: ParameterFn | None,
    ) -> None:
        super().__init__(env)
        self.plant: Any = _own_plant(env) if plant is None else plant
        if not isinstance(self.plant, Plant | SimulatedPlant):
            raise TypeError(
                f"plant must be a Plant, such as Plant.linear(...), or a SimulatedPlant, got {self.plant!r}."
            )
        self.state_fn = _own_state_fn(env) if state_fn is None else Portable(state_fn, "state_fn")
        self._base = env.unwrapped
        self.parameter_fn: ParameterFn | None = None
        if isinstance(self.plant, SimulatedPlant):
            refuse_options_for_equations(state_fn=state_fn, parameter_fn=parameter_fn)
            self._pcbf_simulated = True
            return
        self.parameter_fn = chosen_parameter_fn(self._base, self.plant, parameter_fn, _own_parameter_fn(env))

    def true_state(self) -> np.ndarray:
        """A flat float64 copy of the environment's state, its entries in NumPy's order."""
        if self._sensor is not None:
            return self._sensor.current().state.copy()
        return flat_state(self.state_fn(self._base), self.plant.state_dim)

    def _forecast(self) -> np.ndarray | None:
        """The parameters from now on, a row a step, or `None` if the plant has none."""
        if self.parameter_fn is None:
            return None
        return read_forecast(self.parameter_fn, self._base, self.plant.parameter_dim)

    def _pcbf_expect_noise(self, bound: np.ndarray, judge: SafeStates | None = None) -> None:
        """From now on, take `state_fn` to be only within `bound` of the true state.

        Found by name through any wrappers, hence the prefix. `judge` is for the starts of a `PlantEnv`.
        """
        inner = _outermost_plant_wrapper(self.env)
        if inner is not None and _function(inner.state_fn) == _function(self.state_fn):
            inner._pcbf_expect_noise(bound, judge)
            self._sensor = inner._sensor
            return
        truth = None if inner is None or inner.state_fn is state_attribute else inner.state_fn
        self._sensor, self._updates_sensor = Sensor(self._base, self.state_fn, truth, bound), True
        if judge is not None and truth is None:
            self._judge_starts_by(judge)

    def _recorded(self, state_fn: StateFn | None, parameter_fn: ParameterFn | None) -> dict[str, Any]:
        """The functions that were given, in a form that pickles. Older specs have no `parameter_fn`."""
        optional = {} if parameter_fn is None else {"parameter_fn": self.parameter_fn}
        return {"state_fn": state_fn and self.state_fn, **optional}

    def _judge_starts_by(self, judge: SafeStates) -> None:
        if isinstance(self._base, PlantEnv) and have_same_sizes(self.plant, self._base.plant):
            self._base.judge_starts_by(judge)

    def _state_after_reset(self, info: dict[str, Any]) -> np.ndarray:
        if self._sensor is not None and self._updates_sensor:
            self._sensor.update(info)
        return self.true_state()

    def _state_after_step(self, info: dict[str, Any]) -> np.ndarray:
        if self._sensor is not None and self._updates_sensor:
            self._sensor.update_after_step(info)
        return self.true_state()

    def _judged(self, state: np.ndarray) -> Reached:
        """The environment's present state, under the parameters that hold now."""
        forecast = self._forecast()
        holding = None if forecast is None else forecast[0]
        if self._sensor is not None:
            return Reached(state, self._sensor.current().violation(self.plant, holding), holding)
        return Reached(state, self.plant.violation(state, holding), holding)


class WithPlant(PlantWrapper, gym.utils.RecordConstructorArgs):
    """Adds `state`, `violation` and `cost` to an environment's `info`, and changes nothing else.

    The shields take their `plant`, `state_fn` and `parameter_fn` from this wrapper, so an id that is
    registered with it can be run with and without a shield.

    Args:
        env: Any Gymnasium environment.
        plant: Its model and constraints. A `SimulatedPlant` adds no `state`.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
        parameter_fn: The same for the plant's parameters, as a vector or a forecast. By default, its
            `parameters`. Those that hold at each state are added to `info` too.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        plant: Plant | SimulatedPlant,
        state_fn: StateFn | None = None,
        parameter_fn: ParameterFn | None = None,
    ) -> None:
        PlantWrapper.__init__(self, env, plant, state_fn, parameter_fn)
        gym.utils.RecordConstructorArgs.__init__(self, plant=plant, **self._recorded(state_fn, parameter_fn))
        self._episodes = 0
        if not self._pcbf_simulated:
            self._latest = self._final = Reached(np.zeros(self.plant.state_dim), 0.0, self.plant.parameters)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = dialects.reset(self.env, seed, options)
        if self._pcbf_simulated:
            return observation, with_violation(info, violation_at(self.plant, self.env, info))
        self._episodes, self._final = self._episodes + 1, self._latest
        self._latest = self._judged(self._state_after_reset(info))
        return observation, with_state_keys(info, self._latest)

    def step(self, action: Any) -> tuple[Any, ...]:
        outcome = self.env.step(action)
        _, reward, _, _, info = dialects.as_five_values(outcome)
        if self._pcbf_simulated:
            _, violation = values_after_step(self.plant, self.env, info)
            return dialects.in_form_of(outcome, reward, with_violation(info, violation))
        self._latest = self._judged(self._state_after_step(info))
        return dialects.in_form_of(outcome, reward, with_state_keys(info, self._latest))

    def _pcbf_progress(self) -> Progress:
        return Progress(self._episodes, self.true_state(), self._final.state)

    def _pcbf_parameters(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Those that held after the latest step or reset, and as the previous episode ended."""
        return self._latest.parameters, self._final.parameters

    def _pcbf_situation(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The state and the forecast, which a vector shield gets in one exchange with a worker."""
        return self.true_state(), self._forecast()

    def _pcbf_samples(self) -> tuple[Sample, Sample]:
        """Of a noisy `state_fn`: the current one, and the one that the last step led to."""
        assert self._sensor is not None
        return self._sensor.current(), self._sensor.stepped()


def plant_and_state_fn(env: gym.Env[Any, Any]) -> tuple[Plant, StateFn]:
    """An environment's plant, and the function from its unwrapped form to its true state.

    They come from the outermost `PCBFShield` or `WithPlant`, or else from the attributes `plant` and
    `state` of the unwrapped environment.
    """
    return _own_plant(env), _own_state_fn(env)


def parameter_fn_of(env: gym.Env[Any, Any]) -> ParameterFn | None:
    """Likewise the function to its parameters, or `None` if it, or its plant, has none."""
    wrapper = _outermost_plant_wrapper(env)
    return _own_parameter_fn(env) if wrapper is None else wrapper.parameter_fn


def have_same_sizes(plant: Plant, other: Plant) -> bool:
    """Whether a filter for one can be asked about the states and parameters of the other."""
    return (plant.state_dim, plant.parameter_dim) == (other.state_dim, other.parameter_dim)


def wrappers_of(env: gym.Env[Any, Any]) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    """The wrappers around an environment, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _outermost_plant_wrapper(env: gym.Env[Any, Any]) -> PlantWrapper | None:
    return next((layer for layer in wrappers_of(env) if isinstance(layer, PlantWrapper)), None)


def _function(state_fn: StateFn) -> StateFn:
    return state_fn.function if isinstance(state_fn, Portable) else state_fn


def plant_if_any(env: gym.Env[Any, Any]) -> Any:
    """A `Plant`, a `SimulatedPlant` or `None`."""
    plant = getattr(_outermost_plant_wrapper(env) or env.unwrapped, "plant", None)
    return plant if isinstance(plant, Plant | SimulatedPlant) else None


def _own_plant(env: gym.Env[Any, Any]) -> Any:
    if (plant := plant_if_any(env)) is None:
        raise ValueError(
            f"{type(env.unwrapped).__name__} has no plant. Pass plant=... to the shield, "
            "or wrap the environment in pcbf_gym.WithPlant(env, plant, state_fn)."
        )
    return plant


def _own_parameter_fn(env: gym.Env[Any, Any]) -> ParameterFn | None:
    for layer in wrappers_of(env):
        if isinstance(layer, PlantWrapper) and layer.parameter_fn is not None:
            return layer.parameter_fn
    base = env.unwrapped
    if isinstance(base, PlantEnv):
        return parameters_attribute if base.plant.parameter_dim else None
    # Not evaluated: a property may work only after a reset.
    return parameters_attribute if "parameters" in dir(base) else None


def _own_state_fn(env: gym.Env[Any, Any]) -> StateFn:
    wrapper = _outermost_plant_wrapper(env)
    return state_attribute if wrapper is None else wrapper.state_fn
