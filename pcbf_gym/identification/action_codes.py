"""Inputs for discrete actions whose numbers say nothing of what they do.

Each entry of an action gets inputs of its own, in which values with like effects lie near each other. So a
model needs few terms, and the nearest safe action is the one that does most nearly the same.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.learning.regression import sparse_fit
from pcbf_gym.learning.terms import Factors
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.model import FiniteSet
from pcbf_gym.sets.finite_set import MOST_ACTIONS

_SAMPLES = 100  # steps, from whose states the effects of all values are compared
_FAINT = 0.05  # of the strongest effect: less is left to a model's curved terms
_ABOVE_THE_MISFIT = 2.0  # an effect that is no larger may be the fit's own invention


def numbered_inputs(sizes: Sequence[int]) -> FiniteSet:
    """The actions' own numbers, counted from 0. An entry with a single value is no input."""
    if not 2 <= (count := math.prod(sizes)) <= MOST_ACTIONS:
        raise ValueError(
            f"The action space has {count:,} action{'s' * (count > 1)}, but a shield takes from 2 to a "
            f"limit of {MOST_ACTIONS}. Use other levels, or a continuous action space."
        )
    return FiniteSet(list(itertools.product(*(range(size) for size in sizes if size > 1))))


def learned_inputs(data: Transitions, numbered: FiniteSet, periods: Array) -> FiniteSet:
    """From steps whose inputs are `numbered`. The first action stays at zero, and each input spans 1."""
    values = numbered.points.astype(np.intp).T
    sizes, taken = values.max(axis=1) + 1, data.actions.astype(np.intp).T
    _require_every_value(taken, sizes)
    flagged, moves = replace(data, actions=_flags(taken, sizes)), data.next_states - data.states
    units = moves.std(axis=0) + 100 * data.resolution
    factors = Factors.of(flagged.points, periods)
    fit = sparse_fit(factors, flagged, moves, np.diag(1 / units))
    misfit = np.sqrt(np.mean(((moves - fit(flagged.points)) / units) ** 2) * len(units))
    rows = np.arange(0, len(data), len(data) // _SAMPLES + 1)

    def effect(entry: int, value: int) -> Array:
        changed = taken[:, rows]
        changed[entry] = value
        return (fit(replace(data[rows], actions=_flags(changed, sizes)).points) / units).ravel()

    effects = [np.array([effect(entry, value) for value in range(size)]) for entry, size in enumerate(sizes)]
    codes = [_codes(each / np.sqrt(len(rows)), misfit) for each in effects]
    return FiniteSet(np.hstack([code[value] for code, value in zip(codes, values, strict=True)]))


def _require_every_value(taken: Indices, sizes: Indices) -> None:
    for entry, (values, size) in enumerate(zip(taken, sizes, strict=True)):
        if len(missing := np.setdiff1d(np.arange(size), values)):
            raise ValueError(
                f"Value {missing[0]} of the action's entry {entry} never acted within the bounds, so its "
                "effect is unknown. Allow more steps, or give input_set=FiniteSet(points), one row an action."
            )


def _flags(taken: Indices, sizes: Indices) -> Array:
    """A column for each value of each entry but its first, which is the constant's."""
    return np.hstack([np.eye(size)[values, 1:] for values, size in zip(taken, sizes, strict=True)])


def _codes(effects: Array, misfit: float) -> Array:
    """A row for each value: its place along the few directions in which the effects differ."""
    if len(effects) == 2:
        return np.array([[0.0], [1.0]])
    places, strengths, _ = np.linalg.svd(effects - effects.mean(axis=0), full_matrices=False)
    least = max(_FAINT * strengths[0], _ABOVE_THE_MISFIT * misfit * np.sqrt(len(effects)))
    if strengths[0] == 0:  # the entry does nothing, which the diagnosis will say
        return np.linspace(0.0, 1.0, len(effects))[:, None]
    codes = (places - places[0])[:, : max(int(np.sum(strengths > least)), 1)]
    furthest = codes[np.abs(codes).argmax(axis=0), np.arange(codes.shape[1])]
    return codes * np.sign(furthest) / np.ptp(codes, axis=0) + 0.0
