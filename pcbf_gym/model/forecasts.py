"""Parameters over time: row `k` holds `k` steps from now, and the last row for ever."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, as_flat, as_numbers, frozen, require_finite

MOST_PARAMETERS = 1_000  # every stage of every plan carries them all
NO_PARAMETERS = "This plant has no parameters. Leave them out, or build it with parameters=[...]."


def typical_parameters(value: Any) -> Array:
    typical = as_flat(value, "parameters")
    if typical.ndim != 1 or not 1 <= len(typical) <= MOST_PARAMETERS:
        raise ValueError(
            f"parameters must be one flat vector of 1 to {MOST_PARAMETERS:,} typical values, not shape "
            f"{typical.shape}. Flatten a table with np.ravel. Forecasts go to the filter, not the plant."
        )
    require_finite(typical, "parameters")
    return frozen(typical)


def as_forecast(value: Any, size: int, name: str = "parameters") -> Array:
    """A fresh array of at least one row. A vector is one row."""
    given = as_numbers(value, name)
    forecast = given if given.ndim > 1 else given.reshape(1, -1)
    if forecast.ndim != 2 or forecast.shape[1] != size or not len(forecast):
        column = " Make a forecast of the one parameter a column: values[:, None]." * (size == 1)
        raise ValueError(
            f"{name} has shape {given.shape}, but the plant takes shape ({size},), or (steps, {size}) for a "
            f"forecast of at least one step.{column}"
        )
    if not math.isfinite(np.vdot(forecast, forecast)):
        require_finite(forecast, name)
    return forecast


def checked_forecast(value: Any, size: int) -> Array | None:
    """None for a plant with no parameters. Any other needs them: the typical ones could be far off."""
    if value is None:
        if size:
            raise ValueError(
                f"This plant has {size} parameter{'s' * (size > 1)}. Pass the present values, or a forecast, "
                "as parameters=...; plant.parameters has the typical ones."
            )
        return None
    if not size:
        raise ValueError(NO_PARAMETERS)
    return as_forecast(value, size)


def as_forecasts(value: Any, size: int, count: int) -> Sequence[Array | None]:
    """One for each of `count` states, from one shared vector or from a vector or forecast each."""
    is_listed = isinstance(value, Sequence) or np.ndim(value) > 0
    if not (size and is_listed) or (len(value) == size and np.ndim(value[0]) == 0):
        return [checked_forecast(value, size)] * count
    if len(value) != count:
        raise ValueError(
            f"parameters has {len(value)} entries for {count} states. Give one vector of shape ({size},) for "
            "all, or a vector or a forecast for each state."
        )
    return [as_forecast(each, size, f"parameters[{index}]") for index, each in enumerate(value)]


def without_repeats(forecast: Array) -> Array:
    """The same forecast, ending at the first row that holds for ever."""
    if len(forecast) == 1:
        return forecast
    changes = np.flatnonzero((forecast != forecast[-1]).any(axis=1))
    return forecast[: changes[-1] + 2 if len(changes) else 1]


def write_forecast(forecast: Array, stages: Array) -> None:
    """Fill the parameters of `stages`, which must be at least as many as the rows."""
    stages[: len(forecast)], stages[len(forecast) :] = forecast, forecast[-1]
