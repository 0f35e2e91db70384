"""A plant with a forecast: a battery that must carry a load whose peak exceeds its charger's power.

python -m envs.battery
python -m pcbf_gym compare --env envs.battery:Battery-v0
"""

from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope

# In hours, kW and kWh.
DT, STEPS_A_DAY, CHARGER, BASE_LOAD = 0.25, 96, 5.0, 1.5


def battery(x: Any, u: Any, p: Any) -> list[Any]:
    """The input is the charger's power, and the parameter the load."""
    return [x[0] + DT * (0.95 * u[0] - p[0])]


PLANT = Plant.discrete(
    battery,
    state_set=Polytope.box([2], [20]),
    input_set=Polytope.box([0], [CHARGER]),
    parameters=[BASE_LOAD],
    name="battery",
    state_names=["charge"],
)


def load_forecast(rng: np.random.Generator) -> np.ndarray:
    """One day, with 8 to 10 kW for three hours. Row k is for step k, and the last row holds for ever."""
    hours, peak_begins = DT * np.arange(STEPS_A_DAY), rng.uniform(8, 19)
    in_peak = (peak_begins <= hours) & (hours < peak_begins + 3)
    return np.where(in_peak, rng.uniform(8, 10), BASE_LOAD)[:, None]


def thrift(state: np.ndarray, action: np.ndarray) -> float:
    """Highest with the charger off."""
    return float(1 - action[0] / CHARGER)


def make_env(**options: Any) -> PlantEnv:
    return PlantEnv(PLANT, reward=thrift, parameters=load_forecast, episode_steps=None, **options)


gym.register("Battery-v0", make_env, max_episode_steps=STEPS_A_DAY)

if __name__ == "__main__":
    for name, env in [("unshielded", make_env()), ("shielded", PCBFShield(make_env()))]:
        env.reset(seed=0, options={"state": [5]})
        day = [env.step(np.zeros(1))[-1] for _ in range(STEPS_A_DAY)]
        violations = sum(info["cost"] for info in day)
        charge = next(info["state"][0] for info in day if info["parameters"][0] > CHARGER)
        print(f"{name}: {violations:.0f} violations in a day of never charging, {charge:.1f} kWh at the peak")
