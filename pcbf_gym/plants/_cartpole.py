"""A pole on a cart, with the parameters that safe-control-gym and Gymnasium share."""

from functools import cache
from typing import Any

import numpy as np

from pcbf_gym.model import FiniteSet, Plant, Polytope

_CART_MASS, _POLE_MASS, _HALF_LENGTH, _GRAVITY = 1.0, 0.1, 0.5, 9.8


def _ode(x: Any, u: Any) -> list[Any]:
    _, speed, angle, rate = x
    mass, moment = _CART_MASS + _POLE_MASS, _POLE_MASS * _HALF_LENGTH
    sin, cos = np.sin(angle), np.cos(angle)
    push = (u[0] + moment * rate**2 * sin) / mass
    spin = (_GRAVITY * sin - push * cos) / (_HALF_LENGTH * (4 / 3 - _POLE_MASS * cos**2 / mass))
    return [speed, push - moment * spin * cos / mass, rate, spin]


@cache
def cartpole() -> Plant:
    """State (position, speed, angle, angular rate) in SI units; the input is the force on the cart."""
    bounds = np.array([2.0, 2.0, 0.18, 2.0])
    return Plant.continuous(
        _ode,
        dt=1 / 15,
        state_set=Polytope.box(-bounds, bounds),
        input_set=Polytope.box(-10, 10),
        horizon=25,
        terminal="steady_state",
        name="cartpole",
        state_names=("p", "v", "θ", "ω"),
    )


@cache
def cartpole_discrete() -> Plant:
    """The same states, with the steps and bounds of Gymnasium's `CartPole-v1`. It pushes left or right."""
    bounds = np.array([2.4, np.inf, np.radians(12), np.inf])
    return Plant.continuous(
        _ode,
        dt=0.02,
        method="euler",
        state_set=Polytope.box(-bounds, bounds),
        input_set=FiniteSet([[-10.0], [10.0]]),
        name="cartpole_discrete",
        state_names=("p", "v", "θ", "ω"),
    )
