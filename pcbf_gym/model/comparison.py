"""Is this the same plant? Within a process by how it is written, across processes by its numbers.

Stored studies hold the results of `plant_numbers` and `plant_parts`, so those must never change.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.identity import plain, probed_values, values_at
from pcbf_gym.model.plant import Plant, rules_of
from pcbf_gym.model.terminal import Terminal, has_backup
from pcbf_gym.sets.convex import Ellipsoid, InputSet, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

_OBLIQUE_DIRECTIONS, _PROBES, _STORED_PROBES = 16, 256, 8
# Relative to the largest entry of a step. Two ways of writing one model differ by some float64 roundings.
_SAME_STEP = 1e-12
# Probes lie within this distance of zero where the bounds allow, and over four decades below it.
_PROBE_REACH, _PROBE_DECADES = 100.0, 4


def fingerprint(plant: Plant) -> Hashable:
    """Equal for plants that are written alike, and so get the same default filter. Labels do not count."""
    common = _sets(plant), plant.horizon, plain(plant.terminal), plain(plant.dynamics)
    optional = plant.constraints, plant.input_constraints, plant.parameters
    is_plain = all(each is None for each in optional)
    return common if is_plain else (*common, *map(plain, optional), plant.between_steps)


def all_alike(plants: list[Plant]) -> bool:
    """Whether the plants have the same sets, constraints and steps, however their equations are written."""
    first, *others = dict.fromkeys(plants)
    if not others:
        return True
    sets = _sets(first), first.parameter_dim, first.between_steps
    if any((_sets(other), other.parameter_dim, other.between_steps) != sets for other in others):
        return False
    probes = _probes(first.state_set), _probes(first.input_set), _parameter_probes(first)
    expected = _answers(first, *probes)
    return all(all(map(_agree, _answers(other, *probes), expected)) for other in others)


def same_state_set(plant: Plant, other: Plant) -> bool:
    """Whether both measure a violation in the same way: the constraints count too."""
    first, second = ((plain(each.state_set), plain(each.constraints)) for each in (plant, other))
    return first == second


def plant_numbers(plant: Plant, terminal: Any, window: tuple[Array, Array]) -> list[Array]:
    """Its sets, and its constraints and backup at states in the `window`. What it lacks adds no numbers."""
    sets = (plant.state_set, plant.input_set, plant.disturbance_set)
    rng, p = np.random.default_rng(0), np.zeros(0) if plant.parameters is None else plant.parameters
    x, u = (
        rng.uniform(low, high, (_STORED_PROBES, len(low)))
        for low, high in (window, plant.input_set.bounding_box)
    )
    backup = Terminal(backup=traced_backup(terminal, plant)) if has_backup(terminal) else None
    values = values_at(vars(plant) | {"terminal": backup}, x, u, np.tile(p, (len(x), 1)))
    answers = [np.nan_to_num(each.T) for name, each in values.items() if name != "dynamics"]
    steps = [] if backup is None else [np.array(terminal.steps or 0, float)]
    flags = [np.ones(1)] * plant.between_steps
    return [*(_set_numbers(each) for each in sets if each is not None), p, *answers, *steps, *flags]


def plant_parts(plant: Plant) -> list[Any]:
    """What tells it from others as an argument of a measurement. What it lacks adds nothing."""
    parts: list[Any] = [plant.state_set, plant.input_set, plant.horizon, *probed_values(vars(plant)).values()]
    parts += [] if plant.parameters is None else [plant.parameters]
    parts += ["between steps"] * plant.between_steps
    return parts + ([plant.terminal.steps] if has_backup(plant.terminal) else [])


def _set_numbers(region: Polytope | Ellipsoid | FiniteSet) -> Array:
    """Stored runs know a plain polytope by its rows. Other kinds may not have theirs at hand."""
    if isinstance(region, FiniteSet):
        return region.points
    if isinstance(region, Ellipsoid):
        return np.append(region.P / region.level, region.center)
    return np.append(region.H, region.h) if type(region) is Polytope else extent(region)


@lru_cache(maxsize=16)
def extent(polytope: Polytope) -> np.ndarray:
    """Its support in fixed directions, which tells sets apart without the costly faces of a hull."""
    oblique = np.random.default_rng(0).standard_normal((_OBLIQUE_DIRECTIONS, polytope.dim))
    return polytope.support(np.vstack([np.eye(polytope.dim), -np.eye(polytope.dim), oblique]))


def _sets(plant: Plant) -> Hashable:
    disturbances = None if plant.disturbance_set is None else extent(plant.disturbance_set)
    return plain(plant.state_set), plain(plant.input_set), plain(disturbances)


def _answers(plant: Plant, x: np.ndarray, u: np.ndarray, p: np.ndarray | None) -> list[np.ndarray]:
    rules, steps = rules_of(plant), plant.step(x, u, p)
    return [steps, rules.state_values(x, p), rules.input_values(x, u, p)]


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    tolerance = _SAME_STEP * np.abs(np.nan_to_num(expected)).max(axis=1, keepdims=True)
    return found.shape == expected.shape and np.allclose(found, expected, 0.0, tolerance, equal_nan=True)


def _parameter_probes(plant: Plant) -> np.ndarray | None:
    """Around the typical ones: within half of each, or half a unit of one that is zero."""
    if plant.parameters is None:
        return None
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_PROBES, plant.parameter_dim))
    return plant.parameters + shares * np.where(plant.parameters == 0, 1.0, plant.parameters)


def _probes(region: InputSet) -> np.ndarray:
    low, high = region.bounding_box
    rng, shape = np.random.default_rng(region.dim), (_PROBES, region.dim)
    if isinstance(region, FiniteSet):
        return np.resize(region.points, shape)
    shares = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-_PROBE_DECADES, 0, shape)
    return np.clip(np.clip(0.0, low, high) + shares * np.minimum(high - low, _PROBE_REACH), low, high)
