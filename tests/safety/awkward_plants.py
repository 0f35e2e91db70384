"""Plants with an exact model that one linearisation at one interior equilibrium says little about."""

from functools import cache

import numpy as np

from pcbf_gym import Plant, Polytope

box, inf = Polytope.box, np.inf
ONE, TWO = box(-1, 1), box([-1, -1], [1, 1])


def discrete(f, states, inputs=ONE):
    return cache(lambda: Plant.discrete(f, state_set=states, input_set=inputs))


def continuous(ode, states, inputs=ONE, dt=0.1):
    return cache(lambda: Plant.continuous(ode, dt, state_set=states, input_set=inputs))


def cart(push, states=TWO, inputs=ONE):
    return discrete(lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * push(x[1], u[0])], states, inputs)


def four_tanks(level, pump):
    out = np.array([3.5e-3, 3e-3, 2e-3, 2.5e-3]) * np.sqrt(19.62 * level)
    inflow = np.array([1.7e-4, 1.9e-4, 7.6e-4, 6.8e-4]) * pump[[0, 1, 1, 0]]
    return inflow - out + np.concatenate([out[2:], [0, 0]])


def corner(plant, side):
    return plant.input_bounds_float32[side > 0].astype(float)


AWKWARD = {
    # Steep far from rest.
    "cubic": discrete(lambda x, u: x**3 + 5 * u, box(-3, 3)),
    "quintic": discrete(lambda x, u: x**5 + 20 * u, box(-3, 3)),
    "exponential": continuous(lambda x, u: np.exp(x) - 1 - 2 * x + 5 * u, box(-4, 4), dt=0.2),
    # At rest only on a bound.
    "no reverse": continuous(
        lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), 0.1 * u[1]],
        box([-2, -2, -inf], [2, 2, inf]),
        box([0, -1], [1, 1]),
    ),
    "speed from zero": cart(lambda v, u: u - 0.1 * v**2, box([-1, 0], [1, 2])),
    "no brake": cart(lambda v, u: u - v, box([-3, -2], [3, 2]), box(0, 1)),
    "drain only": discrete(lambda x, u: 0.99 * x - 0.1 * u, box(0, 1), box(0, 1)),
    # No slope at rest, or none that stabilises.
    "dead zone": discrete(lambda x, u: 1.02 * x + 0.1 * np.where(np.abs(u) > 0.5, u, 0), ONE),
    "cubic thrust": cart(lambda v, u: u**3),
    "bilinear": discrete(lambda x, u: 1.05 * x + 0.2 * x * u, ONE),
    # Kinks, jumps and roots.
    "dry friction": cart(lambda v, u: u - np.copysign(0.3, v)),
    "quadratic drag": continuous(
        lambda x, u: np.concatenate([x[2:], u - 0.1 * x[2:] * np.linalg.norm(x[2:])]),
        box([-1] * 4, [1] * 4),
        TWO,
    ),
    "four tanks": continuous(four_tanks, box([0] * 4, [0.6] * 4), box([0.1, 0.1], [10, 10]), dt=1000 / 60),
    # States that never stop, and inputs without real limits.
    "odometer": cart(lambda v, u: u, box([-1e20, 1], [1e20, 2])),
    "runaway": discrete(lambda x, u: [x[0] + 0.1 * u[0], 1.01 * x[1]], box([-1, -inf], [1, inf])),
    "huge input": cart(lambda v, u: u, inputs=box(-1e20, 1e20)),
}
