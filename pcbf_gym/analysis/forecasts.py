"""The parameters that a tool works at: an environment's, given ones, or the plant's typical ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant
from pcbf_gym.model.forecasts import as_forecast
from pcbf_gym.shield.with_plant import parameter_fn_of, plant_if_any


def _has_parameters(plant: object) -> bool:
    return isinstance(plant, Plant) and plant.parameter_dim > 0


def forecast_of(env: gym.Env[Any, Any]) -> Array | None:
    """The forecast from now on, or `None` if the environment's plant has no parameters."""
    plant = plant_if_any(env)
    if not _has_parameters(plant):
        return None
    if (read := parameter_fn_of(env)) is None:
        raise ValueError(
            f"The plant has parameters, but {type(env.unwrapped).__name__} does not give them. "
            "Wrap it in WithPlant(env, plant, state_fn, parameter_fn)."
        )
    return as_forecast(read(env.unwrapped), plant.parameter_dim).copy()


def parameters_in(info: Mapping[str, Any], plant: Plant) -> Array | None:
    """Those that hold at `info["state"]`. If the plant has none, such a key is the environment's own."""
    return info["parameters"] if _has_parameters(plant) else None


def path_of(infos: Sequence[Mapping[str, Any]], plant: Plant) -> tuple[Array, Array | None]:
    """The states of these steps, and the parameters that held at each."""
    states = np.array([info["state"] for info in infos])
    return states, np.array([info["parameters"] for info in infos]) if _has_parameters(plant) else None


def given_or_typical(parameters: ArrayLike | None, plant: Plant) -> Array | None:
    """A checked forecast for a tool that takes `parameters`, or `None` for a plant that has none."""
    if not plant.parameter_dim:
        if parameters is not None:
            raise ValueError("This plant has no parameters: leave out the argument parameters.")
        return None
    return as_forecast(plant.parameters if parameters is None else parameters, plant.parameter_dim)


def row_at(forecast: Array | None, step: int = 0) -> Array | None:
    """The parameters that many steps from now. A forecast's last row holds for ever."""
    return None if forecast is None else forecast[min(step, len(forecast) - 1)]
