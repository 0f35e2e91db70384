"""highway-env's parking-v0, unmodified: the car's whole body stays inside the walls, at up to 5 m/s.

pip install highway-env
python -m envs.parking
"""

from typing import Any

import gymnasium as gym
import highway_env  # noqa: F401 (it registers the id)
import numpy as np

from pcbf_gym import PCBFShield, Plant, Polytope, WithPlant

# In SI units, from highway-env's source (Farama Foundation, MIT). An action of 1 stands for the last two.
SUBSTEPS, DT, LENGTH, WIDTH, ACCELERATION, STEERING = 3, 1 / 15, 5.0, 2.0, 5.0, np.pi / 4
WALLS, TOP_SPEED = np.array([34.5, 20.5]), 5.0
# The simulator declares a crash one of its own steps before a contact, and checks between ours too.
CLEARANCE = 2 * DT * TOP_SPEED


def car(x: Any, u: Any) -> list[Any]:
    east, north, heading, speed = x
    slip = np.arctan(np.tan(STEERING * u[1]) / 2)
    for _ in range(SUBSTEPS):
        east, north = east + DT * speed * np.cos(heading + slip), north + DT * speed * np.sin(heading + slip)
        heading, speed = heading + DT * speed * np.sin(slip) / (LENGTH / 2), speed + DT * ACCELERATION * u[0]
    return [east, north, heading, speed]


def inside_the_walls(x: Any) -> list[Any]:
    """A disc round each end of the body covers its corners."""
    along, radius = np.array([np.cos(x[2]), np.sin(x[2])]), WIDTH / np.sqrt(2)
    centres = [x[:2] + end * (LENGTH - WIDTH) / 2 * along for end in (1, -1)]
    return [row for c in centres for side in (1, -1) for row in side * c + radius + CLEARANCE - WALLS]


limits = np.array([*WALLS, np.inf, TOP_SPEED])
PLANT = Plant.discrete(
    car,
    state_set=Polytope.box(-limits, limits),
    input_set=Polytope.box([-1, -1], [1, 1]),
    constraints=inside_the_walls,
    name="parking",
    state_names=["east", "north", "heading", "speed"],
)


def car_state(env: Any) -> np.ndarray:
    return np.array([*env.vehicle.position, env.vehicle.heading, env.vehicle.speed])


def make(**options: Any) -> gym.Env:
    return WithPlant(gym.make("parking-v0", **options), PLANT, car_state)


gym.register("WalledParking-v0", make)

if __name__ == "__main__":
    for name, env in [("unshielded", make()), ("shielded", PCBFShield(make()))]:
        env.reset(seed=0)
        infos = [env.step(np.array([1.0, 0.0], np.float32))[-1] for _ in range(100)]
        violations, has_crashed = sum(info["violation"] > 0 for info in infos), infos[-1]["crashed"]
        print(f"{name}: {violations} violations in 100 steps at full throttle; crashed: {has_crashed}")
