"""The points from which a linear loop keeps its constraints for ever, by Gilbert and Tan's iteration."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Polytope
from pcbf_gym.safety.design.terminal.verification import NotInvariantError
from pcbf_gym.safety.tolerances import NO_ROOM, PROOF
from pcbf_gym.sets.error_set import ErrorSet
from pcbf_gym.sets.linear_programme import LinearProgramme

ROOM = 1e-3  # left free in each row, so that the filter's own margins fit
OPEN_SIDE = 100.0  # where an open or far side is closed, since the iteration needs a bounded set
# Each further step into the future gives up a little more of ROOM, so the loop moves strictly inwards.
_FADING = 0.97
_SQUARINGS = 24  # sixteen million steps: long enough to settle, too short for rounding to compound


class TooDisturbedError(NotInvariantError):
    """The disturbances alone use up all the room."""


def admissible_set(
    loop: Array, rows: Array, room: Array, disturbance: ErrorSet, most_rows: int, contraction: float = 1.0
) -> Polytope:
    """The `y` from which `y+ = loop y / contraction + w` keeps `rows y <= room`. A mode may stay put."""
    settling = _limit(loop / contraction)
    moving = np.eye(len(loop)) - settling
    rows = np.vstack([rows, moving, -moving])
    room = np.concatenate([room, np.full(2 * len(loop), OPEN_SIDE)])
    rows, room = _without_zero_rows(rows, room)
    reserve = ROOM * np.minimum(room, 1.0)
    kept = [(rows, room - reserve)]
    if settling.any():
        kept.append(_without_zero_rows(rows @ settling, room - 3 * reserve - _push(loop, rows, disturbance)))
    limits, fading, programme = room - reserve, 1.0, LinearProgramme(len(loop))
    for H, h in kept:
        programme.require(H, -np.inf, h)
    while len(rows):
        h = np.concatenate([limit for _, limit in kept])
        limits = limits - disturbance.support(rows).ravel() / contraction - reserve * fading * (1 - _FADING)
        if min(limits.min(), h.min()) < 0:
            raise TooDisturbedError("The disturbances alone can drive the plant past a bound.")
        if len(h) > most_rows:
            raise NotInvariantError(
                f"The LQR loop is so slow that its invariant polytope needs over {most_rows} rows. "
                "Use a longer time step, or terminal='steady_state'."
            )
        rows, fading = rows @ loop / contraction, fading * _FADING
        cuts = ~(np.array([programme.support(row) for row in rows]) <= limits + PROOF * (limits == 0))
        rows, limits, reserve = rows[cuts], limits[cuts], reserve[cuts]
        kept.append((rows, limits))
        programme.require(rows, -np.inf, limits)
    return Polytope(*map(np.concatenate, zip(*kept, strict=True)))


def _limit(loop: Array) -> Array:
    """Where the loop ends up, as a projection. Zero if it decays, or does not settle."""
    with np.errstate(all="ignore"):
        limit = np.linalg.matrix_power(loop, 2**_SQUARINGS)
        settles = np.abs(loop @ limit - limit).max() < PROOF * max(np.abs(limit).max(), 1.0) < 1.0
    return np.where(np.abs(limit) > NO_ROOM, limit, 0.0) if settles else np.zeros_like(loop)


def _push(loop: Array, rows: Array, disturbance: ErrorSet) -> Array:
    """All that the disturbances can ever add to each row."""
    total, growth = np.zeros(len(rows)), np.ones(len(rows))
    for _ in range(10_000):  # a sum that has not converged by then is far beyond any room
        growth = disturbance.support(rows).ravel()
        total, rows = total + growth, rows @ loop
        if growth.max() <= NO_ROOM * total.max():
            break
    return total


def _without_zero_rows(rows: Array, limits: Array) -> tuple[Array, Array]:
    keep = np.abs(rows).max(axis=1) > 100 * NO_ROOM  # what the limit's sixteen million steps leave of a zero
    return rows[keep], limits[keep]
