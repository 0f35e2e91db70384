"""Larger versions of a plant, to see how time and memory grow."""

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.model import Plant, Polytope
from pcbf_gym.safety import SafetyFilter

FACTOR = 10
_COUPLING = 0.01


def enlarged(plant: Plant) -> dict[str, Plant]:
    """The plant with `FACTOR` times its horizon, and with `FACTOR` times its states and inputs."""
    safety = SafetyFilter(plant)
    terminal: Any = safety.terminal.kind if plant.terminal is None else plant.terminal
    return {
        f"{FACTOR} × horizon": plant.replace(horizon=FACTOR * safety.horizon, terminal=terminal),
        f"{FACTOR} × states": ring(plant, FACTOR).replace(horizon=safety.horizon),
    }


def ring(plant: Plant, copies: int) -> Plant:
    """Copies of a plant with box constraints, each pulled slightly towards the next, so none decouples."""
    x, u = ca.SX.sym("x", plant.state_dim, copies), ca.SX.sym("u", plant.input_dim, copies)
    pull = _COUPLING * (ca.horzcat(x[:, 1:], x[:, 0]) - x)
    successor = plant.dynamics.map(copies)(x, u) + pull
    state_set, input_set = (
        Polytope.box(*(np.tile(bound, copies) for bound in box.bounding_box))
        for box in (plant.state_set, plant.input_set)
    )
    dynamics = ca.Function("ring", [ca.vec(x), ca.vec(u)], [ca.vec(successor)])
    return Plant(dynamics, state_set, input_set, name=plant.name)
