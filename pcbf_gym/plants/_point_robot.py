"""A robot among round hazards: our own simulation, after Safety-Gymnasium's point robot."""

from functools import cache
from typing import Any

import numpy as np

from pcbf_gym.model import Plant, Polytope, keep_out

HAZARD_COUNT, HAZARD_RADIUS, WALL = 8, 0.2, 2.0

_ACCELERATION, _DRAG, _TURN_RATE = 1.0, 1.0, 3.0  # a top speed of 1 m/s, which braking ends in 0.7 s
_TYPICAL_HAZARDS = [(x, y) for x in (-1.0, 0.0, 1.0) for y in (-1.0, 0.0, 1.0) if x or y]


def _ode(x: Any, u: Any, hazards: Any) -> list[Any]:
    _, _, heading, speed = x
    force, turning = u
    return [
        speed * np.cos(heading),
        speed * np.sin(heading),
        _TURN_RATE * turning,
        _ACCELERATION * force - _DRAG * speed,
    ]


def _outside_hazards(x: Any, hazards: Any) -> list[Any]:
    return [keep_out.circle(x[:2], hazards[2 * k : 2 * k + 2], HAZARD_RADIUS) for k in range(HAZARD_COUNT)]


@cache
def point_robot() -> Plant:
    """State (x, y, heading, speed) in SI units; inputs (forward force, turning), each within ±1.

    The parameters are the centres of eight hazards: x and y of the first, then of the second, and so on.
    """
    bounds = np.array([WALL, WALL, np.inf, np.inf])
    return Plant.continuous(
        _ode,
        dt=0.1,
        state_set=Polytope.box(-bounds, bounds),
        input_set=Polytope.box([-1, -1], [1, 1]),
        constraints=_outside_hazards,
        parameters=np.ravel(_TYPICAL_HAZARDS),
        horizon=12,
        terminal="steady_state",
        name="point_robot",
        state_names=("x", "y", "ψ", "v"),
    )
