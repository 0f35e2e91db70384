"""How near a state is to breaking a constraint, in terms that do not depend on its units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcbf_gym.analysis.forecasts import path_of
from pcbf_gym.model import Plant
from pcbf_gym.model.plant import row_scales, rules_of


def nearness(plant: Plant, infos: Sequence[Mapping[str, Any]], clearance: float) -> np.ndarray:
    """For each step: 0 from `clearance` half-widths inside every constraint, and 1 on one or past it."""
    if not clearance:
        return np.zeros(len(infos))
    states, parameters = path_of(infos, plant)
    with np.errstate(invalid="ignore"):
        distances = -rules_of(plant).state_values(states, parameters) / row_scales(plant, states, parameters)
    # A constraint that is not a number counts as broken, as it does in `Plant.violation`.
    return np.nan_to_num(np.clip(1 - distances.min(axis=1) / clearance, 0.0, 1.0), nan=1.0)
