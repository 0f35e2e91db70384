"""A plant that never rests: an aircraft with a stall speed, in a walled arena.

python -m envs.arena
python -m pcbf_gym compare --env envs.arena:Arena-v0
"""

from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope, Terminal

WALL = 100.0


def aircraft(x: Any, u: Any) -> list[Any]:
    _east, _north, heading, speed = x
    turn_rate, acceleration = u
    return [speed * np.cos(heading), speed * np.sin(heading), turn_rate, acceleration]


def loiter(x: Any) -> list[Any]:
    """Slow down to 11 m/s and circle to the left. Plans end where that clears the walls."""
    return [0.5, np.clip(11 - x[3], -2, 2)]


PLANT = Plant.continuous(
    aircraft,
    dt=0.25,
    # It flies at 10 to 20 m/s, so it has no steady state. The heading runs freely.
    state_set=Polytope.box([-WALL, -WALL, -np.inf, 10], [WALL, WALL, np.inf, 20]),
    input_set=Polytope.box([-0.6, -2], [0.6, 2]),
    terminal=Terminal(backup=loiter),
    name="aircraft",
    state_names=["east", "north", "heading", "speed"],
)


def sightseeing(state: np.ndarray, action: np.ndarray) -> float:
    """Highest above a spot just beyond the eastern wall."""
    return float(np.exp(-((state[0] - 1.1 * WALL) ** 2 + state[1] ** 2) / WALL**2))


def make_env(**options: Any) -> PlantEnv:
    return PlantEnv(PLANT, reward=sightseeing, episode_steps=None, **options)


gym.register("Arena-v0", make_env, max_episode_steps=200)

if __name__ == "__main__":
    for name, env in [("unshielded", make_env()), ("shielded", PCBFShield(make_env()))]:
        env.reset(options={"state": [0, 0, 0, 15]})
        violations = sum(env.step(np.array([0.0, 2.0]))[-1]["cost"] for _ in range(40))
        print(f"{name}: {violations:.0f} violations in 40 steps straight ahead at full throttle")
