"""Reading a plant's parameters from its environment."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.environments.portable import Portable
from pcbf_gym.model import Plant
from pcbf_gym.model.forecasts import as_forecast

ParameterFn = Callable[[Any], ArrayLike]


def parameters_attribute(env: Any) -> ArrayLike:
    """The default `parameter_fn`."""
    parameters = getattr(env, "parameters", None)
    if parameters is None:
        raise _none_found(env)
    return parameters


def chosen_parameter_fn(
    base: Any, plant: Plant, given: ParameterFn | None, inherited: ParameterFn | None
) -> ParameterFn | None:
    """The one that was `given`, else the unwrapped environment's own. `None` if the plant needs none."""
    if given is not None:
        check_takes_parameters(plant)
        return Portable(given, "parameter_fn")
    if plant.parameter_dim and inherited is None:
        raise _none_found(base)
    return inherited if plant.parameter_dim else None


def check_takes_parameters(plant: Plant) -> None:
    if not plant.parameter_dim:
        raise ValueError(
            "parameter_fn was given, but the plant has no parameters. Build the plant with "
            "parameters=[typical values] and functions that take p, or leave parameter_fn out."
        )


def read_forecast(parameter_fn: ParameterFn, base: Any, size: int) -> Array:
    """A checked copy, with a row for each step."""
    is_default = parameter_fn is parameters_attribute
    name = "env.parameters, the default parameter_fn," if is_default else "The result of parameter_fn"
    return as_forecast(parameter_fn(base), size, name)


def _none_found(base: Any) -> ValueError:
    return ValueError(
        f"The plant has parameters, but {type(base).__name__} has no `parameters`. Pass parameter_fn, a "
        "function from the unwrapped environment to their values now, or to a forecast with a row a step."
    )
