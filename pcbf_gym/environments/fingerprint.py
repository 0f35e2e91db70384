"""Telling plants apart by what they are, since equal ones are often built separately or unpickled."""

from collections.abc import Hashable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.model import Ellipsoid, Plant, Polytope, Terminal

_OBLIQUE_DIRECTIONS, _PROBES = 16, 256
# Relative to the largest entry of a step. Two ways of writing one model differ by some float64 roundings.
_SAME_STEP = 1e-12
# Probes lie within this distance of zero where the bounds allow, and over four decades below it.
_PROBE_REACH, _PROBE_DECADES = 100.0, 4


def fingerprint(plant: Plant) -> Hashable:
    """Equal for plants that are written alike, and so get the same default filter. Labels do not count."""
    return _sets(plant), plant.horizon, _plain(plant.terminal), _plain(plant.dynamics)


def all_alike(plants: list[Plant]) -> bool:
    """Whether the plants have the same sets and take the same steps, however their models are written."""
    first, *others = dict.fromkeys(plants)
    if not others:
        return True
    sets, probes = _sets(first), [_probes(each) for each in (first.state_set, first.input_set)]
    steps = first.step(*probes)
    tolerance = _SAME_STEP * np.abs(np.nan_to_num(steps)).max(axis=1, keepdims=True)
    return all(
        _sets(other) == sets and np.allclose(other.step(*probes), steps, 0.0, tolerance, equal_nan=True)
        for other in others
    )


def same_state_set(plant: Plant, other: Plant) -> bool:
    return _plain(plant.state_set) == _plain(other.state_set)


def extent(polytope: Polytope) -> np.ndarray:
    """Its support in fixed directions, which tells sets apart without the costly faces of a hull."""
    oblique = np.random.default_rng(0).standard_normal((_OBLIQUE_DIRECTIONS, polytope.dim))
    return polytope.support(np.vstack([np.eye(polytope.dim), -np.eye(polytope.dim), oblique]))


def _sets(plant: Plant) -> Hashable:
    disturbances = None if plant.disturbance_set is None else extent(plant.disturbance_set)
    return _plain(plant.state_set), _plain(plant.input_set), _plain(disturbances)


def _probes(polytope: Polytope) -> np.ndarray:
    low, high = polytope.bounding_box
    rng, shape = np.random.default_rng(polytope.dim), (_PROBES, polytope.dim)
    shares = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-_PROBE_DECADES, 0, shape)
    return np.clip(np.clip(0.0, low, high) + shares * np.minimum(high - low, _PROBE_REACH), low, high)


def _plain(value: Any) -> Hashable:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, ca.Function):
        return value.serialize()
    if isinstance(value, Polytope):
        return _plain(value.H), _plain(value.h)
    if isinstance(value, Ellipsoid):
        return _plain(value.P), value.level, _plain(value.center)
    if isinstance(value, Terminal):
        return _plain(value.set), _plain(value.controller)
    array = np.asarray(value, dtype=float) + 0.0  # makes -0.0 into 0.0
    return array.shape, array.tobytes()
