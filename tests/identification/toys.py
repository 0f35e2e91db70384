"""Small simulators with one awkward property each."""

import gymnasium as gym
import numpy as np

from pcbf_gym import PCBFShield, Plant, Polytope, WithPlant
from pcbf_gym.analysis.trials import run_trial

BOX, INPUTS = Polytope.box([-1, -1], [1, 1]), Polytope.box(-1, 1)


def cart(x, u):
    return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * u[0]])


def spring(x, u):
    return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - 0.6 * x[0] ** 3 - 0.3 * x[0] * x[1])])


def plant_of(f, **details):
    return Plant.discrete(f, state_set=BOX, input_set=INPUTS, **details)


class Toy(gym.Env):
    """Counts its own steps, and those that end outside `bounds`."""

    def __init__(self, f=cart, start=(0.0, 0.0), spread=0.1, actions=(-1.0, 1.0), delay=0, bounds=BOX):
        self.f, self.start, self.spread, self.delay, self.bounds = f, np.array(start), spread, delay, bounds
        self.action_space = gym.spaces.Box(*(np.atleast_1d(np.float32(each)) for each in actions))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.start.shape, np.float64)
        self.steps = self.violations = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.start + self.spread * self.np_random.uniform(-1, 1, self.start.shape)
        self.queue, self.age = [np.zeros(self.action_space.shape)] * self.delay, 0
        return self.state.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.queue.append(action.astype(float))
        self.state = self.f(self.state, self.queue.pop(0))
        self.steps, self.age = self.steps + 1, self.age + 1
        self.violations += not self.bounds.contains(self.state[: self.bounds.dim])
        return np.array(self.state, float), 0.0, False, self.age >= 100, {}


def attacked(env, plant, state_fn=None, steps=300):
    return run_trial(PCBFShield(WithPlant(env, plant, state_fn)), "edge-seeking", steps, seed=99)
