"""Every kind of plant, and how its golden trace was recorded. Only the public interface is used.

`fixtures/golden-1e755d9.npz` is what `recorded()` gave on that commit. Never regenerate it, and so never
change a case: add another fixture instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym import FiniteSet, PCBFShield, Plant, PlantEnv, Polytope, SafetyFilter, Terminal, plants

box, inf = Polytope.box, np.inf
EPISODE_STEPS = 40


class Case(NamedTuple):
    """An episode begins at each of `starts`. `is_convex` says that the nearest safe action is unique."""

    build: Callable[[], SafetyFilter]
    starts: list[list[float]]
    is_convex: bool = False
    forecast: Callable[[int], Any] = lambda step: None
    noise: Any = 0.0
    effort: Any = 1.0  # the share of each input's range that the agent uses


def around(*half_widths):
    return box(-np.array(half_widths), half_widths)


def cart(inputs=None, **details):
    sets = {"state_set": around(1, 1), "input_set": inputs or around(1)}
    return Plant.linear([[1, 0.1], [0, 1]], [0.005, 0.1], **sets, **details)


def battery():
    sets = {"state_set": box(1, 20), "input_set": box(0, 5)}
    return Plant.discrete(lambda x, u, p: [x[0] + 0.25 * (u[0] - p[0])], parameters=[2], **sets)


def loads(step):
    return np.repeat([2.0, 9.0, 2.0], [10, 8, EPISODE_STEPS])[step:, None][:19]


def glider():
    return Plant.continuous(
        lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]],
        0.2,
        state_set=box([-5, -5, -inf, 1], [5, 5, inf, 2]),
        input_set=around(1, 1),
        terminal=Terminal(backup=lambda x: [1, np.clip(5 * (1 - x[3]), -1, 1)]),
    )


def braking_car():
    return Plant.discrete(
        lambda x, u: [x[0] + 0.1 * x[1], np.maximum(x[1] + 0.5 * u[0], 0)],
        state_set=box([-1, -1], [60, 20]),
        input_set=around(1),
        terminal=Terminal(backup=lambda x: [-1]),
    )


def puck():
    return Plant.linear(
        np.kron([[1, 0.1], [0, 1]], np.eye(2)),
        np.kron([[0.005], [0.1]], np.eye(2)),
        state_set=around(1, 1, 1, 1),
        input_set=around(1, 1),
        input_constraints=lambda x, u: [u @ u - 1],
    )


def of(plant, **options):
    return lambda: SafetyFilter(plant(), **options)


def disturbed(plant, *half_widths):
    return lambda: plant().replace(disturbance_set=around(*half_widths))


AT_REST, HAZARDS = [[0.0] * 4] * 2, np.ravel([(x, y) for x in (-1, 0.1, 1) for y in (-1, 0.2, 1)][1:])
POLE_NOISE = np.array([1e-3, 1e-3, 2e-4, 1e-3])
CASES = {
    "linear": Case(of(plants.linear), [[0, 0], [0.5, 0]], is_convex=True),
    "linear, tightened": Case(of(plants.linear, tightening=0.005), [[0, 0]], is_convex=True),
    "linear, ellipsoid": Case(of(cart, horizon=15, terminal="ellipsoid"), [[0, 0], [0.5, 0]], is_convex=True),
    "linear, automatic": Case(of(cart), [[0, 0], [0.5, 0.5]], is_convex=True),
    "linear, twelve states": Case(of(plants.quadrotor_linear), [[0.0] * 12], is_convex=True),
    "linear, recovery": Case(of(plants.linear), [[1.5, 0], [-1.2, 0.3], [0.9, 0.9]], is_convex=True),
    "linear, unrecoverable": Case(of(plants.linear), [[30, 30], [-40, 0]]),
    "linear, disturbance": Case(of(disturbed(cart, 0.002, 0.01)), [[0, 0], [0.5, 0]]),
    "linear, state_error": Case(of(cart, state_error=0.005), [[0, 0], [0.5, 0]], noise=0.005),
    "nonlinear": Case(of(plants.nonlinear), [[0, 0], [0.05, -0.1]]),
    "nonlinear, ellipsoid": Case(
        of(plants.nonlinear, horizon=1, terminal=plants.handcrafted_barrier()), [[0, 0]]
    ),
    "cart-pole": Case(of(plants.cartpole), AT_REST),
    "cart-pole, recovery": Case(of(plants.cartpole), [[0, 0, 0.25, 0], [2.1, 0, 0, 0]]),
    "cart-pole, disturbance": Case(of(disturbed(plants.cartpole, *POLE_NOISE)), AT_REST),
    "cart-pole, state_error": Case(of(plants.cartpole, state_error=POLE_NOISE), AT_REST, noise=POLE_NOISE),
    "car": Case(of(plants.car), AT_REST),
    "obstacles": Case(
        of(plants.point_robot),
        [[0.4, 0.15, 0, 0.3], [-0.6, -0.5, 0.6, 0.5], [0.6, 0.6, 0.6, 0]],
        forecast=lambda _: HAZARDS,
        effort=[1, 0.1],
    ),
    "input constraints": Case(of(puck), AT_REST),
    "forecast": Case(of(battery), [[1.6], [18]], is_convex=True, forecast=loads),
    "backup, orbit": Case(of(glider), [[0, 0, 0, 1.5], [2, 2, 1, 1.5]]),
    "backup, braking": Case(of(braking_car), [[20, 15], [50, 5]]),
    "discrete": Case(of(lambda: cart(FiniteSet([-1, 0, 1]))), [[0, 0], [0.5, 0]]),
    "discrete, cart-pole": Case(of(plants.cartpole_discrete), AT_REST),
    "delay": Case(
        lambda: PCBFShield(PlantEnv(cart()), delay=2).safety, [[0] * 4, [0.5, 0, 0, 0]], is_convex=True
    ),
}


def episode(case, safety, start, rng):
    """An agent that holds a corner of the inputs for a while, or now and then a point inside them."""
    plant, state = safety.plant, np.array(start, float)
    low, high = np.multiply(plant.input_set.bounding_box, case.effort)
    safety.reset()
    for step in range(EPISODE_STEPS):
        if step % 14 == 0:
            proposal = np.where(rng.random(len(low)) < 0.5 + 0.3 * (step == 0), high, low)
        if step == 28 and not isinstance(plant.input_set, FiniteSet):
            proposal = rng.uniform(low, high)
        reading, forecast = state + case.noise * rng.uniform(-1, 1, len(state)), case.forecast(step)
        result = safety.filter(reading, proposal, forecast)
        yield step, reading, proposal, result.action, str(result.status), result.value
        state = plant.step(state, result.action, None if forecast is None else np.atleast_2d(forecast)[0])
        if plant.disturbance_set is not None:
            state = state + rng.uniform(*plant.disturbance_set.bounding_box)
        if result.status == "unrecoverable" and step == 4:
            return


def recorded():
    columns, arrays = ("steps", "states", "proposals", "actions", "statuses", "values"), {}
    for name, case in CASES.items():
        safety, rng = case.build(), np.random.default_rng(0)
        rows = [row for start in case.starts for row in episode(case, safety, start, rng)]
        arrays |= {
            f"{name}/{key}": np.array(each)
            for key, each in zip(columns, zip(*rows, strict=True), strict=True)
        }
    return arrays
