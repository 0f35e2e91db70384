"""The objects that release 1e755d9 pickled, and how each is put to use. Only the public interface is used.

`fixtures/pickles-1e755d9.zip` has `<name>.pkl` for each, and what `answer` gave in `<name>.answer.pkl`.
`VALUES` and `FILTERS` were pickled under constraints-oldest.txt, so that every later version reads them, and
the rest under Gymnasium 1.4 and NumPy 2, as were `agent.zip` and `normalize.pkl`: a PPO model that was taught
behind the shield and its VecNormalize, each with a plant as an attribute. Never regenerate it.
"""

import dataclasses
from functools import partial

import gymnasium as gym
import numpy as np

import pcbf_gym
from pcbf_gym import (
    Ellipsoid,
    FiniteSet,
    PCBFShield,
    Plant,
    PlantEnv,
    Polytope,
    SafetyFilter,
    Terminal,
    plants,
)
from tests.golden import around, battery, braking_car, cart, puck


def fitted():
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (600, 2)), rng.uniform(-1, 1, (600, 1))
    after = cart().step(states, actions) + rng.uniform(-1e-4, 1e-4, states.shape)
    return Plant.fit(states, actions, after, state_set=around(1, 1), input_set=around(1))


def measured_late():
    plant = fitted()
    return plant.replace(calibration=dataclasses.replace(plant.calibration, delay=1, state_error=(0.0, 0.0)))


def used(thing):
    """With all that it computes on first use, and with a stored plan."""
    answer(thing)
    return thing


VALUES = {
    "box": lambda: used(around(1, 2)),
    "hull": lambda: used(Polytope.hull([[0, 0], [1, 0], [0, 1]])),
    "inequalities": lambda: used(Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2])),
    "ellipsoid": lambda: used(Ellipsoid(np.diag([1.0, 4.0]), 2.0, [0.1, 0])),
    "finite set": lambda: used(FiniteSet([[-1, 0], [1, 0.5]])),
    "terminal": lambda: plants.linear().terminal,
    "terminal with a controller": plants.handcrafted_barrier,
    "terminal with a backup": lambda: braking_car().terminal,
    "plant": lambda: used(plants.cartpole()),
    "plant with obstacles": plants.point_robot,
    "plant with input constraints": puck,
    "plant with a backup": braking_car,
    "plant with discrete actions": plants.cartpole_discrete,
    "plant with samples of its disturbance": lambda: cart(disturbance_set=[[0, 0], [0.01, 0], [0, 0.01]]),
    "fitted plant": fitted,
    "calibration": lambda: fitted().calibration,
    "result": lambda: SafetyFilter(plants.linear()).filter([0.5, 0], [1.5]),
    "batch result": lambda: SafetyFilter(plants.linear()).filter_batch([[0.5, 0], [1.5, 0]], [1.5, 0]),
    "plan": lambda: SafetyFilter(plants.linear()).plan([1.5, 0]),
}
FILTERS = {
    "filter": lambda: used(SafetyFilter(plants.linear())),
    "filter with options": lambda: used(
        SafetyFilter(cart(), 7, "steady_state", "reference", 0.01, margin=0.1)
    ),
    "filter with a polytope": lambda: used(SafetyFilter(cart(), 6, "lqr_polytope", slack_norm=1)),
    "filter with a point": lambda: used(SafetyFilter(cart(), 20, [0.25, 0])),
    "filter with a controller": lambda: used(
        SafetyFilter(plants.nonlinear(), 1, plants.handcrafted_barrier())
    ),
    "filter with errors": lambda: used(
        SafetyFilter(cart(disturbance_set=around(0, 0.01)), state_error=0.002)
    ),
    "filter with parameters": lambda: used(SafetyFilter(battery())),
    "filter with a backup": lambda: used(SafetyFilter(braking_car())),
    "filter with its own backup": lambda: used(
        SafetyFilter(braking_car().replace(terminal=None), terminal=Terminal(backup=lambda x: [-0.5]))
    ),
    "filter with discrete actions": lambda: used(SafetyFilter(cart(FiniteSet([-1, 0, 1])))),
    "filter of a shield with a delay": lambda: used(PCBFShield(PlantEnv(measured_late()), delay=1).safety),
}
ENVIRONMENTS = {
    "spec": lambda: PCBFShield(gym.make("PCBFLinear-v0"), plants.linear(), horizon=8, margin=0.1).spec,
    "spec of a shielded id": lambda: gym.make("PCBFCartPoleShielded-v0").spec,
    "environment": lambda: used(gym.make("PCBFLinear-v0")),
    "shield": lambda: used(gym.make("PCBFLinearShielded-v0")),
    "shield with obstacles": lambda: used(gym.make("PCBFPointGoalShielded-v0")),
    "shield with discrete actions": lambda: used(PCBFShield(PlantEnv(cart(FiniteSet([-1, 0, 1]))))),
    "shield with noise": lambda: used(
        PCBFShield(pcbf_gym.WithPlant(PlantEnv(cart()), cart()), state_error=0.01)
    ),
    "vector shield": lambda: used(
        pcbf_gym.VectorPCBFShield(gym.vector.SyncVectorEnv([partial(gym.make, "PCBFLinear-v0")] * 2))
    ),
}


def answer(thing):
    """Plain values that come of using it."""
    if isinstance(thing, Polytope | Ellipsoid | FiniteSet):
        return [np.array(thing.bounding_box).tolist(), bool(thing.contains([0.6, 0.6]))]
    if isinstance(thing, Terminal):
        return [thing.set and answer(thing.set), str(thing.controller), str(thing.backup), thing.steps]
    if isinstance(thing, Plant):
        state, action = np.full(thing.state_dim, 0.9), np.ones(thing.input_dim)
        return [thing.step(state, action).tolist(), float(thing.violation(3 * state)), thing.name]
    if isinstance(thing, SafetyFilter):
        return _closed_loop(thing)
    if isinstance(thing, gym.envs.registration.EnvSpec):
        return answer(gym.make(thing))
    if isinstance(thing, gym.Env | gym.vector.VectorEnv):
        return _episode(thing)
    return [np.asarray(getattr(thing, field.name)).tolist() for field in dataclasses.fields(thing)]


def _closed_loop(safety):
    """Where an agent that only pushes ends up."""
    plant = safety.plant
    state = np.clip(np.zeros(plant.state_dim), *np.array(plant.state_set.bounding_box) * [[1.5], [1]])
    for _ in range(40):
        result = safety.filter(state, plant.input_set.bounding_box[1], plant.parameters)
        state = plant.step(state, result.action)
        assert result.status == "safe" and plant.violation(state) == 0
    return [float(state[0] / plant.state_scale[0]), safety.terminal.kind]


def _episode(env):
    env.reset(seed=0)
    space = env.action_space
    infos = [env.step(space.high if isinstance(space, gym.spaces.Box) else space.n - 1)[-1] for _ in range(5)]
    return [sorted(infos[-1]), np.ravel(infos[-1]["violation"] > 0).tolist()]
