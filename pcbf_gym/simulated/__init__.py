"""The simulator as the model: a private twin of the environment, on which each plan is certified."""

from pcbf_gym.simulated.plant import SimulatedPlant

__all__ = ["SimulatedPlant"]
