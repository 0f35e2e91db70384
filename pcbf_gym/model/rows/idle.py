"""Constraints that cannot bind anywhere within the sets. A design is made as if they were not there.

They stay among the rows that each step checks: they can bind in a recovery, or for other parameters.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.model.description import Model
from pcbf_gym.tracing.intervals import bounds_over

# A row that is still undecided after this much work counts as one that binds, which is always sound.
_MOST_SPLITS, _MOST_BOXES = 40, 4_096


@lru_cache(maxsize=16)
def without_idle_rows(model: Model) -> Model:
    """The model itself, if it has none."""
    is_kept = ~idle_rows(model)
    if is_kept.all():
        return model
    z, numbers = model.symbol(), np.cumsum(is_kept) - 1
    constraint_rows = tuple(int(numbers[row]) for row in model.constraint_rows if is_kept[row])
    return replace(
        model,
        rows=ca.Function("rows", [z], [model.rows(z)[np.flatnonzero(is_kept).tolist(), 0]]),
        soft_count=int(is_kept[: model.soft_count].sum()),
        has_constraints=bool(constraint_rows),
        constraint_rows=constraint_rows,
    )


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def idle_rows(model: Model, clearance: float = 0.0) -> Mask:
    """The constraints proved to stay below `-clearance` all over the sets, at the typical parameters.

    The box around the sets is halved until interval arithmetic shows that, or a point shows that it is false.
    """
    is_of_a_set = ~np.isin(np.arange(model.row_count), model.constraint_rows)
    is_idle, low, high = ~is_of_a_set, model.low[None], model.high[None]
    for split in range(_MOST_SPLITS if model.constraint_rows else 0):
        middle = np.where(np.isfinite(high - low), low / 2 + high / 2, np.clip(0.0, low, high))
        values = model.rows(model.stage(middle).T).full().T
        is_idle &= (values[(values[:, is_of_a_set] <= 0).all(axis=1)] < -clearance).all(axis=0)
        least, most = bounds_over(model.rows, model.stage(low), model.stage(high))
        is_open = is_idle & ~(most < -clearance) & ~(least[:, is_of_a_set] > 0).any(axis=1, keepdims=True)
        is_left = is_open.any(axis=1)
        entries = _worth_splitting(model, np.asarray(is_open.any(axis=0)), is_of_a_set)
        if not len(entries) or is_left.sum() > _MOST_BOXES or split + 1 == _MOST_SPLITS:
            is_idle &= ~is_open.any(axis=0)
            break
        low, high = _halves(low[is_left], high[is_left], int(entries[split % len(entries)]))
    if is_idle[: model.soft_count].all():  # a design needs something to keep
        is_idle[: model.soft_count] = False
    return is_idle


def _worth_splitting(model: Model, undecided: Mask, is_of_a_set: Mask) -> Indices:
    """The bounded entries that these rows depend on, and those that a slanted or round set ties to them."""
    pattern = model.row_pattern[:, : model.size]
    entries = pattern[undecided].any(axis=0)
    entries |= pattern[is_of_a_set & pattern[:, entries].any(axis=1)].any(axis=0)
    return np.flatnonzero(entries & np.isfinite(model.high - model.low))


def _halves(low: Array, high: Array, entry: int) -> tuple[Array, Array]:
    cut_low, cut_high = low.copy(), high.copy()
    cut_low[:, entry] = cut_high[:, entry] = low[:, entry] / 2 + high[:, entry] / 2
    return np.vstack([low, cut_low]), np.vstack([cut_high, high])
