"""What a study uses in place of a `Plant`, for a `SimulatedPlant` or an environment with only a cost."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.environments import dialects

NO_STATE = np.zeros(0)
NO_PLANE: dict[str, Any] = {"axes": [], "has_scenes": False}


class WithCost(gym.Wrapper[Any, Any, Any, Any]):
    """Gives `info` the keys that a study records. With no `violation`, the cost is taken for it."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = dialects.reset(self.env, seed, options)
        return observation, {"violation": 0.0, **info, "state": NO_STATE}

    def step(self, action: Any) -> dialects.FiveValues:
        observation, reward, terminated, truncated, info = dialects.as_five_values(self.env.step(action))
        if "cost" not in info:
            raise ValueError(
                f"{type(self.unwrapped).__name__} has no plant, and no info['cost'] to count violations by. "
                "Report a cost, or register it wrapped in pcbf_gym.WithPlant(env, plant)."
            )
        info = {"violation": float(info["cost"]), **info, "state": NO_STATE}
        return observation, reward, terminated, truncated, info


class SafeUnlessViolating:
    """The judge of starts where no filter can be asked about a state. A study asks only if it is allowed."""

    horizon = 0

    def is_safe(self, x: Any, parameters: Any = None) -> bool:
        return True

    def value(self, x: Any, parameters: Any = None) -> float:
        return math.inf
