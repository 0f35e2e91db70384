"""A plant's sets, constraints and backup as numbers, by which a study notices that it has changed."""

from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments.fingerprint import extent
from pcbf_gym.environments.window import state_window
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant, Polytope
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.terminal import has_backup

_PROBES = 8


def plant_numbers(plant: Plant, terminal: Any) -> list[Array]:
    """What a plant lacks adds no numbers, so runs that were stored before it could have it still match."""
    sets = (plant.state_set, plant.input_set, plant.disturbance_set)
    numbers = [_set_numbers(each) for each in sets if each is not None]
    rng, p = np.random.default_rng(0), np.zeros(0) if plant.parameters is None else plant.parameters
    x, u = (
        rng.uniform(low, high, (_PROBES, len(low))).T
        for low, high in (state_window(plant), plant.input_set.bounding_box)
    )
    answers = [] if plant.constraints is None else [plant.constraints(x, p)]
    answers += [] if plant.input_constraints is None else [plant.input_constraints(x, u, p)]
    answers += [traced_backup(terminal, plant)(x, p), terminal.steps or 0] if has_backup(terminal) else []
    return [*numbers, p, *(np.nan_to_num(np.array(answer, dtype=float)) for answer in answers)]


def _set_numbers(region: Polytope | Ellipsoid | FiniteSet) -> Array:
    """Stored runs know a plain polytope by its rows. Other kinds may not have theirs at hand."""
    if isinstance(region, FiniteSet):
        return region.points
    if isinstance(region, Ellipsoid):
        return np.append(region.P / region.level, region.center)
    return np.append(region.H, region.h) if type(region) is Polytope else extent(region)
