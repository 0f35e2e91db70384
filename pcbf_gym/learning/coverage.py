"""The part of the bounds that logged steps cover, to which a model fitted to them is confined."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.sets.convex import Polytope, StateSet, outer_polytope
from pcbf_gym.sets.finite_set import FiniteSet
from pcbf_gym.sets.rules import Rules

_STRAYS = 0.002  # share of the steps at each end of a range, that vouch for nothing
_BEYOND = 0.03  # of a range: still near, so that logs which fill a bound keep it
_GAP = 0.2  # of a range, that may hold no step
_THIN = 0.6  # of the box's width along a principal axis: narrower data gets a slab of its own
_FAR = 2.0  # times the leverage of the outermost steps
_NEAR_SHARE = 0.99  # of the probes: a few in the very corners are far from any data
_ROUNDING = 1e-6  # of a linear programme, by which a set may seem to cross its own rows
_PROBES, _MOVES = 400, 20
_SHRINKING = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3)


class Cuts(NamedTuple):
    """The rows `H z <= h` that a set is cut by. There may be none."""

    H: Array
    h: Array


def covering_cuts(data: Transitions, rules: Rules, uncut: Mask) -> tuple[Cuts, Cuts]:
    """For states and inputs: to the data's range, and on until hardly any `(x, u)` is an extrapolation.

    `uncut` marks the states that get no bound, such as angles that have data all the way round. A finite set
    keeps all its actions.
    """
    _require_variety(data)
    state_set, input_set = outer_polytope(rules.state_set), outer_polytope(rules.input_set)
    slabs, limits = _slabs(data.states)
    centre = data.points[(data.states @ slabs.T <= limits).all(axis=1)].mean(axis=0)
    state, action, _ = _parts(centre, rules)
    H, h = np.vstack([slabs, state_set.H]), np.append(limits, state_set.h)
    ranges = Polytope.box(*_padded(data.actions.min(axis=0), data.actions.max(axis=0)))
    G, g = np.vstack([ranges.H, input_set.H]), np.append(ranges.h, input_set.h)
    rng = np.random.default_rng(0)
    states = _probes(H, h, state, data.states, rng)
    actions = (
        _probes(G, g, action, data.actions, rng)
        if rules.actions is None
        else rng.choice(rules.actions, len(states))
    )
    probes = np.hstack([states, actions, rng.choice(data.parameters, len(states))])
    of_states, of_inputs = _shrinking(data, rules, probes, centre, uncut)
    binding = ~H[:, uncut].any(axis=1)
    on_states = _cuts(rules.state_set, H[binding], h[binding], state, of_states)
    if isinstance(rules.input_set, FiniteSet):
        return on_states, Cuts(G[:0], g[:0])
    return on_states, _cuts(rules.input_set, G, g, action, of_inputs)


def _parts(points: Array, rules: Rules) -> list[Array]:
    return np.split(points, np.cumsum([rules.state_set.dim, rules.input_set.dim]), axis=-1)


def _require_variety(data: Transitions) -> None:
    ranges = {"State": map(_dense_range, data.states.T), "Input": ((min(u), max(u)) for u in data.actions.T)}
    for kind, each in ranges.items():
        for index in (index for index, (low, high) in enumerate(each) if low >= high):
            raise ValueError(
                f"{kind} {index} hardly ever changes in the logs, or only in leaps, so they say too little "
                "of it. Leave it out, or log steps in which it varies smoothly."
            )


def _shrinking(
    data: Transitions, rules: Rules, probes: Array, centre: Array, uncut: Mask
) -> tuple[float, float]:
    """The largest shares of the states' and the inputs' region that the data vouches for."""
    n, size = rules.state_set.dim, rules.state_set.dim + rules.input_set.dim
    is_near = _nearness(data.points[:, :size])
    choices = itertools.product(_SHRINKING, _SHRINKING if rules.actions is None else [1.0])
    for of_states, of_inputs in sorted(choices, key=math.prod, reverse=True):
        shares = np.ones(len(centre))
        shares[:n], shares[n:size] = np.where(uncut, 1.0, of_states), of_inputs
        points = _allowed(centre + shares * (probes - centre), rules)
        if len(points) and is_near(points[:, :size]).mean() >= _NEAR_SHARE:
            return of_states, of_inputs
    raise ValueError(
        "The logs cover no region of states and actions: they show too little of what other actions would "
        "have done. That happens under one fixed controller, or with only the extreme actions. Log steps "
        "with random actions, of all sizes, added to the controller's."
    )


def _allowed(points: Array, rules: Rules) -> Array:
    """Logs need not cover an obstacle, or the corners of the box around a round set."""
    if rules.is_plain:
        return points
    x, u, p = _parts(points, rules)
    values = np.hstack([rules.state_values(x, p), rules.input_values(x, u, p)])
    return points[(values <= _ROUNDING * np.ptp(values, axis=0)).all(axis=1)]


def _slabs(states: Array) -> tuple[Array, Array]:
    """Rows around the data: along each state, and across each direction in which it is thin."""
    low, high = np.array([_dense_range(values) for values in states.T]).T
    scaled = (states - states.mean(axis=0)) / (high - low)
    axes = np.linalg.eigh(scaled.T @ scaled)[1].T / (high - low)
    least, most = np.array([_dense_range(values) for values in axes @ states.T]).T
    is_thin = most - least < _THIN * np.abs(axes) @ (high - low)
    rows = np.vstack([np.eye(len(low)), axes[is_thin]])
    return np.vstack([rows, -rows]), np.concatenate([high, most[is_thin], -low, -least[is_thin]])


def _dense_range(values: Array) -> tuple[Array, Array]:
    """Without strays, and on the fuller side of any wide gap."""
    values = np.sort(values)[int(_STRAYS * len(values)) : len(values) - int(_STRAYS * len(values))]
    while len(values) > 1 and (gaps := np.diff(values)).max() > _GAP * (values[-1] - values[0]):
        values = max(np.split(values, [gaps.argmax() + 1]), key=len)
    return _padded(values[0], values[-1])


def _padded(low: Array, high: Array) -> tuple[Array, Array]:
    return low - _BEYOND * (high - low), high + _BEYOND * (high - low)


def _probes(H: Array, h: Array, start: Array, samples: Array, rng: np.random.Generator) -> Array:
    """Points within `H z <= h`, by hit and run, and as many on its boundary, where agents will ride."""
    points, shape = np.tile(start, (_PROBES, 1)), np.linalg.qr(samples - start)[1]
    for _ in range(_MOVES):
        directions = rng.normal(size=points.shape) @ shape
        rates, room = directions @ H.T, np.maximum(h - points @ H.T, 0.0)
        ahead, behind = (
            np.divide(room, sign * rates, out=np.full_like(room, np.inf), where=sign * rates > 0).min(axis=1)
            for sign in (1, -1)
        )
        edge = points + ahead[:, None] * directions
        points = points + rng.uniform(-behind, ahead)[:, None] * directions
    return rng.permutation(np.vstack([points, edge]))


def _nearness(points: Array) -> Callable[[Array], Mask]:
    """Whether a quadratic fit at other points would be about as well determined as at the outermost steps."""
    centre, size = points.mean(axis=0), np.maximum(points.std(axis=0), np.finfo(float).tiny)
    first, second = np.triu_indices(points.shape[1] + 1)
    if 10 * len(first) > len(points):  # too few steps to tell more than a linear fit's
        first, second = first[first == 0], second[first == 0]

    def columns(rows: Array) -> Array:
        scaled = np.hstack([np.ones((len(rows), 1)), (rows - centre) / size])
        return scaled[:, first] * scaled[:, second]

    _, strengths, directions = np.linalg.svd(columns(points), full_matrices=False)
    whitening = directions.T / np.maximum(strengths, 1e-12 * strengths[0])  # collinear data has exact zeros

    def leverage(rows: Array) -> Array:
        return np.sum((columns(rows) @ whitening) ** 2, axis=1)

    limit = _FAR * np.quantile(leverage(points), 1 - _STRAYS)
    return lambda rows: leverage(rows) <= limit


def _cuts(bounds: StateSet, H: Array, h: Array, centre: Array, share: float) -> Cuts:
    """Those rows of `H z <= h`, shrunk to that share about the centre, that cut into `bounds`."""
    h = h - (1 - share) * (h - H @ centre)
    cuts = bounds.support(H) > h + _ROUNDING * np.abs(h - H @ centre)
    return Cuts(H[cuts], h[cuts])
