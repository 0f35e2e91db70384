"""How much room a plan must leave in each row at each stage, for errors that are yet to come.

Rounding and disturbances are sources for one mechanism. An error made at some stage is carried to every later
stage by the plan's linearisation and feedback. A row's margin is the most that all earlier errors can add to
it. So when an error does happen, the shifted plan has room for it, and still has its own margins.

Margins are flat arrays in scaled units: each stage's rows in turn, then the terminal rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant
from pcbf_gym.model.rows.idle import without_idle_rows
from pcbf_gym.safety.design.lqr import responses
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.tolerances import (
    FLOAT32_STEP,
    FLOAT64_NOISE,
    LEAST_CURVED_GROWTH,
    LEAST_GROWTH,
    MOST_ROUNDING_MARGIN,
    NO_ROOM,
)
from pcbf_gym.sets.error_set import ErrorSet

# A nonlinear plan's margins are first order, and change as the plan does. Solvers therefore keep a reserve:
# this share of the disturbances' margin at the first stage, growing to twice that at the last.
RESERVE = 0.2
_ROUNDING_RESERVE = 2.0  # the same for rounding at the last stage: its margins cost next to nothing
_MOST_STEPS_TO_SETTLE = 20_000


class Margins(NamedTuple):
    """`exact` defines the paper's problem, and with it the status. Solvers keep to `aimed`.

    A new plan must meet `certified`, which is half a stage's growth less and so leaves room for the solver.
    """

    exact: Array
    certified: Array
    aimed: Array


@dataclass(frozen=True)
class Sources:
    """The errors that one step can add to the state."""

    disturbance: ErrorSet
    rounding: ErrorSet

    @classmethod
    def of(cls, scaling: Scaling, response: Array) -> Sources:
        """Float32 rounds the state itself, and the action."""
        n, bounds = scaling.model.state_dim, np.abs([scaling.bounds.low, scaling.bounds.high])
        size = np.maximum(
            np.where(np.isfinite(bounds), bounds, np.abs(scaling.rest.point)).max(axis=0) / scaling.scale,
            scaling.resolution,
        )
        affordable = MOST_ROUNDING_MARGIN / np.abs(response).sum(axis=0).max(axis=0)
        # Over a long horizon one action does little, so what an offset adds must cost that much less.
        length = max(len(response) / 20, 1.0)
        of_states = np.maximum(
            np.minimum(FLOAT32_STEP * scaling.resolution[:n], affordable * length),
            np.minimum(FLOAT32_STEP * size[:n], affordable / length),
        )
        # A simulator that rescales the action in float32 rounds it a few times, relative to its range.
        of_action = (
            2 * FLOAT32_STEP * np.minimum(size[n:], np.abs(scaling.rest.point / scaling.scale)[n:] + 2)
        )
        # Elsewhere an input may do more than at rest, as steering does at speed.
        of_states += np.minimum(
            np.maximum(scaling.strongest_B - np.abs(scaling.B), 0) @ of_action, affordable / length
        )
        return cls(
            scaling.disturbance, ErrorSet.of_segments(np.hstack([np.diag(of_states), scaling.B * of_action]))
        )

    def growth(self, response: Matrix) -> Matrix:
        """What one step's errors can add to rows that respond like this: a column for each source.

        Rounding counts twice: half is for the solver, and half for the environment.
        """
        first, second = (constant(row[None], response) for row in np.eye(2))
        return self.disturbance.support(response) @ first + 2 * self.rounding.support(response) @ second


def margins_from(total: Any, latest: Any, fixed: Any, floor: Any, terms: Any) -> dict[str, Any]:
    """A row's three margins, from each source's growth: summed over all errors, and of the first error alone.

    `fixed` is asked for by the options. `floor` has the least margin and its last growth. `terms` has the
    stage, the reserve, its growth a stage for each source, and whether the row can have a rounding margin.
    """
    stage, reserve, reserve_growth, rounding_growth, has_room = (terms[k] for k in range(5))
    growing = reserve_growth * total[0] + has_room * rounding_growth * total[1]
    exact = fixed + total[0]
    aimed = exact + reserve * total[0] + stage * growing + has_room * (total[1] + floor[0])
    last_growth = reserve * latest[0] + growing + has_room * (latest[1] + floor[1])
    return {"exact": exact, "certified": aimed - last_growth / 2, "aimed": aimed}


def floors(scaling: Scaling, horizon: int, terminal_rows: Array, repeats: Indices) -> Array:
    """The least margin of each row at each stage, and how much it grew there: shape `(2, rows)`.

    `repeats` has, for each terminal row, the curved row of the model that it is, or else -1.
    """
    model, n, size = scaling.model, scaling.model.state_dim, np.abs(scaling.rest.point / scaling.scale)

    def least_growth(rows: Array) -> Array:
        lengths = np.maximum(np.linalg.norm(rows, axis=1), NO_ROOM)
        return LEAST_GROWTH * np.linalg.norm(rows * scaling.resolution, axis=1) / lengths

    # Far from zero, float64 itself is coarser than the least growth.
    jacobians, of_curved = scaling.binding_jacobians, LEAST_CURVED_GROWTH / LEAST_GROWTH
    of_stages = np.maximum(
        FLOAT64_NOISE * (np.abs(jacobians) @ size + scaling.room),
        least_growth(jacobians) * np.where(model.linear_rows, 1.0, of_curved),
    )
    of_terminal = np.maximum(FLOAT64_NOISE * (np.abs(terminal_rows) @ size), least_growth(terminal_rows))
    # Clipping keeps a rounded action inside a box; any other face needs a margin from the first stage on.
    slanted = ~model.clipped_rows * FLOAT32_STEP * (np.abs(jacobians[:, n:]) @ (size[n:] + 2))
    slanted += ~model.linear_rows * (slanted > 0) * of_stages
    stages = np.arange(horizon)[:, None]
    is_curved = repeats >= 0
    of_terminal = np.where(is_curved, of_stages[repeats], of_terminal)
    least = np.append(stages * of_stages + slanted, horizon * of_terminal + is_curved * slanted[repeats])
    return np.array([least, np.append((stages > 0) * of_stages + 2 * slanted, of_terminal)])


def lasting_margins(scaling: Scaling, rows: Array, gain: Array | None = None) -> Array:
    """What the disturbances can ever add to `rows` at rest, reserve included, under the regulator.

    `gain` is another feedback, in the plant's own units.
    """
    total = np.zeros(len(rows))
    if scaling.disturbance.is_zero:
        return total
    gain = scaling.regulator.gain if gain is None else scaling.in_scaling_units(gain)
    response, loop = rows @ np.vstack([np.eye(len(scaling.A)), gain]), scaling.A + scaling.B @ gain
    chunk = responses(scaling.A, scaling.B, np.tile(gain, (100, 1, 1)))[:, : len(loop)]
    if scaling.is_nonholonomic:  # a push to the side adds up without end, and plans allow for a horizon of it
        return scaling.disturbance.support(response @ chunk[:SHORTEST_REACH]).sum(axis=0).ravel() * (
            1 + 2 * RESERVE
        )
    for _ in range(_MOST_STEPS_TO_SETTLE // len(chunk)):
        growth = scaling.disturbance.support(response @ chunk).sum(axis=0).ravel()
        total, response = total + growth, response @ chunk[-1] @ loop
        if not growth.max(initial=0.0) > 1e3 * NO_ROOM * total.max(initial=0.0):
            break
    return total * (1.0 if scaling.model.is_linear else 1 + 2 * RESERVE)


def reserve_terms(scaling: Scaling, horizon: int, stages: Array, has_room: Array) -> Array:
    """The `terms` of `margins_from`, a column for each row."""
    shares = (
        (0.0, 0.0, 0.0)
        if without_idle_rows(scaling.model).is_linear
        else (RESERVE, RESERVE / horizon, _ROUNDING_RESERVE / max(horizon, 10))
    )
    return np.vstack([stages, np.outer(shares, np.ones(len(stages))), has_room])
