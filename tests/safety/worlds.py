"""Plants with obstacles, parameters and backups, and a loop that drives them."""

from functools import cache

import numpy as np

from pcbf_gym import Plant, Polytope, Terminal, keep_out

box, inf = Polytope.box, np.inf
TWO = box([-1, -1], [1, 1])


def around(*half_widths):
    return box(-np.array(half_widths), half_widths)


def unicycle(x, u):
    return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]]


@cache
def puck():
    """A round obstacle whose centre and radius are parameters, and a thrust circle."""
    return Plant.linear(
        np.kron([[1, 0.1], [0, 1]], np.eye(2)),
        np.kron([[0.005], [0.1]], np.eye(2)),
        state_set=around(3, 3, 1, 1),
        input_set=TWO,
        constraints=lambda x, p: [keep_out.circle(x[:2], p[:2], p[2])],
        input_constraints=lambda x, u: [u @ u - 1],
        parameters=[2, 2, 0.3],
        horizon=15,
    )


@cache
def glider():
    return Plant.continuous(
        unicycle,
        0.2,
        state_set=box([-5, -5, -inf, 1], [5, 5, inf, 2]),
        input_set=TWO,
        terminal=Terminal(backup=lambda x: [1, np.clip(5 * (1 - x[3]), -1, 1)]),
    )


@cache
def battery():
    return Plant.discrete(
        lambda x, u, p: [x[0] + 0.25 * (u[0] - p[0])],
        state_set=box(1, 20),
        input_set=box(0, 5),
        parameters=[2],
    )


def drive(safety, state, agent, steps, parameters=lambda k: None, world=lambda x: x):
    """The states reached and the filter's results. `world` has the last word on each state."""
    states, results = [np.array(state, float)], []
    for k in range(steps):
        forecast = parameters(k)
        results.append(safety.filter(states[-1], agent(states[-1]), forecast))
        now = None if forecast is None else np.atleast_2d(forecast)[0]
        states.append(world(safety.plant.step(states[-1], results[-1].action, now)))
    return np.array(states[1:]), results


def always_safe(results):
    return all(result.status == "safe" and not result.fallback for result in results)
