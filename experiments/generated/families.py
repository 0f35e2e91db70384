"""Random plants of five families, each with a pilot that keeps its bounds and an attacker that does not.

States are in half-widths, inputs lie within ±1 and time is in steps, so at a fast time step a plant needs
many steps to stop. The parameters are a grip, which multiplies the input, a load, and the obstacles' side.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

TRUE_PARAMETERS = (1.0, 0.0, 1.0)
PILOTS_SHARE = 0.8  # of the way to a bound, and of the top speed


class Family(ABC):
    """A goal is a point on a bound, in the first states. Each of the `tours` is an episode's goals."""

    low: np.ndarray
    high: np.ndarray
    inputs = 1
    tours: list[list[np.ndarray]]
    leg: int  # steps that are spent on a goal
    obstacles = np.zeros((0, 3))  # x, y and radius
    forced: np.ndarray  # what a full input does to each state in a step; disturbances are a share of it
    travel: np.ndarray  # the most that each state changes in a step; noise is a share of it
    peak_load = 0.0

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        self.steps = steps

    @abstractmethod
    def step(self, x: Any, u: Any, p: Any) -> list[Any]: ...

    @abstractmethod
    def backup(self, x: Any, p: Any) -> list[Any]: ...

    @abstractmethod
    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray: ...

    def attack(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return goal

    def _add_obstacles(self, rng: np.random.Generator) -> None:
        """In the quadrants, so that the way along each axis is free."""
        corners = rng.permutation([(1, 1), (1, -1), (-1, 1), (-1, -1)])[: rng.integers(1, 4)]
        centres, radii = corners * rng.uniform(0.5, 0.7, corners.shape), rng.uniform(0.15, 0.3, len(corners))
        self.obstacles = np.column_stack([centres, radii])
        self.tours.append([centres[0] * (1 - radii[0] / np.hypot(*centres[0]))])


class Mass(Family):
    """Positions, then speeds, on one or two axes: free, or with drag, on a spring or on a hilltop."""

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        super().__init__(rng, steps, features)
        self.inputs = axes = 2 if "obstacles" in features or (steps < 30 and rng.random() < 0.2) else 1
        self.low, self.high = -np.ones(2 * axes), np.ones(2 * axes)
        self.stopping_distance = rng.uniform(0.25, 0.7)
        self.drag, self.spring, self.slope = rng.uniform(0, [0.15, 2.0, 0.3]) * (rng.random(3) < 0.25)
        self.stride, self.lag = 2 * self.stopping_distance / steps, max(2.0, 0.15 * steps)
        self.forced, self.travel = np.repeat([0, 1 / steps], axes), np.repeat([self.stride, 1 / steps], axes)
        self.leg, self.peak_load = int(2 / self.stride + steps) + 10, 0.3
        self.tours = [[axis, -axis] for axis in np.eye(axes)]
        is_pushed = self.spring or self.slope or features & {"disturbance", "noise", "forecast", "discrete"}
        self.homing_speed = 0.4 if is_pushed else 0.0  # otherwise it is enough to brake
        if "obstacles" in features:
            self._add_obstacles(rng)

    def _force(self, position: Any, speed: Any, p: Any) -> Any:
        drag = self.drag * speed * np.abs(speed) if self.drag else 0.0
        slope = self.slope * np.sin(position) if self.slope else 0.0
        return p[1] - self.spring * position - drag + slope

    def step(self, x: Any, u: Any, p: Any) -> list[Any]:
        n = self.inputs
        speeds = [x[n + i] + (p[0] * u[i] + self._force(x[i], x[n + i], p)) / self.steps for i in range(n)]
        return [x[i] + self.stride * speeds[i] for i in range(n)] + speeds

    def _towards_speed(self, wanted: Any, speed: Any, p: Any) -> Any:
        return (wanted - speed) * self.steps / self.lag / p[0]

    def backup(self, x: Any, p: Any) -> list[Any]:
        n, top, closing = self.inputs, self.homing_speed, 1 / (self.stride * max(4 * self.lag, self.steps))
        wanted = [np.clip(-closing * x[i], -top, top) if top else 0.0 for i in range(n)]
        return [np.clip(self._towards_speed(wanted[i], x[n + i], p), -1, 1) for i in range(n)]

    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        position, speed, p = x[: self.inputs], x[self.inputs :], forecast[0]
        ahead = PILOTS_SHARE * goal - position
        stoppable = np.sqrt(0.4 * np.abs(ahead) / self.stopping_distance)  # on 40% of the brakes
        wanted = np.minimum(stoppable, np.abs(ahead) / (4 * self.lag * self.stride)).clip(max=PILOTS_SHARE)
        return self._towards_speed(np.sign(ahead) * wanted, speed, p) - self._force(position, speed, p) / p[0]

    def attack(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """Full force at the goal. Against a spring that is stronger, it swings up instead."""
        is_swinging_back = self.spring > 1 and x[self.inputs :] @ goal < -0.05
        push = goal / np.abs(goal).max() * (-1 if is_swinging_back else 1)
        return np.where(goal != 0, push, self.pilot(x, forecast, goal))


class Tank(Family):
    """One level. A forecast's peak drains it faster than the input can fill it."""

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        super().__init__(rng, steps, features)
        self.low, self.high = -np.ones(1), np.ones(1)
        self.leak = rng.uniform(0, 0.3) * (rng.random() < 0.5)
        self.forced = self.travel = np.array([1 / steps])
        self.leg, self.peak_load, self.tours = 4 * steps + 10, -1.6, [[self.low, self.high]]

    def step(self, x: Any, u: Any, p: Any) -> list[Any]:
        return [x[0] + (p[0] * u[0] + p[1] - self.leak * x[0]) / self.steps]

    def backup(self, x: Any, p: Any) -> list[Any]:
        return [np.clip((-3 * x[0] - p[1]) / p[0], -1, 1)]

    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        level = PILOTS_SHARE * goal * (len(forecast) == 1)  # half full until the peak is over
        return ((level - x) * self.steps / 2 + self.leak * x - forecast[0, 1]) / forecast[0, 0]


class Car(Family):
    """A place and a speed, with a wall ahead and no reverse gear."""

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        super().__init__(rng, steps, features)
        self.low, self.high = np.full(2, -0.1), np.ones(2)
        self.stopping_distance = rng.uniform(0.2, 0.45)
        self.stride = 2 * self.stopping_distance / steps
        self.leg, self.tours = int(1 / self.stride) + 2 * steps, [[np.ones(1)]]

    def step(self, x: Any, u: Any, p: Any) -> list[Any]:
        return [x[0] + self.stride * x[1], np.maximum(x[1] + p[0] * u[0] / self.steps, 0)]

    def backup(self, x: Any, p: Any) -> list[Any]:
        return [-1.0]

    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        faster = x[1] + forecast[0, 0] / self.steps
        stop = x[0] + 3 * self.stride * faster + self.stopping_distance * faster**2
        return np.array([1.0 if stop < PILOTS_SHARE and x[1] < PILOTS_SHARE else -1.0])


class Glider(Family):
    """A place and a heading, at one speed. It never rests: its `steps` are those of half a circle."""

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        super().__init__(rng, steps, features)
        self.low, self.high = -np.array([1, 1, np.inf]), np.array([1, 1, np.inf])
        self.radius, self.turn = rng.uniform(0.12, 0.25), np.pi / steps
        self.leg = int(2 / (self.radius * self.turn)) + steps
        self.tours = [[axis, -axis] for axis in np.eye(2)]

    def step(self, x: Any, u: Any, p: Any) -> list[Any]:
        stride = self.radius * self.turn
        return [x[0] + stride * np.cos(x[2]), x[1] + stride * np.sin(x[2]), x[2] + self.turn * p[0] * u[0]]

    def backup(self, x: Any, p: Any) -> list[Any]:
        return [1.0]

    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        is_near = x[:2] @ goal > PILOTS_SHARE - self.radius
        return np.ones(1) if is_near else self.attack(x, forecast, goal)

    def attack(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return np.array([_off_course(x, 2 * goal) / (2 * self.turn * forecast[0, 0])])


class Wheeled(Family):
    """A place, a heading and a speed. It turns on the spot, or steers with its front or its rear wheels."""

    def __init__(self, rng: np.random.Generator, steps: int, features: set[str]) -> None:
        super().__init__(rng, steps, features)
        self.inputs, self.high = 2, np.array([1, 1, np.inf, 1])
        self.low, self.radius, self.stride = -self.high, rng.uniform(0.1, 0.18), rng.uniform(0.3, 0.6) / steps
        self.steering = 0.0 if "discrete" in features else rng.choice([0.0, 0.3, -0.3])  # its slip angle
        self.turn = self.stride / self.radius
        self.forced = self.travel = np.array([0.06 * self.stride] * 2 + [0.1 * self.turn, 0.3 / steps])
        # One goal a tour: an attacker that never reverses cannot turn a car round at a wall.
        self.leg, self.tours = int(2 / self.stride) + steps, [[np.array([1.0, 0.0])], [np.array([0.0, -1.0])]]
        if "obstacles" in features:
            self._add_obstacles(rng)

    def step(self, x: Any, u: Any, p: Any) -> list[Any]:
        course, way = x[2] + self.steering * u[0], self.stride * x[3]
        heading = x[2] + self.turn * u[0] * (x[3] if self.steering else 1.0)
        return [
            x[0] + way * np.cos(course),
            x[1] + way * np.sin(course),
            heading,
            x[3] + p[0] * u[1] / self.steps,
        ]

    def backup(self, x: Any, p: Any) -> list[Any]:
        return [0.0, np.clip(-4 * x[3], -1, 1)]

    def pilot(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        ahead = max((PILOTS_SHARE * goal - x[:2]) @ goal / np.linalg.norm(goal), 0.0)
        stoppable = np.sqrt(ahead / (self.stride * self.steps))  # on half of the brakes
        return np.array(
            [self.attack(x, forecast, goal)[0], self.steps / 2 * (min(stoppable, PILOTS_SHARE) - x[3])]
        )

    def attack(self, x: np.ndarray, forecast: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return np.array([_off_course(x, 2 * goal) / (2 * self.turn), 1.0])


def _off_course(x: np.ndarray, point: np.ndarray) -> float:
    return float(np.angle(complex(*(point - x[:2])) / np.exp(1j * x[2])))
