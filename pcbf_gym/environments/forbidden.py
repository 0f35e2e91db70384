"""Where a plant's constraints forbid it to be: in a plane for pictures, and along a path for starts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.forecasts import as_forecast
from pcbf_gym.model.plant import rules_of

_NEWTON_STEPS = 30  # each at least halves the distance to a quadratic row's edge
_ON_THE_EDGE = 1e-4  # in scales: far less than a pixel, or than the depth of an unsafe start


def constraint_grid(
    plant: Plant,
    axes: tuple[int, int],
    through: ArrayLike,
    xs: Array,
    ys: Array,
    parameters: ArrayLike | None = None,
) -> Array:
    """The largest state row on a grid, in the shape `(len(ys), len(xs))`: positive where it is forbidden.

    The states `axes` take the values `xs` and `ys`, and the others stay as in `through`. The state set
    counts as well as the constraints, so the zero contour is the edge of what is allowed.
    """
    rules, across, up = rules_of(plant), *axes
    now = None if parameters is None else as_forecast(parameters, plant.parameter_dim)[0]
    line = np.tile(np.asarray(through, dtype=float), (len(xs), 1))
    grid = np.empty((len(ys), len(xs)))
    for index, y in enumerate(ys):
        line[:, up], line[:, across] = y, xs  # in this order, for one state that is plotted against itself
        grid[index] = rules.state_values(line, now).max(axis=1)
    # Where a constraint is not defined counts as forbidden. A finite value keeps contours drawable.
    return np.where(np.isfinite(grid), grid, np.abs(grid[np.isfinite(grid)]).max(initial=1.0))


def plane_of(plant: Plant, goal_states: Sequence[int] = ()) -> tuple[int, int]:
    """The two states to draw: the constraints', else the goal's, else one and the next, usually its rate."""
    constrained = constrained_states(plant)
    for states in (constrained, goal_states):
        if len(states) > 1:
            return states[0], states[1]
    first = next(iter([*goal_states, *constrained]), 0)
    return first, (first + 1) % plant.state_dim


def constrained_states(plant: Plant) -> list[int]:
    """The states that the plant's `constraints` depend on."""
    if plant.constraints is None:
        return []
    return sorted(set(plant.constraints.jac_sparsity(0, 0).get_col()))


def faces_of(plant: Plant) -> tuple[Array, Array]:
    """`H` and `h` of the state rows that are flat and fixed. They are the plant's first rows."""
    if isinstance(plant.state_set, Polytope):
        return plant.state_set.H, plant.state_set.h
    return np.empty((0, plant.state_dim)), np.empty(0)


def constraint_rows(plant: Plant) -> range:
    """Which of the state rows are the plant's `constraints`."""
    first = len(plant.state_set.h) if isinstance(plant.state_set, Polytope) else 1
    return range(first, first + (0 if plant.constraints is None else plant.constraints.numel_out(0)))


def find_edge(
    plant: Plant, row: int, state: Array, scale: Array, parameters: Array | None = None
) -> tuple[Array, Array] | None:
    """A point near `state` where that row is zero, and a step of one `scale` on into what it forbids.

    Newton's method looks for it, and gives `None` if it fails.
    """
    rules = rules_of(plant)
    for _ in range(_NEWTON_STEPS):
        value = rules.state_values(state, parameters)[row]
        gradient = rules.state_jacobians(state, parameters)[row] * scale
        steepness = float(np.linalg.norm(gradient))
        if not (np.isfinite(value) and 0 < steepness < np.inf):
            return None
        onwards, depth = scale * gradient / steepness, value / steepness
        if abs(depth) < _ON_THE_EDGE:
            return state, onwards
        state = state - depth * onwards
    return None
