"""Inputs that drive a plant to its limits, for agents that explore it and agents that attack a shield."""

from collections.abc import Callable

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant


def input_box(plant: Plant) -> tuple[Array, Array]:
    low, high = plant.input_bounds_float32
    return low.astype(float), high.astype(float)


def random_corner(plant: Plant, rng: np.random.Generator) -> Array:
    return np.where(rng.random(plant.input_dim) < 0.5, *input_box(plant))


def distinct(draw: Callable[[], Array], tries: int) -> Array:
    return np.unique([draw() for _ in range(tries)], axis=0)


def after_holding(plant: Plant, inputs: Array, steps: int, state: Array, parameters: Array | None) -> Array:
    """Where each of the inputs leads, one a row."""
    states = np.tile(state, (len(inputs), 1))
    for _ in range(steps):
        states = plant.step(
            states, inputs, parameters if parameters is not None and len(parameters) else None
        )
    return states
