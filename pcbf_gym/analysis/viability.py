"""The viability kernel of a small plant, on a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid
from scipy.interpolate import interpn
from scipy.ndimage import map_coordinates

from pcbf_gym.analysis.arguments import require_type, whole_number
from pcbf_gym.analysis.forecasts import given_or_typical, row_at
from pcbf_gym.arrays import Array
from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.model.plant import rules_of

_DEFAULT_POINTS = {1: 2001, 2: 201, 3: 41}
_DEFAULT_INPUTS = {1: 21, 2: 5, 3: 3}
_MAX_PAIRS = 10_000_000  # of a grid state and an input
_MAX_WORK = 3_000_000_000  # grid values read
_QUIET_SWEEPS = 20
_HALVINGS = 6
_BLOCK = 4096
_GRADIENTS_SAMPLED = 64  # a curved row's unit is its median slope at this many grid states
_ROUNDING = 1e-12  # a grid input on the edge of the inputs counts as inside
_CAP = 0.1  # the same on both sides, or interpolation across the kernel's edge would favour one


@dataclass(frozen=True)
class ViabilityKernel:
    """`excess[i, j, …]` belongs to the state `(axes[0][i], axes[1][j], …)`; the kernel is `excess <= 0`.

    The excess is the furthest that the best inputs let the state go past a constraint, in half-widths of the
    state set, kept within ±0.1.
    """

    axes: tuple[Array, ...]
    excess: Array

    def contains(self, z: ArrayLike) -> Any:
        """By interpolation: a bool, or an array for rows of points."""
        points = np.array(z, dtype=float, ndmin=1)
        if points.shape[-1] != len(self.axes):
            raise ValueError(
                f"The set has {len(self.axes)} dimensions, but the point has shape {points.shape}."
            )
        inside = interpn(self.axes, self.excess, points, bounds_error=False, fill_value=_CAP) <= 0
        return inside if points.ndim > 1 else bool(inside[0])

    def volume(self) -> float:
        volume: Any = (self.excess <= 0).astype(float)
        for axis in self.axes:
            volume = trapezoid(volume, axis, axis=0)
        return float(volume)


def viability_kernel(
    plant: Plant, points: int | None = None, inputs: int | None = None, *, parameters: ArrayLike | None = None
) -> ViabilityKernel:
    """Approximately, the states from which some inputs keep the plant within its constraints for ever.

    This stands in for the paper's piecewise-affine approximation. It is value iteration on a grid of `points`
    values a state, interpolating in between, with a search for the best input that starts from `inputs`
    values an input. The result is an estimate, neither inner nor outer: check it by doubling both.
    Discrete actions are all tried. `parameters` hold for ever, and are the typical ones by default.

    Raises:
        ValueError: for more than 3 states or 3 inputs, or ten million pairs of a grid state and an input.
    """
    require_type(plant, Plant, "plant")
    n, m = plant.state_dim, plant.input_dim
    low, high = plant.state_set.bounding_box
    if n not in _DEFAULT_POINTS or m not in _DEFAULT_INPUTS:
        raise ValueError(
            f"viability_kernel grids up to {max(_DEFAULT_POINTS)} states and {max(_DEFAULT_INPUTS)} inputs, "
            f"not {n} and {m}. Use safe_share or plot_value, which work at any size."
        )
    if not np.isfinite(high - low).all():
        raise ValueError("viability_kernel needs a bounded state set. Bound every state with plant.replace.")
    if plant.disturbance_set is not None:
        raise ValueError("viability_kernel ignores disturbances. Use maximal_invariant_set for this plant.")
    points = _DEFAULT_POINTS[n] if points is None else whole_number(points, "points", 3)
    inputs = _DEFAULT_INPUTS[m] if inputs is None else whole_number(inputs, "inputs", 2)
    is_finite = isinstance(plant.input_set, FiniteSet)
    count = len(_actions(plant, inputs)[0]) if is_finite else inputs**m
    if points**n * count > _MAX_PAIRS:
        raise ValueError(
            f"{points:,}^{n} states times {count:,} inputs is past the limit of {_MAX_PAIRS:,} pairs. "
            "Lower points or inputs."
        )
    forecast = given_or_typical(parameters, plant)
    if forecast is not None and len(forecast) > 1:
        raise ValueError("viability_kernel takes one vector of parameters, held for ever, not a forecast.")
    axes = np.linspace(low, high, points).T
    excess = _iterate(_Rows(plant, row_at(forecast), _grid(axes)), axes, *_actions(plant, inputs))
    return ViabilityKernel(tuple(axes), excess.reshape((points,) * n))


def _actions(plant: Plant, inputs: int) -> tuple[Array, Array]:
    """The inputs to try everywhere, and the ever smaller changes to try around the best."""
    if isinstance(plant.input_set, FiniteSet):
        return plant.input_set.points, np.empty((0, plant.input_dim))
    axes = np.linspace(*plant.input_set.bounding_box, inputs).T
    actions = _grid(axes)
    actions = actions[plant.input_set.violation(actions) <= _ROUNDING]
    if not len(actions):
        raise ValueError(
            f"No point of a grid with {inputs} values an input lies in the input set. Raise inputs."
        )
    return actions, np.vstack([np.diag((axes[:, 1] - axes[:, 0]) / 2**k) for k in range(1, _HALVINGS + 1)])


class _Rows:
    """The plant's steps and constraints, at fixed parameters, for many states at a time."""

    def __init__(self, plant: Plant, parameters: Array | None, grid: Array) -> None:
        self.plant, self._parameters, self._rules = plant, parameters, rules_of(plant)
        low, high = plant.state_set.bounding_box
        sample = grid[np.random.default_rng(0).integers(len(grid), size=_GRADIENTS_SAMPLED)]
        lengths = np.linalg.norm(self._rules.state_jacobians(sample, parameters) * (high - low) / 2, axis=2)
        typical = np.median(np.nan_to_num(lengths), axis=0)
        self._scales = np.where(typical > 0, typical, 1.0)

    def successors(self, states: Array, inputs: Array) -> Array:
        """NaN is far out."""
        return np.nan_to_num(self._padded(self.plant.step, states, inputs), nan=1e30).clip(-1e30, 1e30)

    def excess(self, states: Array) -> Array:
        excess = (self._padded(self._rules.state_values, states) / self._scales).max(axis=1)
        return np.where(np.isnan(excess), _CAP, excess.clip(-_CAP, _CAP))

    def allows(self, states: Array, inputs: Array) -> Any:
        """Whether the input constraints hold. The input set is the caller's concern."""
        if self.plant.input_constraints is None:
            return True
        return self._padded(self._rules.input_values, states, inputs).max(axis=1) <= _ROUNDING

    def _padded(self, function: Callable[..., Array], *rows: Array) -> Array:
        """Padded to a power of two, since the plant builds a function for each number of rows."""
        count = len(rows[0])
        padded = np.arange(1 << (count - 1).bit_length()) % count
        return function(*(each[padded] for each in rows), self._parameters)[:count]


def _iterate(rows: _Rows, axes: Array, actions: Array, halvings: Array) -> Array:
    """`excess(x) = max(c(x), min over u of excess(f(x, u)))`, until the kernel stops shrinking."""
    states, (n, points) = _grid(axes), axes.shape
    excess = rows.excess(states)

    def excess_after(states: Array, inputs: Array) -> Array:
        successors = rows.successors(states, inputs)
        cells = ((successors - axes[:, 0]) / (axes[:, 1] - axes[:, 0])).clip(0, points - 1)
        ahead = map_coordinates(excess.reshape((points,) * n), cells.T, order=1, mode="nearest")
        beyond = rows.excess(successors)
        reached = np.where(beyond > 0, ahead.clip(min=0) + beyond, ahead)
        return np.where(rows.allows(states, inputs), reached, np.inf)

    def least_excess_after(states: Array) -> Array:
        """The best grid input, then a search around it: the kernel's edge often needs one exact input."""
        on_grid = np.array([excess_after(states, np.tile(action, (len(states), 1))) for action in actions])
        least, best = on_grid.min(axis=0), actions[on_grid.argmin(axis=0)]
        for change in halvings:
            for tried in (best + change, best - change):
                found = np.where(rows.plant.input_set.contains(tried), excess_after(states, tried), np.inf)
                best[found < least], least = tried[found < least], np.minimum(found, least)
        return least

    work = quiet_sweeps = 0
    changed = np.ones(excess.shape, bool)
    while quiet_sweeps < _QUIET_SWEEPS and changed.any():
        live, before = np.flatnonzero(excess < _CAP), excess.copy()
        for block in np.split(live, range(_BLOCK, len(live), _BLOCK)) if len(live) else ():
            excess[block] = least_excess_after(states[block]).clip(excess[block], _CAP)
        changed = excess > before + 1e-9
        quiet_sweeps = 0 if ((excess > 0) & (before <= 0)).any() else quiet_sweeps + 1
        work += len(live) * (len(actions) + 2 * len(halvings)) * 2**n
        if work > _MAX_WORK:
            raise ValueError("The kernel is still shrinking after the work allowed. Lower points or inputs.")
    return excess


def _grid(axes: Array) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
