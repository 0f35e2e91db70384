"""Tying a plant to an environment that knows nothing of it."""

from collections.abc import Callable, Iterator
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.plant_env import Progress
from pcbf_gym.environments.portable import Portable
from pcbf_gym.model import Plant
from pcbf_gym.shield.state_keys import true_violation, with_state_keys

StateFn = Callable[[Any], ArrayLike]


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
    """A wrapper that knows an environment's plant and reads its true state."""

    def __init__(self, env: gym.Env[Any, Any], plant: Plant | None, state_fn: StateFn | None) -> None:
        super().__init__(env)
        self.plant = _own_plant(env) if plant is None else plant
        if not isinstance(self.plant, Plant):
            raise TypeError(f"plant must be a Plant, such as Plant.linear(...), got {self.plant!r}.")
        self.state_fn = _own_state_fn(env) if state_fn is None else Portable(state_fn, "state_fn")
        self._base = env.unwrapped

    def true_state(self) -> np.ndarray:
        """A flat float64 copy of the environment's state, its entries in NumPy's order."""
        state = np.array(self.state_fn(self._base), dtype=float)
        if state.size != self.plant.state_dim:
            raise ValueError(
                f"The environment's state has shape {state.shape}, but the plant has "
                f"{self.plant.state_dim} states. Pass a state_fn that returns the plant's state."
            )
        return state if state.ndim == 1 else state.ravel()

    def _describe(self, state: np.ndarray, info: dict[str, Any]) -> dict[str, Any]:
        return with_state_keys(info, state, true_violation(self.plant, state))


class WithPlant(PlantWrapper, gym.utils.RecordConstructorArgs):
    """Adds `state`, `violation` and `cost` to an environment's `info`, and changes nothing else.

    The shields take their `plant` and `state_fn` from this wrapper, so an id that is registered with
    it can be run with and without a shield.

    Args:
        env: Any Gymnasium environment.
        plant: Its model and constraints.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
    """

    def __init__(self, env: gym.Env[Any, Any], plant: Plant, state_fn: StateFn | None = None) -> None:
        PlantWrapper.__init__(self, env, plant, state_fn)
        gym.utils.RecordConstructorArgs.__init__(self, plant=plant, state_fn=state_fn and self.state_fn)
        self._episodes = 0
        self._reached = self._final_state = np.zeros(self.plant.state_dim)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._episodes, self._final_state = self._episodes + 1, self._reached
        return observation, self._describe(self.true_state(), info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._reached = self.true_state()
        return observation, reward, terminated, truncated, self._describe(self._reached, info)

    def _pcbf_progress(self) -> Progress:
        return Progress(self._episodes, self.true_state(), self._final_state)


def plant_and_state_fn(env: gym.Env[Any, Any]) -> tuple[Plant, StateFn]:
    """An environment's plant, and the function from its unwrapped form to its true state.

    They come from the outermost `PCBFShield` or `WithPlant`, or else from the attributes `plant` and
    `state` of the unwrapped environment.
    """
    return _own_plant(env), _own_state_fn(env)


def wrappers_of(env: gym.Env[Any, Any]) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    """The wrappers around an environment, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _outermost_plant_wrapper(env: gym.Env[Any, Any]) -> PlantWrapper | None:
    return next((layer for layer in wrappers_of(env) if isinstance(layer, PlantWrapper)), None)


def _own_plant(env: gym.Env[Any, Any]) -> Plant:
    plant = getattr(_outermost_plant_wrapper(env) or env.unwrapped, "plant", None)
    if not isinstance(plant, Plant):
        raise ValueError(
            f"{type(env.unwrapped).__name__} has no plant. Pass plant=... to the shield, "
            "or wrap the environment in pcbf_gym.WithPlant(env, plant, state_fn)."
        )
    return plant


def _own_state_fn(env: gym.Env[Any, Any]) -> StateFn:
    wrapper = _outermost_plant_wrapper(env)
    return state_attribute if wrapper is None else wrapper.state_fn
