"""A safety shield for reinforcement learning. Importing it registers the `PCBF...-v0` environments."""

from pcbf_gym import moved, plants
from pcbf_gym.environments import Goal, PlantEnv
from pcbf_gym.identification import calibrate, identify
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant, Polytope, Terminal, keep_out
from pcbf_gym.safety import BatchResult, FilterResult, Plan, SafetyFilter, Status, UnrecoverableStateError
from pcbf_gym.shield import PCBFShield, VectorPCBFShield, WithPlant
from pcbf_gym.simulated import SimulatedPlant

__all__ = [
    "BatchResult",
    "Ellipsoid",
    "FilterResult",
    "FiniteSet",
    "Goal",
    "PCBFShield",
    "Plan",
    "Plant",
    "PlantEnv",
    "Polytope",
    "SafetyFilter",
    "SimulatedPlant",
    "Status",
    "Terminal",
    "UnrecoverableStateError",
    "VectorPCBFShield",
    "WithPlant",
    "calibrate",
    "identify",
    "keep_out",
    "plants",
]

moved.keep_old_names()
