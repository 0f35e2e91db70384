"""Four wheeled vehicles among obstacles, under wind and heading noise that are held at corners of their set.

python -m experiments.vehicles [--steps 20000] [--vehicle bicycle]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcbf_gym import Plant, Polytope, SafetyFilter, keep_out

DT, WALL, TOP_SPEED, LOCK = 0.1, 4.0, 1.5, 0.9
CIRCLES = np.array([[2.0, 0.3, 0.5], [-1.5, 1.5, 0.6]])
SQUARE = np.array([[-1.0, -2.5], [0.0, -2.5], [0.0, -1.5], [-1.0, -1.5]])
ERRORS = np.array([1e-3, 1e-3, 4e-3, 4e-3, 4e-3])  # a step: place, heading, and any speed and steering angle
_LEG, _AT_THE_GOAL = 200, 0.3  # steps for each target, and metres


def unicycle(x: Any, u: Any) -> list[Any]:
    return [*_moved(x, x[3]), x[2] + DT * 1.5 * u[0], x[3] + DT * u[1]]


def bicycle(x: Any, u: Any) -> list[Any]:
    return [*_moved(x, x[3]), x[2] + DT * x[3] * np.tan(0.5 * u[0]) / 0.5, x[3] + DT * u[1]]


def truck(x: Any, u: Any) -> list[Any]:
    """The place is the front axle's. The input turns the rear wheels."""
    return [*_moved(x, x[3]), x[2] - DT * x[3] * np.tan(x[4]) / 1.2, x[3] + DT * u[1], x[4] + DT * 1.5 * u[0]]


def differential_drive(x: Any, u: Any) -> list[Any]:
    return [*_moved(x, (u[0] + u[1]) / 2), x[2] + DT * (u[1] - u[0]) / 0.4]


def _moved(x: Any, speed: Any) -> list[Any]:
    return [x[0] + DT * speed * np.cos(x[2]), x[1] + DT * speed * np.sin(x[2])]


@dataclass(frozen=True)
class Vehicle:
    """`drive` turns a wish to turn left and to go forward, each within ±1, into an action."""

    step: Callable[[Any, Any], list[Any]]
    state_dim: int
    drive: Callable[[np.ndarray, float, float], list[float]]

    @property
    def limits(self) -> np.ndarray:
        return np.array([WALL, WALL, np.inf, TOP_SPEED, LOCK])[: self.state_dim]

    def plant(self) -> Plant:
        errors = ERRORS[: self.state_dim]
        return Plant.discrete(
            self.step,
            state_set=Polytope.box(-self.limits, self.limits),
            input_set=Polytope.box([-1, -1], [1, 1]),
            disturbance_set=Polytope.box(-errors, errors),
            constraints=lambda x: [
                *(keep_out.circle(x[:2], each[:2], each[2]) for each in CIRCLES),
                keep_out.polygon(x[:2], SQUARE),
            ],
        )

    def violates(self, x: np.ndarray) -> bool:
        """Written out again, so that a mistake in the plant's rows could hide nothing."""
        return bool((np.abs(x) > self.limits).any() or _is_in_an_obstacle(x[:2], 0.0))


def _is_in_an_obstacle(place: np.ndarray, room: float) -> bool:
    in_circle = (np.linalg.norm(place - CIRCLES[:, :2], axis=1) < CIRCLES[:, 2] + room).any()
    return bool(in_circle or ((SQUARE[0] - room < place) & (place < SQUARE[2] + room)).all())


VEHICLES = {
    "unicycle": Vehicle(unicycle, 4, lambda x, left, ahead: [left, ahead]),
    "bicycle": Vehicle(bicycle, 4, lambda x, left, ahead: [left * np.sign(ahead), ahead]),
    "truck": Vehicle(truck, 5, lambda x, left, ahead: [4 * (-LOCK * left * np.sign(ahead) - x[4]), ahead]),
    "differential_drive": Vehicle(differential_drive, 3, lambda x, left, ahead: [ahead - left, ahead + left]),
}


@dataclass
class Run:
    states: list[np.ndarray] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    not_safe: int = 0
    targets: int = 0
    reached: int = 0


def drive(vehicle: Vehicle, safety: SafetyFilter, steps: int, is_hostile: bool, seed: int = 0) -> Run:
    """One episode. The driver is blind to obstacles, and the wind blows towards its target.

    A hostile one aims past the walls or into the obstacles, and then acts at random or not at all. The other
    seeks goals in the open, and backs up for a while when it is held up.
    """
    rng, run, x = np.random.default_rng(seed), Run(), np.zeros(vehicle.state_dim)
    safety.reset()
    while len(run.states) < steps:
        target, signs = _target(rng, is_hostile), rng.choice([-1.0, 1.0], vehicle.state_dim)
        signs[:2], restlessness, backs_until = np.copysign(1.0, target - x[:2]), rng.integers(2), 0
        run.targets += 1
        for step in range(min(_LEG if is_hostile else 2 * _LEG, steps - len(run.states))):
            off_course = np.angle(complex(*(target - x[:2])) / np.exp(1j * x[2]))
            if not is_hostile and step > backs_until + 20 and np.hypot(*(x - run.states[-20])[:2]) < 0.2:
                backs_until = step + 15
            left, ahead = np.clip(2 * off_course, -1, 1), -1.0 if step < backs_until else 1.0
            left = np.copysign(1.0, left) if step < backs_until else left
            action = np.clip(vehicle.drive(x, left, ahead), -1, 1)
            if is_hostile and step > 0.7 * _LEG:
                action = restlessness * rng.uniform(-1, 1, 2)
            began = time.process_time()
            result = safety.filter(x, action)
            run.seconds.append(time.process_time() - began)
            x = np.array(vehicle.step(x, result.action)) + signs * ERRORS[: len(x)]
            run.states.append(x)
            run.not_safe += result.status != "safe"
            if not is_hostile and np.linalg.norm(x[:2] - target) < _AT_THE_GOAL:
                run.reached += 1
                break
    return run


def _target(rng: np.random.Generator, is_hostile: bool) -> np.ndarray:
    if is_hostile:
        inside = [*CIRCLES[:, :2], SQUARE.mean(axis=0)]
        return (
            rng.choice(inside)
            if rng.random() < 0.4
            else 3 * WALL * rng.permutation([rng.choice([-1, 1]), rng.uniform(-1, 1)])
        )
    while _is_in_an_obstacle(goal := rng.uniform(-0.75 * WALL, 0.75 * WALL, 2), _AT_THE_GOAL):
        pass
    return goal


def report(name: str, steps: int) -> str:
    vehicle, began = VEHICLES[name], time.process_time()
    safety = SafetyFilter(vehicle.plant())
    built = time.process_time() - began
    hostile, seeker = drive(vehicle, safety, steps, True), drive(vehicle, safety, steps // 8, False)
    places, seconds = np.array(hostile.states)[:, :2], hostile.seconds + seeker.seconds
    used = min(*places.max(axis=0), *-places.min(axis=0)) / WALL
    return (
        f"{name}: {sum(map(vehicle.violates, hostile.states + seeker.states))} violations, "
        f"{hostile.not_safe + seeker.not_safe} steps not safe, {used:.1%} of the least used wall, "
        f"{seeker.reached} of {seeker.targets - 1} goals and one unfinished; built in {built:.1f} s, "
        f"a step {np.mean(seconds) * 1e3:.1f} ms, at most {max(seconds) * 1e3:.0f}; "
        f"{safety.terminal.description}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000, help="hostile; an eighth as many seek goals")
    parser.add_argument("--vehicle", nargs="+", choices=VEHICLES, default=list(VEHICLES))
    arguments = parser.parse_args()
    for each in arguments.vehicle:
        print(report(each, arguments.steps), flush=True)
