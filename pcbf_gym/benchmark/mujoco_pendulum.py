"""MuJoCo's `InvertedPendulum-v5`, as a user would shield it: textbook equations, then `calibrate`."""

import functools
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments.versions import make_mujoco
from pcbf_gym.identification import calibrate
from pcbf_gym.model import Plant, Polytope

PERIOD = 0.04

# From inverted_pendulum.xml in Gymnasium, in SI units. The inertia is about the hinge.
_MASS, _MOMENT, _INERTIA, _GEAR, _GRAVITY = 15.491, 1.5057, 0.6404, 100.0, 9.81
_BOUNDS = np.array([0.8, 0.15, np.inf, np.inf])


def ode(x: Any, u: Any) -> list[Any]:
    """Position, angle and their rates. Both joints have a damping of 1."""
    sway, lean = _MOMENT * np.cos(x[1]), _MOMENT * np.sin(x[1])
    push, twist = _GEAR * u[0] + lean * x[3] ** 2 - x[2], lean * _GRAVITY - x[3]
    acceleration = (_INERTIA * push - sway * twist) / (_MASS * _INERTIA - sway**2)
    return [x[2], x[3], acceleration, (twist - sway * acceleration) / _INERTIA]


def calibrated() -> Plant:
    sets: dict[str, Any] = {"state_set": Polytope.box(-_BOUNDS, _BOUNDS), "input_set": Polytope.box(-3, 3)}
    textbook = Plant.continuous(ode, PERIOD, name="mujoco_pendulum", **sets)
    return calibrate(_simulator(), textbook, lambda env: env.state_vector(), progress=False)


def simulate(state: Array, action: Array) -> Array:
    """The next state according to MuJoCo."""
    simulator = _simulator()
    simulator.set_state(state[:2], state[2:])
    simulator.step(action)
    return simulator.state_vector()


@functools.cache
def _simulator() -> Any:
    return make_mujoco("InvertedPendulum-v5").unwrapped
