"""A vector shield for a `SimulatedPlant`. No twin serves two environments, so each gets its own shield."""

from typing import Any

import numpy as np

from pcbf_gym.shield.masks import Mask
from pcbf_gym.shield.readings import Call, LocalEnvs
from pcbf_gym.shield.single import PCBFShield
from pcbf_gym.simulated.plant import SimulatedPlant


class OneShieldEach:
    """Wraps the environments in place. `safety` is the first one's filter."""

    def __init__(self, envs: LocalEnvs, plant: Any, **options: Any) -> None:
        if envs is None:
            raise ValueError(
                "A twin must run beside its environment, and these are in other processes. Make each one as "
                "PCBFShield(env, plant), with no vector shield around them. That runs the twins in parallel."
            )
        self._shields = [PCBFShield(env, plant, **options) for env in envs]
        envs[:] = self._shields
        first = self._shields[0]
        self.plant, self.action_space, self.safety = first.plant, first.action_space, first.safety
        self.has_masks = first._keeper.has_masks

    @property
    def correction_penalty(self) -> float:
        return self._shields[0].correction_penalty

    def set_correction_penalty(self, weight: float) -> None:
        for shield in self._shields:
            shield.correction_penalty = weight

    def masks(self, joint: bool) -> Mask:
        return np.array([shield.action_masks(joint) for shield in self._shields])


def is_simulated(plant: object, call: Call) -> bool:
    """Of the plant that was given, or else of the environments' own."""
    if plant is None and all(call("has_wrapper_attr", "_pcbf_simulated")):
        return any(call("get_wrapper_attr", "_pcbf_simulated"))
    return isinstance(plant, SimulatedPlant)
