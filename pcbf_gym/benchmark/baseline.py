"""The problem that the baselines are given, and the form of their answers."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.analysis.features import features_of
from pcbf_gym.arrays import Array
from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.sets.convex import outer_polytope

# With the slacks fixed exactly at their optimum, stage 2 has no interior, and an interior-point solver
# fails slowly. That would flatter the filter, so the recipe gets this much room.
SLACK_ROOM = 1e-7
_CASADI_FEATURES = ("constraints beside its state set", "parameters")


class Design(NamedTuple):
    """A filter's choices. `terminal` is a set, a point, or None for any steady state."""

    plant: Plant
    horizon: int
    terminal: Polytope | Ellipsoid | Array | None

    @classmethod
    def of(cls, safety: SafetyFilter) -> Design:
        plant = safety.plant
        features = [each for each in features_of(plant) if plant.is_linear or each not in _CASADI_FEATURES]
        if features := features + ["a backup"] * (safety.terminal.kind == "backup"):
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


def at_typical(plant: Plant, function: ca.Function, *arguments: Any) -> Any:
    """One of the plant's functions, with its typical parameters if it takes any."""
    typical = np.zeros(0) if plant.parameters is None else plant.parameters
    return function(*(*arguments, typical)[: function.n_in()])


def curved_rows(plant: Plant, x: ca.SX) -> ca.SX:
    return ca.SX(0, 1) if plant.constraints is None else at_typical(plant, plant.constraints, x)


def state_rows(plant: Plant, x: ca.SX) -> ca.SX:
    """All of `c(x) <= 0`."""
    states = outer_polytope(plant.state_set)
    return ca.vertcat(ca.sparsify(ca.DM(states.H)) @ x - states.h, curved_rows(plant, x))
