"""What a plant's parameters are in each episode, and as it goes on."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, frozen
from pcbf_gym.environments.portable import Portable
from pcbf_gym.model import Plant
from pcbf_gym.model.forecasts import as_forecast

ParameterChoice: TypeAlias = ArrayLike | Callable[[np.random.Generator], ArrayLike]


class Forecasts:
    """Gives each episode its forecast: the plant's typical parameters, fixed ones, or a function's draw."""

    def __init__(self, plant: Plant, choice: ParameterChoice | None) -> None:
        self._plant = plant
        self._function = Portable(choice, "parameters") if callable(choice) else None
        if choice is not None:
            require_parameters(plant)
        fixed = plant.parameters if choice is None or callable(choice) else choice
        self.fixed = None if fixed is None else checked_forecast(fixed, plant)

    def draw(self, rng: np.random.Generator) -> Array | None:
        if self._function is None:
            return self.fixed
        return checked_forecast(self._function(rng), self._plant, "What parameters(rng) returned")


def require_parameters(plant: Plant) -> None:
    if not plant.parameter_dim:
        raise ValueError(
            f"The plant {plant.name!r} has no parameters. Leave them out, or build it with parameters=..."
        )


def checked_forecast(value: ArrayLike, plant: Plant, name: str = "parameters") -> Array:
    """A read-only copy, which episodes and shields can share."""
    require_parameters(plant)
    return frozen(np.array(as_forecast(value, plant.parameter_dim, name)))


def current(forecast: Array | None) -> Array | None:
    """The vector that holds now."""
    return None if forecast is None else forecast[0]


def a_step_later(forecast: Array | None) -> Array | None:
    """The last row holds for ever."""
    return forecast if forecast is None or len(forecast) == 1 else forecast[1:]
