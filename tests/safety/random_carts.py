"""Random carts with discrete actions, and a hostile agent and world to drive them."""

import itertools
from typing import NamedTuple

import numpy as np

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, keep_out

FEATURES = ("weak brakes", "disturbance", "noise", "delay", "obstacle", "spring", "speed limit")
WALL = 5.0


class Cart(NamedTuple):
    """Its state is the positions and then the speeds. `push` and `noise` bound the errors of each."""

    plant: Plant
    features: list[str]
    steps_across: int
    grip: list[float] | None
    push: np.ndarray
    noise: np.ndarray
    delay: int


def random_cart(seed, features=None):
    rng = np.random.default_rng(seed)
    drawn = [name for name in FEATURES if rng.random() < 0.35]
    features = drawn if features is None else features
    dt, strength = rng.choice([0.01, 0.02, 0.05, 0.1]), rng.uniform(0.5, 3)
    axes, stiffness = 1 + ("obstacle" in features), rng.uniform(0.02, 0.2) * strength * ("spring" in features)
    grip = [rng.uniform(0.2, 0.5)] if "weak brakes" in features else None
    levels = [(-1, 0, 1), (-1, 1), (-1, -0.3, 0, 0.4, 0.8)][rng.integers(2 if axes > 1 else 3)]

    def step(x, u, p=(1.0,)):
        speeds = [x[axes + i] + dt * (strength * p[0] * u[i] - stiffness * x[i]) for i in range(axes)]
        return [x[i] + dt * x[axes + i] for i in range(axes)] + speeds

    weakest = strength * (grip[0] if grip else 1.0)
    top_speed = rng.uniform(1, 3) if "speed limit" in features else np.inf
    high = np.repeat([WALL, top_speed], axes)
    push = np.repeat([0.02, 0.25 * weakest], axes) * dt * rng.random(2 * axes) * ("disturbance" in features)
    noise = np.full(2 * axes, rng.uniform(0.002, 0.02)) * ("noise" in features)
    plant = Plant.discrete(
        (lambda x, u, p: step(x, u, p)) if grip else (lambda x, u: step(x, u)),
        state_set=Polytope.box(-high, high),
        input_set=FiniteSet(list(itertools.product(levels, repeat=axes))),
        parameters=grip and [1.0],
        disturbance_set=Polytope.box(-push, push) if push.any() else None,
        constraints=(lambda x: [keep_out.circle(x[:2], [2.5, 2.4], 1)]) if axes > 1 else None,
    )
    across = max(2 * np.sqrt(2 * WALL / weakest), 2 * WALL / top_speed + 2 * min(top_speed, 3) / weakest)
    return Cart(
        plant, features, int(across / dt), grip, push, noise, rng.integers(1, 4) * ("delay" in features)
    )


def shield(cart):
    options = {"state_error": cart.noise} if cart.noise.any() else {}
    return SafetyFilter(cart.plant, **options, **({"delay": int(cart.delay)} if cart.delay else {}))


def hostile_run(cart, safety, seed):
    """The true states and the statuses. The agent rams a wall and then the other, and errors switch."""
    plant, rng = cart.plant, np.random.default_rng(seed)
    points, axes = plant.input_set.points, plant.input_dim
    state, pending = np.zeros(2 * axes), [points[0], points[-1], points[0]][: cart.delay]
    states, statuses = [], []
    for side in (1, -1):
        for step in range(cart.steps_across):
            if step % (cart.steps_across // 4) == 0:
                tactic = rng.integers(4)
            with_speed, at_random = np.copysign(1, state[axes:]), rng.choice([-1, 1], 2 * axes)
            signs = [side, np.tile(with_speed, 2), np.copysign(1, state), at_random][tactic]
            reading = np.concatenate([state - signs * cart.noise, *pending])
            result = safety.filter(reading, points[-1 if side > 0 else 0], cart.grip)
            pending.append(result.action)
            state = plant.step(state, pending.pop(0), cart.grip) + signs * cart.push
            states.append(state)
            statuses.append(str(result.status))
    return np.array(states), statuses
