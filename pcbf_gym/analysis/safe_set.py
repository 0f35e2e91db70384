"""The size and shape of a filter's safe set and recoverable region."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.analysis.arguments import require_type, whole_number
from pcbf_gym.analysis.forecasts import given_or_typical, row_at
from pcbf_gym.analysis.outlines import Outline, trace
from pcbf_gym.arrays import Array, as_numbers, as_vector, require_finite
from pcbf_gym.environments.window import Window, state_window
from pcbf_gym.model import Plant
from pcbf_gym.safety import SafetyFilter

_WINDOW_WIDTH = {"safe": 1.0, "recoverable": 2.0}  # in widths of the state set
_TOLERANCE = 2e-4
_MAX_GRID_WORK = 1_000_000  # grid points times the variables of a plan
_MAX_SAMPLES = 1_000_000
_DRAWS_PER_SAMPLE = 1000


@dataclass(frozen=True)
class Plane:
    """A window on two of the states, with the others held at `at`, under the forecast `parameters`."""

    states: list[int]
    at: Array
    low: Array
    high: Array
    parameters: Array | None = None

    @classmethod
    def of(
        cls,
        plant: Plant,
        states: Sequence[int],
        at: ArrayLike | None,
        window: ArrayLike | None,
        width: float,
        parameters: ArrayLike | None = None,
    ) -> Plane:
        n, pair = plant.state_dim, np.ravel(states)
        if pair.shape != (2,) or pair.dtype.kind not in "iu" or pair[0] == pair[1] or set(pair) - {*range(n)}:
            raise ValueError(f"states must be two different indices below the plant's {n}, not {states!r}.")
        forecast = given_or_typical(parameters, plant)
        through = Window.of(plant).center if at is None else as_vector(at, n, "at")
        require_finite(through, "at")
        if window is None:
            low, high = (bound[pair] for bound in state_window(plant))
            extra = (width - 1) / 2 * (high - low)
            return cls(pair.tolist(), through, low - extra, high + extra, forecast)
        limits = as_numbers(window, "window")
        if limits.shape != (2, 2) or not np.isfinite(limits).all() or (limits[:, 0] >= limits[:, 1]).any():
            raise ValueError(f"window must be ((left, right), (bottom, top)), not {window!r}.")
        return cls(pair.tolist(), through, limits[:, 0], limits[:, 1], forecast)

    def state(self, point: Array) -> Array:
        state = self.at.copy()
        state[self.states] = point
        return state

    def trace(self, is_inside: Callable[[Array], Any], points: int, tolerance: float = _TOLERANCE) -> Outline:
        return trace(lambda point: is_inside(self.state(point)), self.low, self.high, points, tolerance)

    def region(self, safety: SafetyFilter, name: str, points: int, tolerance: float = _TOLERANCE) -> Outline:
        """The "safe" set or the "recoverable" region."""
        if name == "safe":
            return self.trace(lambda x: safety.is_safe(x, self.parameters), points, tolerance)
        return self.trace(lambda x: safety.value(x, self.parameters) < np.inf, points, tolerance)


def outline(
    safety: SafetyFilter,
    region: str = "safe",
    *,
    states: Sequence[int] = (0, 1),
    at: ArrayLike | None = None,
    window: ArrayLike | None = None,
    points: int = 21,
    parameters: ArrayLike | None = None,
) -> Outline:
    """The boundary and area of the "safe" set or the "recoverable" region, in the plane of two states.

    >>> from pcbf_gym import SafetyFilter, plants
    >>> round(outline(SafetyFilter(plants.linear())).area, 2)
    3.62

    Args:
        states: the two states that vary.
        at: a state that gives the others their values; by default the plant's equilibrium, if it has one.
        window: `((left, right), (bottom, top))`, at which the outline is cut off. By default the state set,
            or twice its width for the recoverable region.
        points: the side of the grid that finds the region's pieces, before bisection finds their edges.
        parameters: a vector or a forecast; by default the plant's typical ones.
    """
    check_grid(safety, points)
    if region not in _WINDOW_WIDTH:
        raise ValueError(f"Unknown region {region!r}: use 'safe' or 'recoverable'.")
    plane = Plane.of(safety.plant, states, at, window, _WINDOW_WIDTH[region], parameters)
    return plane.region(safety, region, points)


def safe_share(
    safety: SafetyFilter, samples: int = 1000, seed: int = 0, *, parameters: ArrayLike | None = None
) -> float:
    """The share of uniform draws from the allowed states that are safe. One seed gives the same draws.

    Those are the state set less what the constraints forbid, at `parameters` or else at the typical ones.
    An open or very far side of the state set is closed at `plant.state_scale` from the equilibrium.
    """
    require_type(safety, SafetyFilter, "safety")
    forecast = given_or_typical(parameters, safety.plant)
    return float(safety.is_safe(draw_states(safety.plant, samples, seed, forecast), forecast).mean())


def draw_states(plant: Plant, samples: int, seed: int, forecast: Array | None = None) -> Array:
    if whole_number(samples, "samples", 1) > _MAX_SAMPLES:
        raise ValueError(f"samples is past the limit of {_MAX_SAMPLES:,}, which is good to 0.1% already.")
    rng = np.random.default_rng(seed)
    states = np.empty((0, plant.state_dim))
    for _ in range(_DRAWS_PER_SAMPLE):
        draws = rng.uniform(*state_window(plant), (samples, plant.state_dim))
        states = np.vstack([states, draws[plant.violation(draws, row_at(forecast)) == 0]])
        if len(states) >= samples:
            return states[:samples]
    raise ValueError(
        "What is allowed fills too little of its bounding box to be sampled. Use outline instead."
    )


def check_grid(safety: SafetyFilter, points: int) -> None:
    require_type(safety, SafetyFilter, "safety")
    plan_size = safety.horizon * (safety.plant.state_dim + safety.plant.input_dim)
    most = int((_MAX_GRID_WORK / plan_size) ** 0.5)
    if whole_number(points, "points", 3) > most:
        raise ValueError(
            f"{points:,} points a side is past the limit of {most} for this plant and horizon, since each "
            "point is an optimisation. Lower points or the horizon."
        )
