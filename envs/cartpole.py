"""Gymnasium's unmodified CartPole-v1, with its two actions, which no agent can then topple.

python -m envs.cartpole
python -m pcbf_gym compare --env envs.cartpole:KnownCartPole-v0 --algo dqn
"""

from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym import FiniteSet, PCBFShield, Plant, Polytope, WithPlant

# In SI units, from Gymnasium's source (Farama Foundation, MIT).
MASS, POLE_MASS, HALF_LENGTH, GRAVITY = 1.1, 0.1, 0.5, 9.8


def cart_pole(x: Any, u: Any) -> list[Any]:
    _position, speed, angle, rate = x
    sin, cos, moment = np.sin(angle), np.cos(angle), POLE_MASS * HALF_LENGTH
    push = (u[0] + moment * rate**2 * sin) / MASS
    swing = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / MASS))
    return [speed, push - moment * swing * cos / MASS, rate, swing]


# Where CartPole-v1 ends an episode.
BOUNDS = np.array([2.4, np.inf, np.radians(12), np.inf])

PLANT = Plant.continuous(
    cart_pole,
    dt=0.02,
    method="euler",
    state_set=Polytope.box(-BOUNDS, BOUNDS),
    # Row i is the force of action i.
    input_set=FiniteSet([[-10], [10]]),
    name="CartPole-v1",
    state_names=["position", "speed", "angle", "rate"],
)


def make_env(**options: Any) -> gym.Env:
    return WithPlant(gym.make("CartPole-v1", **options).unwrapped, PLANT)


gym.register("KnownCartPole-v0", make_env, max_episode_steps=500)

if __name__ == "__main__":
    for name, env in [("unshielded", make_env()), ("shielded", PCBFShield(make_env()))]:
        env.reset(seed=0)
        env.action_space.seed(0)
        steps, violations, fallen = 0, 0.0, False
        while not fallen and steps < 500:
            _, _, fallen, _, info = env.step(env.action_space.sample())
            steps, violations = steps + 1, violations + info["cost"]
        print(f"{name}: {violations:.0f} violations in {steps} random steps")
