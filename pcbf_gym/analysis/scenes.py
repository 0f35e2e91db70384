"""What an episode's obstacles and curved constraints forbid, in the plane of two states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pcbf_gym.analysis.outlines import trace
from pcbf_gym.arrays import Array, Indices
from pcbf_gym.environments.forbidden import constraint_rows, faces_of
from pcbf_gym.environments.window import state_window
from pcbf_gym.model import Ellipsoid, Plant
from pcbf_gym.model.plant import rules_of
from pcbf_gym.sets.convex import outer_polytope

_GRID_POINTS, _TOLERANCE = (
    81,
    1e-3,
)  # of the view: a piece under 1/80 of it may be missed; edges are to a pixel
_MARGIN = 0.06  # of the view, on each side
_WIDEST_VIEW = 2.5  # in widths of the window, so that a path that diverges does not shrink the obstacles away
_DIGITS = 9  # enough for a small obstacle far from the origin


@dataclass(frozen=True)
class Scene:
    """Plain lists, so that a run can store it and a report can draw it without the plant.

    `loops` surround what is forbidden between `low` and `high`. Where that changes along the path, with the
    parameters or with states outside the plane, they hold at the point `moment`: the first violation, or
    else the closest approach. `is_shared` says that they are the same in every episode.
    """

    low: list[float]
    high: list[float]
    loops: list[list[list[float]]]
    moment: list[float] | None
    is_shared: bool


def scene_of(
    plant: Plant, axes: list[int], states: Array, parameters: Array | None, also_seen: Sequence[Array] = ()
) -> Scene | None:
    """For an episode's states and parameters, a row a step. `None` if there is nothing but flat faces.

    The view of a scene that is shared takes in the paths `also_seen` too.
    """
    plant = _with_shadow(plant, axes)
    on_states, on_parameters = dependence(plant)
    rows = rows_drawn(plant, axes)
    if not len(rows):
        return None
    is_slice, used = np.delete(on_states[rows], axes, axis=1).any(), on_parameters[rows].any(axis=0)
    rules, is_shared = rules_of(plant), not (is_slice or used.any())
    low, high = _view(plant, axes, np.vstack([states, *also_seen]) if is_shared else states)
    step = _telling_step(rules.state_values(states, parameters)[:, rows])
    state, holding = states[step].copy(), None if parameters is None else parameters[step]

    def is_forbidden(point: Array) -> bool:
        state[axes] = point
        return not rules.state_values(state, holding)[rows].max() <= 0  # as in `violation`, NaN is forbidden

    loops = trace(is_forbidden, low, high, _GRID_POINTS, _TOLERANCE).loops
    moves = parameters is not None and np.ptp(parameters[:, used], axis=0).any()
    return Scene(
        low.tolist(),
        high.tolist(),
        [[[float(f"{value:.{_DIGITS}g}") for value in point] for point in loop] for loop in loops],
        moment=states[step, axes].tolist() if is_slice or moves else None,
        is_shared=is_shared,
    )


def plane_states(plant: Plant, goal_states: list[int]) -> list[int]:
    """Two states to draw: those that most obstacles lie in, the goal's, the curved rows', bounded ones."""
    curved = dependence(plant)[0][curved_rows(plant)]
    pairs, counts = np.unique(curved[curved.sum(axis=1) == 2], axis=0, return_counts=True)
    commonest = np.flatnonzero(pairs[::-1][counts[::-1].argmax()]).tolist() if len(pairs) else []
    by_use = [
        state for state in np.argsort(-curved.sum(axis=0), kind="stable").tolist() if curved[:, state].any()
    ]
    bounded = np.flatnonzero(np.isfinite(plant.state_set.bounding_box).any(axis=0)).tolist()
    ranked = list(dict.fromkeys([*commonest, *goal_states, *by_use, *bounded, *range(plant.state_dim)]))
    return (ranked * 2)[:2]


def faces_in(plant: Plant, axes: list[int]) -> list[list[float]]:
    """`(a, b, c)` of `a x + b y <= c`: the state set's faces on these two states alone, and its bounds."""
    (H, h), (low, high) = faces_of(plant), plant.state_set.bounding_box
    in_plane = ~np.delete(H, axes, axis=1).any(axis=1) & (axes[0] != axes[1])
    rows = [[*normal, bound] for normal, bound in zip(H[in_plane][:, axes], h[in_plane], strict=True)]
    for direction, axis in zip(np.eye(2), axes, strict=True):
        rows += [[*direction, high[axis]], [*-direction, -low[axis]]]
    return [[float(value) for value in row] for row in rows if np.isfinite(row[2])]


def rows_drawn(plant: Plant, axes: list[int]) -> Indices:
    rows = curved_rows(plant)
    return rows[dependence(plant)[0][rows][:, axes].any(axis=1)]


def curved_rows(plant: Plant) -> Indices:
    """The state rows that are no faces of a polytope: an `Ellipsoid`'s, and those of `constraints`."""
    return np.arange(len(faces_of(plant)[1]), constraint_rows(plant).stop)


def dependence(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """For each state row, flags for the states and for the parameters that it is written with."""
    rules = rules_of(plant)
    x, _, p = rules.symbols()
    flags = ca.DM(ca.jacobian_sparsity(rules.state_rows(x, p), ca.vertcat(x, p)), 1).full() > 0
    return flags[:, : plant.state_dim], flags[:, plant.state_dim :]


def _with_shadow(plant: Plant, axes: list[int]) -> Plant:
    """A larger `Ellipsoid` becomes its shadow on the plane, which unlike a slice holds every allowed path."""
    region = plant.state_set
    if not isinstance(region, Ellipsoid) or region.dim <= 2:
        return plant
    x, _, p = rules_of(plant).symbols()
    offset, shape = x[axes] - region.center[axes], np.linalg.inv(np.linalg.inv(region.P)[np.ix_(axes, axes)])
    rows = ca.vertcat(ca.bilin(shape, offset, offset) - region.level, rules_of(plant).state_rows(x, p)[1:, :])
    return plant.replace(
        state_set=outer_polytope(region), constraints=ca.Function("rows", [x, p], [rows]), terminal=None
    )


def _telling_step(values: Array) -> int:
    highest = np.nan_to_num(values.max(axis=1), nan=-np.inf)  # a state that is not finite cannot be drawn
    return int(np.argmax(highest > 0) if (highest > 0).any() else highest.argmax())


def _view(plant: Plant, axes: list[int], states: Array) -> tuple[Array, Array]:
    """The plant's window, widened for the path."""
    low, high = (bound[axes] for bound in state_window(plant))
    spare = (_WIDEST_VIEW - 1) / 2 * (high - low)
    seen = np.vstack([low, high, states[:, axes].clip(low - spare, high + spare)])
    low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)
