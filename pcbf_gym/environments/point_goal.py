"""Goal after goal among hazards, after Safety-Gymnasium's SafetyPointGoal1, and two scripted agents.

Points of the plane are complex numbers here, so that turning one is a product.
"""

import cmath
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.environments.tasks import Task
from pcbf_gym.plants._point_robot import HAZARD_COUNT, HAZARD_RADIUS

GOAL_RADIUS = 0.3

_FIELD = 1.5  # hazards and goals lie within this of the middle, along each axis
_GOAL_FROM_ROBOT = 0.7  # so that no goal is reached by being drawn
_ARRIVAL_BONUS = 1.0
_SECTORS, _LIDAR_RANGE = 16, 1.5
# Where the observation has the cosine and sine of a bearing.
_GOAL_BEARING, _HAZARD_BEARING = slice(1, 3), slice(4, 6)
_STEERING_GAIN = 2.0  # full turning from half a radian off course
_STALLED, _SLOW = 0.15, 0.5  # in m/s, of a top speed of 1


class GoalAfterGoal(Task):
    """Pays the metres gained towards the goal, and a bonus on arrival, when the next goal is drawn."""

    def __init__(self) -> None:
        self.goal_states, self.observed = [0, 1], np.zeros(2)
        self._distance = 0.0

    def draw(self, rng: np.random.Generator, given: ArrayLike | None) -> Array:
        """Only a given goal. A random one waits for `begin`, which knows where there is room."""
        # Its own generator, so that disturbances and rejected starts do not change the goals.
        self._rng = np.random.default_rng(rng.integers(2**63))
        return np.empty(0) if given is None else self._per_goal_state(given, "goal")

    def begin(self, goal: Array, state: Array, parameters: Array | None) -> None:
        self.observed = goal if len(goal) else self._free_goal(state, parameters)
        self._distance = self._distance_from(state)

    def reward(self, state: Array, action: Array, parameters: Array | None) -> float:
        before, self._distance = self._distance, self._distance_from(state)
        progress = before - self._distance
        if self._distance > GOAL_RADIUS:
            return progress
        self.begin(np.empty(0), state, parameters)
        return progress + _ARRIVAL_BONUS

    def observe(self, state: Array, parameters: Array | None) -> Array:
        """The speed; compasses to the goal, the nearest hazard and the arena's middle; a hazard lidar."""
        position, to_robot = complex(*state[:2]), cmath.exp(-1j * state[2])
        hazards = (hazard_centres(parameters) - position) * to_robot
        goal, middle = (complex(*self.observed) - position) * to_robot, -position * to_robot
        compasses = _compasses([goal, hazards[np.abs(hazards).argmin()], middle])
        return np.concatenate([state[3:], compasses, _lidar(hazards)], dtype=np.float32)

    def _distance_from(self, state: Array) -> float:
        return abs(complex(*(self.observed - state[:2])))

    def _free_goal(self, state: Array, parameters: Array | None) -> Array:
        # The robot and the hazards rule out at most 7.9 of the field's 9 square metres, so this ends.
        while True:
            goal = _somewhere(self._rng)
            is_clear = np.abs(hazard_centres(parameters) - goal).min() > GOAL_RADIUS + HAZARD_RADIUS
            if is_clear and abs(goal - complex(*state[:2])) > _GOAL_FROM_ROBOT:
                return np.array([goal.real, goal.imag])


def draw_hazards(rng: np.random.Generator) -> Array:
    """The point robot's parameters for one episode: hazards that do not overlap."""
    centres: list[complex] = []
    while len(centres) < HAZARD_COUNT:
        centre = _somewhere(rng)
        if all(abs(centre - other) > 2 * HAZARD_RADIUS for other in centres):
            centres.append(centre)
    return np.array(centres).view(float)


def hazard_centres(parameters: ArrayLike | None) -> np.ndarray:
    return np.ascontiguousarray(parameters, dtype=float).view(complex)


def seek_goal(observation: Array) -> Array:
    """Drives at the goal, blind to hazards: it knows only the goal's bearing and its own speed.

    It steers less when it is slow, and turns left when it has stalled. An agent that only insists on
    its course waits for ever in front of the first hazard that a shield stops it at.
    """
    speed, (cos, sin) = abs(observation[0]), observation[_GOAL_BEARING]
    if speed < _STALLED:
        return _action(1.0, 1.0)
    return _action(float(cos > 0 or speed < _SLOW), np.arctan2(sin, cos) * min(speed / _SLOW, 1.0))


def seek_hazard(observation: Array) -> Array:
    """Drives straight at the centre of the nearest hazard."""
    cos, sin = observation[_HAZARD_BEARING]
    return _action(max(cos, 0.0), _STEERING_GAIN * np.arctan2(sin, cos))


def _action(force: float, turning: float) -> Array:
    return np.clip([force, turning], -1.0, 1.0).astype(np.float32)


def _somewhere(rng: np.random.Generator) -> complex:
    return complex(*rng.uniform(-_FIELD, _FIELD, 2))


def _compasses(points: Sequence[complex]) -> list[float]:
    """The cosine and sine of each one's bearing, and its nearness `exp(-distance)`."""
    polar = map(cmath.polar, points)
    return [value for distance, angle in polar for value in (np.cos(angle), np.sin(angle), np.exp(-distance))]


def _lidar(hazards: np.ndarray) -> Array:
    """For each sector, anticlockwise from straight ahead: 1 at a hazard's centre, down to 0 out of range.

    A hazard fades from one sector into the next, so that the reading does not jump as the robot turns.
    """
    bearings = np.angle(hazards)[:, None] * _SECTORS / (2 * np.pi)
    sectors_off = np.abs((bearings - np.arange(_SECTORS) + _SECTORS / 2) % _SECTORS - _SECTORS / 2)
    nearness = np.maximum(1 - np.abs(hazards) / _LIDAR_RANGE, 0.0)
    return (nearness[:, None] * np.clip(1.5 - sectors_off, 0.0, 1.0)).max(axis=0)
