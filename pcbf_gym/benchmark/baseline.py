"""The problem that the baselines are given, and the form of their answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcbf_gym.analysis.features import features_of
from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.model.arrays import Array
from pcbf_gym.safety import SafetyFilter

# With the slacks fixed exactly at their optimum, stage 2 has no interior, and an interior-point solver
# fails slowly. That would flatter the filter, so the recipe gets this much room.
SLACK_ROOM = 1e-7


class Design(NamedTuple):
    """A filter's choices. `terminal` is a set, a point, or None for any steady state."""

    plant: Plant
    horizon: int
    terminal: Polytope | Ellipsoid | Array | None

    @classmethod
    def of(cls, safety: SafetyFilter) -> Design:
        plant = safety.plant
        if features := features_of(plant) + ["a backup"] * (safety.terminal.kind == "backup"):
            raise ValueError(
                f"The baselines solve the paper's problem, and would ignore {' and '.join(features)}. "
                "Time this plant's filter with pcbf-gym check."
            )
        if safety.terminal.kind != "point":
            return cls(plant, safety.horizon, safety.terminal.set)
        point = plant.equilibrium[0] if isinstance(plant.terminal, str | None) else plant.terminal
        return cls(plant, safety.horizon, np.array(point, dtype=float))


class Answer(NamedTuple):
    """The fields of a filter's result that the benchmark reads; `fallback` marks a failed solve."""

    action: Array
    fallback: bool
