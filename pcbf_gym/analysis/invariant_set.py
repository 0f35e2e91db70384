"""The maximal control invariant set of a linear plant, by polytope iteration."""

import time

import numpy as np

from pcbf_gym.analysis.arguments import require_type
from pcbf_gym.analysis.features import features_of
from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.sets.convex import essential_rows, outer_polytope

_MAX_STATES, _MAX_INPUTS = 6, 3
_MAX_ITERATIONS, _MAX_SECONDS = 1000, 60.0
# Qhull drops redundant rows in up to four dimensions; beyond that it takes a linear programme a row.
_MAX_ROWS_FOR_QHULL, _MAX_ROWS_FOR_HIGHS = 2_000_000, 2000
_ROWS_AT_A_TIME = 200
_TOLERANCE = 1e-8  # in half-widths of the state set
_ZERO = 1e-11
_ADVICE = "Use safe_share or plot_value, which work at any size."
_EMPTY = "No set with an interior is control invariant: the inputs cannot keep this plant in its state set."


def maximal_invariant_set(plant: Plant) -> Polytope:
    """The states from which some inputs keep a linear plant in its state set for ever.

    With a `disturbance_set`, for every disturbance in it. Each iteration removes the states that cannot stay
    one more step, until nothing changes. Where that would take for ever, the result is the first iterate
    that the next one moves by less than 1e-8 of a half-width.

    >>> from pcbf_gym import plants
    >>> round(maximal_invariant_set(plants.linear()).volume(), 6)
    3.625

    Raises:
        ValueError: for more than 6 states or 3 inputs, and as soon as the facets or the time run out.
    """
    require_type(plant, Plant, "plant")
    if plant.A is None or plant.B is None:
        raise ValueError("maximal_invariant_set needs a linear plant. Use viability_kernel for this one.")
    if features := features_of(plant):
        raise ValueError(
            f"maximal_invariant_set needs fixed polytopes, and this plant has {' and '.join(features)}. "
            "Use viability_kernel for this one."
        )
    n, m = plant.state_dim, plant.input_dim
    if n > _MAX_STATES or m > _MAX_INPUTS:
        raise ValueError(
            f"maximal_invariant_set handles up to {_MAX_STATES} states and {_MAX_INPUTS} inputs, "
            f"not {n} and {m}: the number of facets explodes. {_ADVICE}"
        )
    # Rows [H h] of H z <= h, with states and inputs in half-widths, so that one tolerance suits all.
    scale = _state_scale(plant)
    model = np.hstack([plant.A * scale, plant.B * plant.input_scale]) / scale[:, None]
    drift = plant.step(np.zeros(n), np.zeros(m))
    states, inputs = outer_polytope(plant.state_set), outer_polytope(plant.input_set)
    input_rows = np.column_stack([np.zeros((len(inputs.h), n)), inputs.H * plant.input_scale, inputs.h])
    rows = _normalised(np.column_stack([states.H * scale, states.h]))

    deadline = time.monotonic() + _MAX_SECONDS
    for _ in range(_MAX_ITERATIONS):
        normals = rows[:, :-1] / scale
        room = rows[:, -1] - normals @ drift
        if plant.disturbance_set is not None:
            room -= plant.disturbance_set.support(normals)
        cuts = _normalised(np.vstack([np.column_stack([rows[:, :-1] @ model, room]), input_rows]))
        for remaining in reversed(range(m)):
            cuts = _without_last_variable(cuts)
            if remaining:
                cuts = cuts[_essential(cuts)]
        loosened = cuts + np.append(np.zeros(n), _TOLERANCE)
        kept = _essential(np.vstack([rows, loosened]))
        if max(kept) < len(rows):
            return Polytope(rows[kept, :-1] / scale, rows[kept, -1])
        rows = np.vstack([rows, cuts])[kept]
        if time.monotonic() > deadline:
            break
    raise ValueError(
        f"The iteration has not settled within {_MAX_ITERATIONS} steps or {_MAX_SECONDS:.0f} seconds, at "
        f"{len(rows)} facets. {_ADVICE}"
    )


def _state_scale(plant: Plant) -> Array:
    """Unlike `plant.state_scale`, this needs no steady state to exist."""
    low, high = plant.state_set.bounding_box
    return np.where(np.isfinite(high - low), (high - low) / 2, 1.0)


def _without_last_variable(rows: Array) -> Array:
    """Fourier–Motzkin elimination: each upper bound on the variable against each lower one."""
    slope, others = rows[:, -2], np.delete(rows, -2, axis=1)
    upper, lower = slope > _ZERO, slope < -_ZERO
    _require_at_most(int(upper.sum() * lower.sum()), _MAX_ROWS_FOR_QHULL)
    pairs = others[upper, None] * -slope[None, lower, None] + others[None, lower] * slope[upper, None, None]
    return _normalised(np.vstack([others[~upper & ~lower], pairs.reshape(-1, others.shape[1])]))


def _normalised(rows: Array) -> Array:
    """Unit normals, without the rows that have none."""
    lengths = np.linalg.norm(rows[:, :-1], axis=1)
    has_normal = lengths > _ZERO
    if (rows[~has_normal, -1] < -_ZERO).any():
        raise ValueError(_EMPTY)
    return rows[has_normal] / lengths[has_normal, None]


def _essential(rows: Array) -> list[int]:
    H, h = rows[:, :-1], rows[:, -1]
    if not len(rows):
        return []
    suits_qhull = H.shape[1] <= 4 and np.linalg.matrix_rank(H) == H.shape[1]
    _require_at_most(len(rows), _MAX_ROWS_FOR_QHULL if suits_qhull else _MAX_ROWS_FOR_HIGHS)
    return essential_rows(H, h, _interior_point(H, h))


def _interior_point(H: Array, h: Array) -> Array:
    """The centre of a large ball inside a few of the rows, adding those that come too near it."""
    used = np.arange(min(len(h), _ROWS_AT_A_TIME))
    while True:
        try:
            centre, radius = Polytope(H[used], h[used])._inner_ball
        except ValueError:
            raise ValueError(_EMPTY) from None
        if radius < 100 * _TOLERANCE:
            raise ValueError(_EMPTY)
        room = h - H @ centre
        if room.min() >= radius / 2:
            return centre
        used = np.union1d(used, np.argsort(room)[:_ROWS_AT_A_TIME])


def _require_at_most(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"The iteration needs {count:,} inequalities, past its limit of {limit:,}. {_ADVICE}"
        )
