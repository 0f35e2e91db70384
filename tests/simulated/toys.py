"""Small simulators whose safe sets are known in closed form."""

import gymnasium as gym
import numpy as np

DT, WALL = 0.1, 1.0


class Cart(gym.Env):
    """A double integrator, with its state in plain attributes."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float32)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    noise, power = 0.0, 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("state", [self.np_random.uniform(-0.3, 0.3), 0.0]), float)
        return self.x.copy(), {}

    def force(self, action):
        return float(action[0])

    def step(self, action):
        shake = self.np_random.uniform(-self.noise, self.noise) if self.noise else 0.0
        self.x[1] += DT * (self.power * self.force(action) + shake)
        self.x[0] += DT * self.x[1]
        return self.x.copy(), float(self.x[0]), False, False, {"position": float(self.x[0])}


class NoisyCart(Cart):
    noise = 0.2


class SwitchedCart(Cart):
    action_space = gym.spaces.Discrete(3, start=-1)

    def force(self, action):
        assert self.action_space.contains(action)
        return float(action)


class EjectingCart(Cart):
    """A second action above 0.9 ends the episode on the spot, if the cart `may_end`."""

    action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float32)

    def __init__(self, may_end=True):
        self.may_end = may_end

    def step(self, action):
        if action[1] > 0.9 and self.may_end:
            return self.x.copy(), 0.0, True, False, {"position": float(self.x[0])}
        return super().step(action)


class SecretiveCart(Cart):
    """Its motor lags, and keeps its state in a closure."""

    def __init__(self):
        motor = [0.0]
        self.motor = lambda: motor

    def reset(self, **arguments):
        self.motor()[0] = 0.0
        return super().reset(**arguments)

    def force(self, action):
        self.motor()[0] += 0.7 * (float(action[0]) - self.motor()[0])
        return self.motor()[0]


def between_walls(sim, info):
    return [sim.x[0] - WALL, -WALL - sim.x[0]]


def brake(sim):
    return [np.clip(-sim.x[1] / DT, -1.0, 1.0)]


def stopping_point(position, speed):
    """Of a cart that moves to the right and brakes as hard as it can."""
    return position + DT * np.maximum(speed - DT * np.arange(1, 200), 0.0).sum()


def run(env, action, steps, **start):
    """The `info` of each step of one episode."""
    env.reset(seed=0, options=start or None)
    infos = []
    for _ in range(steps):
        *_, terminated, truncated, info = env.step(action)
        infos.append(info | {"terminated": terminated})
        if terminated or truncated:
            break
    return infos


def column(infos, key):
    return np.array([info[key] for info in infos])
