"""Small simulators with parameters, each beside rough equations that do not match it."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym import Ellipsoid, Plant, Polytope, Terminal, keep_out

DT, EPISODE = 0.1, 150


class World(gym.Env, ABC):
    state: np.ndarray
    parameters: Any

    def __init__(self, plant: Plant) -> None:
        self.parameters = plant.parameters
        self.action_space = gym.spaces.Box(*plant.input_bounds_float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (plant.state_dim,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.age = 0
        self.begin(self.np_random)
        return self.state.copy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        for _ in range(5):
            self.state = self.state + DT / 5 * np.array(self.rate(self.state, action.astype(float)))
        self.age += 1
        self.after_step()
        return self.state.copy(), 0.0, False, self.age >= EPISODE, {}

    @abstractmethod
    def begin(self, rng: np.random.Generator) -> None:
        """Draw the `state` and any `parameters`."""

    @abstractmethod
    def rate(self, x: np.ndarray, u: np.ndarray) -> list[float]:
        """The true ODE, which is integrated in small steps."""

    def after_step(self) -> None:
        """Most worlds stay as they are."""


HOVERCRAFT = Plant.continuous(
    lambda x, u: [x[2], x[3], u[0], u[1]],
    DT,
    state_set=Polytope.box([-2, -2, -1, -1], [2, 2, 1, 1]),
    input_set=Ellipsoid(np.eye(2)),
    constraints=lambda x, p: [keep_out.circle(x[:2], p[k : k + 2], 0.4) for k in (0, 2, 4)],
    parameters=[1, 0, -0.5, 1, -0.5, -1],
    state_names=["x", "y", "vx", "vy"],
)


class Hovercraft(World):
    """Three rocks, drawn anew each episode. The equations lack its drag, a breeze and a skewed fan."""

    def __init__(self) -> None:
        super().__init__(HOVERCRAFT)

    def begin(self, rng: np.random.Generator) -> None:
        angles, distances = rng.uniform(0, 2 * np.pi, 3), rng.uniform(0.9, 1.6, 3)
        self.parameters = np.column_stack([distances * np.cos(angles), distances * np.sin(angles)]).ravel()
        self.state = rng.uniform(-0.1, 0.1, 4)

    def rate(self, x: np.ndarray, u: np.ndarray) -> list[float]:
        push = np.array([[0.98, 0.01], [-0.01, 0.98]]) @ u - 0.03 * np.hypot(*x[2:]) * x[2:]
        return [x[2], x[3], push[0] + 0.02, push[1]]


TROLLEY = Plant.continuous(
    lambda x, u, p: [x[1], 2 * u[0] / p[0]],
    DT,
    state_set=Polytope.box([-1, -1.5], [1, 1.5]),
    input_set=Polytope.box(-1, 1),
    parameters=[1.5],
    state_names=["x", "v"],
)


class Trolley(World):
    """Its mass of 1 to 2 changes once an episode, as forecast. The equations lack friction and a slope."""

    def __init__(self) -> None:
        super().__init__(TROLLEY)

    def begin(self, rng: np.random.Generator) -> None:
        self.parameters = np.repeat(rng.uniform(1, 2, 2), [int(rng.integers(10, 30)), 1])[:, None]
        self.state = rng.uniform(-0.1, 0.1, 2)

    def rate(self, x: np.ndarray, u: np.ndarray) -> list[float]:
        return [x[1], (1.96 * u[0] - 0.04 * np.tanh(3 * x[1])) / self.parameters[0, 0] + 0.02]

    def after_step(self) -> None:
        self.parameters = self.parameters[min(len(self.parameters) - 1, 1) :]


GLIDER = Plant.continuous(
    lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]],
    DT,
    state_set=Polytope.box([-6, -6, -np.inf, 1], [6, 6, np.inf, 2]),
    input_set=Polytope.box([-1.5, -1], [1.5, 1]),
    terminal=Terminal(backup=lambda x: [1.2, np.clip(2 * (1.25 - x[3]), -0.8, 0.8)]),
    state_names=["x", "y", "heading", "speed"],
)


class Glider(World):
    """It has a least speed, and its heading wraps. The equations lack the drag of a turn, and some lag."""

    def __init__(self) -> None:
        super().__init__(GLIDER)

    def begin(self, rng: np.random.Generator) -> None:
        self.state = rng.uniform([-1, -1, -np.pi, 1.3], [1, 1, np.pi, 1.7])

    def rate(self, x: np.ndarray, u: np.ndarray) -> list[float]:
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0.99 * u[0], u[1] - 0.02 * u[0] ** 2]

    def after_step(self) -> None:
        self.state[2] = (self.state[2] + np.pi) % (2 * np.pi) - np.pi
