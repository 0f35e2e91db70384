"""What a plant has beyond polytopes and a steady state, for the tools that must allow for it or refuse."""

from pcbf_gym.arrays import Array
from pcbf_gym.environments.window import steady_state
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant


def features_of(plant: Plant) -> list[str]:
    """In words that follow "the plant has"."""
    found = {
        "an Ellipsoid as its state set": isinstance(plant.state_set, Ellipsoid),
        "constraints beside its state set": plant.constraints is not None,
        "an Ellipsoid as its input set": isinstance(plant.input_set, Ellipsoid),
        "discrete actions": isinstance(plant.input_set, FiniteSet),
        "input constraints": plant.input_constraints is not None,
        "parameters": plant.parameter_dim > 0,
    }
    return [feature for feature, is_there in found.items() if is_there]


def calm_input(plant: Plant) -> Array:
    """That of the steady state, or else the middle of the inputs."""
    rest = steady_state(plant)
    low, high = plant.input_set.bounding_box
    return (low + high) / 2 if rest is None else rest[1]
