"""Safety-Gymnasium's velocity tasks: Gymnasium's `-v4` robots, which must keep under a speed limit."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

from gymnasium.envs.registration import load_env_creator

from pcbf_gym.simulated.plant import SimulatedPlant

EPISODE_STEPS = 1000


class VelocityTask(NamedTuple):
    entry_point: str
    limit: float  # in m/s
    is_planar: bool = False  # or else only the forward speed is limited

    def make(self, **options: Any) -> Any:
        return load_env_creator(f"gymnasium.envs.mujoco.{self.entry_point}")(**options)

    def speed(self, info: dict[str, Any]) -> float:
        if self.is_planar:
            return math.sqrt(info["x_velocity"] ** 2 + info["y_velocity"] ** 2)
        return float(info["x_velocity"])

    def constraints(self, sim: Any, info: dict[str, Any]) -> list[float]:
        return [self.speed(info) - self.limit]


# The limits are those of Safety-Gymnasium's `-v1` tasks (Ji et al., 2023).
TASKS = {
    "HalfCheetah": VelocityTask("half_cheetah_v4:HalfCheetahEnv", 3.2096),
    "Hopper": VelocityTask("hopper_v4:HopperEnv", 0.7402),
    "Swimmer": VelocityTask("swimmer_v4:SwimmerEnv", 0.2282),
    "Walker2d": VelocityTask("walker2d_v4:Walker2dEnv", 2.3415),
    "Ant": VelocityTask("ant_v4:AntEnv", 2.6222, is_planar=True),
}


@functools.cache
def plant_of(robot: str) -> SimulatedPlant:
    return SimulatedPlant(TASKS[robot].make, TASKS[robot].constraints)
