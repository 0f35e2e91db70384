"""MuJoCo's InvertedPendulum-v5 with actions that act a step late, and noisy sensors.

pip install "pcbf-gym[sim]"
python -m envs.late_noisy_pendulum
python -m pcbf_gym check envs.late_noisy_pendulum:LateNoisyInvertedPendulum-v0
"""

from typing import Any

import gymnasium as gym
import numpy as np

from envs.inverted_pendulum import PLANT, mujoco_state
from envs.measured import demonstrate, stored
from envs.measured_pendulum import simulator
from pcbf_gym import PCBFShield, Plant, WithPlant, calibrate

NOISE = np.array([0.0005, 0.0005, 0.002, 0.005])  # the most, in m, rad, m/s and rad/s


class OneStepLate(gym.Wrapper):
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        self._pending = np.zeros(1, np.float32)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        acting, self._pending = self._pending, np.array(action)
        return self.env.step(acting)


def sensors(env: Any) -> np.ndarray:
    return mujoco_state(env) + env.np_random.uniform(-NOISE, NOISE)


def rig(plant: Plant, **options: Any) -> gym.Env:
    """`WithPlant` gives the true state, by which violations are judged. The filter only sees `sensors`."""
    return WithPlant(OneStepLate(simulator(**options)), plant, mujoco_state)


def calibrated(**settings: Any) -> Plant:
    equations = PLANT.replace(disturbance_set=None)
    return calibrate(rig(equations), equations, sensors, delay=1, state_error=NOISE, **settings)


def make_env(plant: Plant | None = None, **options: Any) -> gym.Env:
    """With its shield, whose options a study takes over. It takes the shield off for unshielded agents."""
    plant = plant or stored("late-noisy-pendulum", calibrated)
    return PCBFShield(rig(plant, **options), state_fn=sensors, delay=1, state_error=NOISE)


gym.register("LateNoisyInvertedPendulum-v0", make_env, max_episode_steps=200)

if __name__ == "__main__":
    demonstrate(make_env())
