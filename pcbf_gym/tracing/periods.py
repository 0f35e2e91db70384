"""Which states are angles, so that a simulator or a model may wrap them."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pcbf_gym.arrays import Array

_TURNS = (2 * np.pi, 360.0)
_SAMPLES = 16
_SAME = 1e-9  # relative to how much the function varies: far above what adding a turn loses to rounding


@np.errstate(all="ignore")
def periods_of(
    successor: ca.Function, rows: ca.Function, centre: Array, size: int, candidates: NDArray[np.bool_]
) -> Array:
    """For each state zero, or a turn that changes nothing at stages sampled around `centre`."""
    stages, rng = np.tile(centre, (_SAMPLES, 1)), np.random.default_rng(0)
    stages[:, :size] += rng.uniform(-1, 1, (_SAMPLES, size)) * np.geomspace(0.01, 10, _SAMPLES)[:, None]

    def outcomes(each: Array) -> Array:
        return np.hstack([successor(each.T).full().T, rows(each.T).full().T])

    before, periods = outcomes(stages), np.zeros(len(candidates))
    is_finite = np.isfinite(before).all(axis=1)
    if not is_finite.any():
        return periods
    allowed = _SAME * (np.ptp(before[is_finite], axis=0) + np.abs(before[is_finite]).max(axis=0) / 1e3)
    for state in np.flatnonzero(candidates):
        for turn in _TURNS:
            change = (outcomes(stages + turn * np.eye(len(centre))[state]) - before)[is_finite]
            change[:, state] -= turn * np.round(change[:, state] / turn)
            if (np.abs(change) <= allowed).all():
                periods[state] = turn
                break
    return periods
