"""The plants that the benchmark times, each with what its contenders need to know."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym import plants
from pcbf_gym.arrays import Array
from pcbf_gym.benchmark import mujoco_pendulum
from pcbf_gym.model import Plant
from pcbf_gym.plants import _car, _cartpole, _point_robot, _quadrotor_2d

MUJOCO = "mujoco_pendulum"
PAPER_PLANTS = ("linear", "nonlinear")
BUILT_IN: tuple[str, ...] = (*PAPER_PLANTS, "cartpole", "quadrotor_2d", "car", "quadrotor_linear")
BUILT_IN += ("point_robot", "cartpole_discrete")
PLANTS = (*BUILT_IN, MUJOCO)

# A plant keeps only its discrete model. The paper's nonlinear one is left out: its step of 0.5 s is too
# coarse for a condition in continuous time to say anything.
_ODES: dict[str, tuple[Callable[..., Any], float]] = {
    "cartpole": (_cartpole._ode, 1 / 15),
    "quadrotor_2d": (_quadrotor_2d._ode, 0.05),
    "car": (_car._ode, 0.05),
    "point_robot": (lambda x, u: _point_robot._ode(x, u, None), 0.1),
    MUJOCO: (mujoco_pendulum.ode, mujoco_pendulum.PERIOD),
}


class Ode(NamedTuple):
    """`dx/dt = rate(x, u)`, affine in `u`, which is held for `period`.

    `circles` repeats the plant's `constraints` as rows of x, y and radius.
    """

    rate: ca.Function
    period: float
    circles: Array | None = None


class Case(NamedTuple):
    """`simulator(state, action)` gives the true next state, where that is not the plant's own."""

    plant: Plant
    ode: Ode | None = None
    simulator: Callable[[Array, Array], Array] | None = None

    @classmethod
    def named(cls, name: str) -> Case:
        plant = mujoco_pendulum.calibrated() if name == MUJOCO else getattr(plants, name)()
        if name not in _ODES:
            return cls(plant)
        equations, period = _ODES[name]
        rate = Plant.discrete(equations, state_set=plant.state_set, input_set=plant.input_set).dynamics
        circles = None
        if name == "point_robot":
            circles = np.insert(
                np.reshape(np.asarray(plant.parameters), (-1, 2)), 2, _point_robot.HAZARD_RADIUS, axis=1
            )
        return cls(plant, Ode(rate, period, circles), mujoco_pendulum.simulate if name == MUJOCO else None)

    def step(self, state: Array, action: Array) -> Array:
        return (self.simulator or self.plant.step)(state, action)
