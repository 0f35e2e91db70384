"""Inputs whose limits close to a point for some states or parameters, as those of a valve do.

No margin fits between closed limits, and no feedback can act there. So where a valve is shut, the model
ignores the input that a plan has for it, takes the one point that is allowed, and drops the rows that say so.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.model.description import Model
from pcbf_gym.model.scales import Bounds

SHUT = 1e-3  # of its widest opening: a valve that is open by less has no room for the margins of rounding
_SAMPLES = 256
_NEARLY_SHUT = 0.05  # of its widest opening: the samples can miss the state at which it closes
_NOISE = 1e-9  # of an input's range: far more than the rounding of its limits
_SPLITTER = 2.0**29 + 1  # Veltkamp's, which leaves the 24 bits of a float32


@dataclass(frozen=True)
class Valves:
    """Which inputs can close, how wide each is seen to open, and whether the state has a say in that."""

    can_close: Mask
    widest: Array
    follows_state: Mask


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def valves_of(model: Model) -> Valves:
    """From samples. A valve that they miss keeps its margins, which costs room but not safety."""
    if not _limiting_rows(model):
        none = np.zeros(model.input_dim, bool)
        return Valves(none, (model.high - model.low)[model.state_dim :], none)
    n, size, limits = model.state_dim, model.size, _limits(model)
    ranges, needs = (model.high - model.low)[n:], ca.DM(limits.jac_sparsity(0, 0), 1).full() > 0
    typical, varied = _samples(model)
    openings, _ = (each.full() for each in limits(typical.T))
    widest = np.fmax.reduce(openings, axis=1)
    widest = np.where(widest > _NOISE * ranges, widest, ranges)
    closes = needs[:, size:].any(axis=1) | (openings < _NEARLY_SHUT * widest[:, None]).any(axis=1)
    # Limits that cross are a bound on the state, and that needs its margin.
    crosses = (openings < -_NOISE * ranges[:, None]).any(axis=1)
    # An input that is always shut is an equation, which only a constant that is a float32 can meet.
    openings, points = (each.full() for each in limits(varied.T))
    varied[:, n:size] = points.T
    is_broken = (model.rows(varied.T).full()[model.soft_count :] > 0).any(axis=1)
    is_constant = (np.ptp(points, axis=1) == 0) & ~model.row_pattern[model.soft_count :][
        is_broken, n:size
    ].any(axis=0)
    is_fixed = (openings < _NOISE * ranges[:, None]).all(axis=1)
    is_equation = is_fixed & ~(is_constant & ~_is_tied_to_others(model))
    # A linear plant's limits close only at the edge of the states that they allow.
    can_close = closes & ~crosses & ~is_equation & (is_fixed | (not model.is_linear))
    return Valves(can_close, widest, needs[:, :n].any(axis=1))


def shut_at(model: Model, stage: Array) -> Mask:
    valves = valves_of(model)
    return valves.can_close & (_limits(model)(stage)[0].full().ravel() < SHUT * valves.widest)


def with_valves(model: Model, least_openings: Array) -> Model:
    """The model in which a valve that is open by less is shut. `applied` gives the input that then acts."""
    n, size, z = model.state_dim, model.size, model.symbol()
    can_close, (openings, points) = valves_of(model).can_close, _limits(model)(z)
    is_shut = [openings[k] < least_openings[k] if can_close[k] else ca.SX(0) for k in range(model.input_dim)]
    applied = ca.vertcat(*(ca.if_else(shut, points[k], z[n + k]) for k, shut in enumerate(is_shut)))
    stage, rows = ca.vertcat(z[:n], applied, z[size:, 0]), model.rows(z)
    values, depths = model.rows(stage), _row_ranges(model)
    for row in _limiting_rows(model):
        are_shut = ca.vertcat(*(is_shut[k] for k in np.flatnonzero(model.row_pattern[row, n:size])))
        rows[row] = ca.if_else(ca.logic_all(are_shut) * (values[row] <= 0), -depths[row], values[row])
    return replace(
        model,
        successor=ca.Function("successor", [z], [model.successor(stage)]),
        rows=ca.Function("rows", [z], [rows]),
        applied=ca.Function("applied", [z], [applied]),
        unswitched=model,
    )


def _limiting_rows(model: Model) -> list[int]:
    """The rows on the inputs, other than the box around them."""
    has_inputs = model.row_pattern[:, model.state_dim : model.size].any(axis=1)
    return np.flatnonzero(has_inputs & ~model.clipped_rows).tolist()


def _is_tied_to_others(model: Model) -> Mask:
    """The inputs that share a curved row with another, such as `abs(u.sum())`, which may leave a plane."""
    pattern = model.row_pattern[~model.linear_rows, model.state_dim : model.size]
    return np.asarray(pattern[pattern.sum(axis=1) > 1].any(axis=0))


@lru_cache(maxsize=16)
def _limits(model: Model) -> ca.Function:
    """From a stage: each input's opening, and a float32 within its limits: the idle input if it can be."""
    z = model.symbol()
    low, high = (ca.SX(bound.astype(float)) for bound in model.input_bounds_float32)
    for row in _limiting_rows(model):
        for index, value, falling, rising in _lines_of(model, z, row):
            idle = _idle_input(model)[index]
            below, above = (idle - value / ca.if_else(slope == 0, 1, slope) for slope in (falling, rising))
            low[index] = ca.if_else(falling < 0, ca.fmax(low[index], below), low[index])
            high[index] = ca.if_else(rising > 0, ca.fmin(high[index], above), high[index])
    idle, middle = ca.DM(_idle_input(model)), (low + high) / 2
    split = _SPLITTER * middle
    points = ca.if_else((low <= idle) * (idle <= high), idle, model.clip_input(split - (split - middle)))
    return ca.Function("limits", [z], [high - low, points])


def _lines_of(model: Model, z: ca.SX, row: int) -> list[tuple[int, ca.SX, ca.SX, ca.SX]]:
    """For each input of a row: the row's value at the idle input, and its slopes below and above that.

    The other inputs are where they leave most room. A curved row counts only if it is centred on the idle
    input, as a circle is, and then its secants stand in for it.
    """
    n, size, idle = model.state_dim, model.size, _idle_input(model)
    inputs, u, value = np.flatnonzero(model.row_pattern[row, n:size]).tolist(), z[n:size], model.rows(z)[row]
    at_idle, slopes = ca.substitute([value, ca.gradient(value, u)], [u], [ca.SX(idle)])
    steps = model.low[n:] - idle, model.high[n:] - idle
    if ca.is_linear(value, u):
        least = [ca.fmin(slopes[k] * steps[0][k], slopes[k] * steps[1][k]) for k in range(len(idle))]
        return [(k, at_idle + sum(least[j] for j in inputs if j != k), slopes[k], slopes[k]) for k in inputs]
    if np.nan_to_num(ca.Function("slopes", [z], [slopes])(_samples(model)[1].T).full()).any():
        return []

    def secant(index: int, step: float) -> ca.SX:
        moved = ca.substitute(value, u, ca.SX(idle + step * np.eye(len(idle))[index]))
        return (moved - at_idle) / step if step else ca.SX(0)

    return [(k, at_idle, secant(k, steps[0][k]), secant(k, steps[1][k])) for k in inputs]


def _idle_input(model: Model) -> Array:
    low, high = model.input_bounds_float32
    return np.clip(0.0, low, high).astype(float)


def _row_ranges(model: Model) -> Array:
    """How much each row changes between the idle input and the others, at the most."""
    n, stages = model.state_dim, _samples(model)[0]
    values = model.rows(stages.T).full()
    stages[:, n : model.size] = _idle_input(model)
    changes = np.nan_to_num(np.abs(values - model.rows(stages.T).full()), posinf=0.0).max(axis=1)
    return np.where(changes > 0, changes, 1.0)


def _samples(model: Model) -> tuple[Array, Array]:
    """Stages across the box, many on its sides; and the same with parameters near the typical ones."""
    rng, bounds = np.random.default_rng(0), Bounds.of(model)
    offsets = rng.uniform(-1.5, 1.5, (_SAMPLES, model.size))
    stages = model.stage((bounds.middle + offsets * bounds.size).clip(model.low, model.high))
    is_inside = (model.rows(stages.T).full()[: model.soft_count] <= 0).all(axis=0)
    stages = stages[is_inside] if is_inside.any() else stages
    varied, sizes = stages.copy(), np.where(model.parameters == 0, 1.0, np.abs(model.parameters))
    varied[:, model.size :] += sizes * rng.uniform(-0.5, 0.5, (len(stages), len(sizes)))
    return stages, varied
