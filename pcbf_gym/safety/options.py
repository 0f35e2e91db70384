"""The filter's options, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, as_numbers, as_vector
from pcbf_gym.model import Plant
from pcbf_gym.model.delay import checked_delay
from pcbf_gym.model.description import Model
from pcbf_gym.model.plant import model_of
from pcbf_gym.sets.convex import positive_definite

MAX_HORIZON = 10_000
MAX_PLAN_SIZE = 50_000_000  # horizon times (states + inputs) squared


@dataclass(frozen=True)
class Options:
    """All but the horizon and the terminal set, in the form that the solvers use."""

    backend: str
    tightening: float
    margin: Array
    state_error: Array
    slack_norm: float
    hard_rows: tuple[int, ...]
    terminal_weight: float | None
    lyapunov: Array | None
    lyapunov_rate: float
    on_unrecoverable: str
    time_limit: float | None = None
    may_lengthen: bool = False  # whether the horizon was chosen for the typical parameters

    @classmethod
    def checked(cls, plant: Plant, **given: Any) -> Options:
        weight, norm, seconds = given["terminal_weight"], given["slack_norm"], given["time_limit"]
        return cls(
            backend=_one_of(given["backend"], "backend", ("fast", "reference")),
            tightening=_number(given["tightening"], "tightening", 0.0),
            margin=for_each_state(given["margin"], "margin", plant),
            state_error=for_each_state(given["state_error"], "state_error", plant),
            slack_norm=float(_one_of("inf" if norm == math.inf else norm, "slack_norm", ("inf", 1, 2))),
            hard_rows=_hard_rows(given["hard_rows"], plant),
            terminal_weight=None if weight is None else _number(weight, "terminal_weight", 1e-6),
            lyapunov=_lyapunov(given["lyapunov"], plant),
            lyapunov_rate=_number(given["lyapunov_rate"], "lyapunov_rate", 0.0, 1.0),
            on_unrecoverable=_one_of(given["on_unrecoverable"], "on_unrecoverable", ("best_effort", "raise")),
            time_limit=None if seconds is None else _number(seconds, "time_limit, in seconds,", 0.0),
        )


def given_or_measured(plant: Plant, delay: int | None, state_error: ArrayLike | None) -> tuple[int, Array]:
    """`delay` and `state_error`, checked. None stands for what the plant was measured with."""
    measured, n = plant.calibration, plant.state_dim
    noise = np.array(measured.state_error if measured else ())
    if delay is None:
        # A plant with more states than were measured has the pending actions among them already.
        delay = measured.delay if measured and len(noise) in (0, n) else 0
    if state_error is None:
        state_error = np.pad(noise, (0, max(n - len(noise), 0)))
    return checked_delay(delay, plant), for_each_state(state_error, "state_error", plant)


def check_horizon(horizon: Any, plant: Plant | Model) -> int:
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 1:
        raise ValueError(f"horizon must be a whole number of steps, at least 1, or None; not {horizon!r}.")
    limit = horizon_limit(plant)
    if int(horizon) > limit:
        raise ValueError(
            f"horizon {int(horizon):,} is past the limit of {limit:,} for this plant. Most plants need 10 to "
            "60 steps; a longer time step shortens the horizon."
        )
    return int(horizon)


def horizon_limit(plant: Plant | Model) -> int:
    return min(MAX_HORIZON, MAX_PLAN_SIZE // (plant.state_dim + plant.input_dim) ** 2)


def _one_of(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | Real) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: use one of {', '.join(map(repr, choices))}.")
    return value


def _number(value: Any, name: str, low: float, high: float = math.inf) -> float:
    if not isinstance(value, Real) or not (math.isfinite(value) and low <= float(value) <= high):
        bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def for_each_state(value: Any, name: str, plant: Plant) -> Array:
    sizes = as_numbers(value, name)
    sizes = as_vector(sizes, plant.state_dim, name) if sizes.ndim else np.full(plant.state_dim, sizes)
    if not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
    return sizes


def _hard_rows(value: Any, plant: Plant) -> tuple[int, ...]:
    count = model_of(plant).soft_count
    rows = np.atleast_1d(value)
    if rows.size and (rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count):
        raise ValueError(
            f"hard_rows must list rows of state_set.H, then of the constraints, from 0 to {count - 1}; "
            f"not {value!r}."
        )
    return tuple(sorted(set(rows.tolist())))


def _lyapunov(value: Any, plant: Plant) -> Array | None:
    if value is None:
        return None
    matrix = positive_definite(value, "lyapunov")
    if len(matrix) != plant.state_dim:
        raise ValueError(f"lyapunov has shape {matrix.shape}, but the plant has {plant.state_dim} states.")
    return matrix
