"""The private copy of an environment, on which plans are run."""

from __future__ import annotations

import contextlib
import copy
import math
from contextvars import ContextVar
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments import dialects
from pcbf_gym.simulated.actions import Actions
from pcbf_gym.simulated.plant import SimulatedPlant, constraint_values
from pcbf_gym.simulated.twin import attributes
from pcbf_gym.simulated.twin.attributes import Kind
from pcbf_gym.simulated.twin.layers import Env, is_namesake, paired, without_onlookers
from pcbf_gym.simulated.twin.physics import DirectStep

# No user picks this one, so a twin's random numbers are not those of the environment.
PRIVATE_SEED = 3_141_592_653
_IS_MAKING_A_TWIN = ContextVar("is_making_a_twin", default=False)
_LONGEST_OBSERVATION = 512  # a longer one is a picture, and no use as a state


class Outcome(NamedTuple):
    """Of one step. `state` is MuJoCo's positions and speeds, or else the observation; then the `values`."""

    values: Array  # of the constraints
    state: Array
    terminated: bool
    truncated: bool


class Twin:
    """`load` gives it the state of the environment that it follows, which is only read.

    `steps` counts all that it has taken. `observation` and `info` are those of its environment's last step.
    """

    def __init__(self, plant: SimulatedPlant, seed: int = PRIVATE_SEED) -> None:
        self.plant, self._made = plant, _made_by(plant)
        self.sim: Any = self._made.unwrapped
        self._seed, self.steps = seed, 0
        self.copier = attributes.Copier()
        self.direct: DirectStep | None = None
        self.model: Any = None  # MuJoCo's, if it has any
        self.data: Any = None
        self.observation: Any = None
        self.info: dict[str, Any] = {}

    def start(self, *others: Env) -> Twin:
        """Nothing is changed until it is known that `make_env` did not return one of these."""
        if any(other.unwrapped is self.sim for other in others):
            raise ValueError(
                "make_env must make a new environment at each call, as lambda: gym.make(id) does, but it "
                "returned one that is in use."
            )
        self.env = without_onlookers(self._made)
        self.actions = Actions(self.env.action_space)
        self.reset(self._seed)
        return self

    def reset(self, seed: int) -> None:
        self.observation, self.info = dialects.reset(self.env, seed)
        self._own_generator = np.random.default_rng(seed)
        parts = [part for _, part in attributes.leaves(self.env)]
        self.generators = [part for part in parts if isinstance(part, attributes.GENERATORS)]
        self.model, self.data = (
            next((part for part in parts if attributes.kind_of(part) is kind), None)
            for kind in (Kind.MUJOCO_MODEL, Kind.MUJOCO_DATA)
        )
        if self.data is not None:
            self._positions, self._speeds = self.data.qpos, self.data.qvel

    def follow(self, env: Env) -> None:
        """From now on, `load` reads this environment."""
        self._pairs = paired(self.env, env)
        self._source = env.unwrapped

    def make_noise_private(self) -> None:
        """A constructor may have seeded both alike. A generator that both were given is left alone."""
        theirs = {id(part) for _, part in attributes.leaves([source for _, source in self._pairs])}
        self.generators = [each for each in self.generators if id(each) not in theirs]
        for number, generator in enumerate(self.generators):
            attributes.reseed(generator, PRIVATE_SEED - 1 - number)

    def load(self) -> None:
        self.observation = None
        if self.plant.snapshot is None:
            self.copier.copy(self._pairs, self._own_generator)
            return
        self.copier.copy(self._pairs[:-1], self._own_generator)
        save, restore = self.plant.snapshot
        saved = save(self._source)
        with contextlib.suppress(TypeError):  # a handle that cannot be copied is no array to write into
            saved = copy.deepcopy(saved)  # or a rollout could change the environment's own arrays
        restore(self.sim, saved)

    def step(self, action: Array) -> Outcome:
        """The environment's own step."""
        stepped = dialects.as_five_values(self.env.step(self.actions.for_environment(action)))
        self.observation, _, terminated, truncated, self.info = stepped
        return self._outcome(self.info, bool(terminated), bool(truncated))

    def quick_step(self, action: Array) -> Outcome:
        """The same, but by MuJoCo alone where that was found to give the same constraint values."""
        if self.direct is None:
            return self.step(action)
        return self._outcome(self.direct(self.model, self.data, action), False, False)

    def flat(self, observation: Any) -> Array:
        """Empty if it is too long to serve as a state, or not made of numbers."""
        if not isinstance(observation, np.ndarray):
            try:
                observation = gym.spaces.flatten(self.env.observation_space, observation)
            except (NotImplementedError, AttributeError):
                return np.zeros(0)
        is_usable = isinstance(observation, np.ndarray) and observation.size <= _LONGEST_OBSERVATION
        return observation.astype(float).ravel() if is_usable else np.zeros(0)

    def _outcome(self, info: dict[str, Any], terminated: bool, truncated: bool) -> Outcome:
        self.steps += 1
        values = constraint_values(self.plant, self.sim, info)
        if self.data is None:
            state = np.concatenate([self.flat(self.observation), values])
        else:
            state = np.concatenate([self._positions, self._speeds, values])
        if math.isnan(sum(values.tolist())):
            if np.isfinite(state[: -len(values)]).all():
                raise not_a_number(values)
            values[:] = math.inf  # the simulation has diverged
        return Outcome(values, state, terminated, truncated)

    def close(self) -> None:
        self.env.close()


def _made_by(plant: SimulatedPlant) -> Env:
    if _IS_MAKING_A_TWIN.get():
        raise ValueError("make_env makes a shield, with a twin of its own. Let it make the bare environment.")
    token = _IS_MAKING_A_TWIN.set(True)
    try:
        made = gym.make(plant.make_env) if isinstance(plant.make_env, str) else plant.make_env()
    finally:
        _IS_MAKING_A_TWIN.reset(token)
    if not isinstance(made, gym.Env):
        raise TypeError(f"make_env must return one Gymnasium environment, not {type(made).__name__}.")
    return made


def not_a_number(values: Array) -> ValueError:
    return ValueError(
        f"constraints returned NaN, in {values.tolist()}. It must give a number at every state that the "
        "simulator can reach, allowed or not: a positive one where it is not."
    )


def check_is_twin_of(twin: Twin, env: Env) -> None:
    """A subclass or a base class will do: a twin may lack the environment's noise."""
    own, theirs = twin.sim, env.unwrapped
    is_related = isinstance(own, type(theirs)) or isinstance(theirs, type(own)) or is_namesake(own, theirs)
    datas = [
        part for _, part in attributes.leaves(theirs) if type(part) is type(twin.data) and part is not None
    ]
    if not is_related and twin.plant.snapshot is None:
        found = f"it is a {type(own).__name__}, not a {type(theirs).__name__}"
    elif twin.env.action_space != env.action_space:
        found = f"its actions are {twin.env.action_space}, not {env.action_space}"
    elif datas and (datas[0].qpos.shape, datas[0].xpos.shape) != (twin.data.qpos.shape, twin.data.xpos.shape):
        found = "its MuJoCo model has other joints or bodies"
    else:
        return
    raise ValueError(
        f"make_env does not make a twin of this environment: {found}. Give the id or the function that made "
        "the environment, and put any wrapper that changes actions outside the shield."
    )
