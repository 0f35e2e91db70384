"""`calibrate` and `identify`: their arguments, checked."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.identification.campaign import Campaign
from pcbf_gym.identification.schedule import Schedule
from pcbf_gym.identification.simulator import Simulator
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.description import HUGE
from pcbf_gym.model.learning import standing_still
from pcbf_gym.model.measurements import measured_once
from pcbf_gym.shield.actions import check_action_space
from pcbf_gym.shield.sensor import StateFn


@measured_once
def calibrate(
    env: gym.Env[Any, Any],
    plant: Plant,
    state_fn: StateFn | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    delay: int = 0,
    state_error: ArrayLike = 0.0,
    progress: bool | None = None,
) -> Plant:
    """The plant with its equations kept, and their error against `env` measured as its `disturbance_set`.

    Agents that seek the edge of the safe set run behind the shield, in rounds, until a fresh round stays
    within the error measured before it. The result's `calibration` says what that cost and what is claimed.

    Args:
        env: The simulator, with no shield. Only `reset` and `step` are used.
        plant: The equations and the bounds. Any `disturbance_set` is replaced.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
        steps: The most simulator steps to spend; 20,000 by default.
        seed: The same seed gives the same plant, if the simulator obeys its own.
        delay, state_error: As for the shield, which must then be given the same.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Raises:
        ValueError: If the error is too large to withstand. The message has the likely cause.
    """
    _check_types(env, plant=plant)
    schedule = Schedule.of(steps, plant)
    with Simulator(
        env, plant, state_fn, delay, state_error, _generator(seed), schedule.steps, progress
    ) as simulator:
        return Campaign("calibrate", simulator, schedule, plant, has_model=True).run()


@measured_once
def identify(
    env: gym.Env[Any, Any],
    state_set: Polytope,
    state_fn: StateFn | None = None,
    prior: Plant | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    input_set: Polytope | None = None,
    state_names: Sequence[str] | None = None,
    delay: int = 0,
    state_error: ArrayLike = 0.0,
    progress: bool | None = None,
) -> Plant:
    """A plant that keeps `state_set`, whose model is learned from `env` and whose error is measured.

    It works as `calibrate` does, and fits the model again after each round. With no prior, the first round
    has no shield, and does leave the bounds.

    Args:
        prior: A plant with rough equations, to which a correction is learned.
        input_set: By default the prior's, or else the action space.
        state_names: For plots and messages.

    The other arguments are those of `calibrate`.
    """
    _check_types(env, **({} if prior is None else {"prior": prior}))
    if prior is None:
        inputs = _action_box(env) if input_set is None else input_set
        dynamics = standing_still(*(getattr(each, "dim", 1) for each in (state_set, inputs)))
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        start = Plant(dynamics, state_set, inputs, name=name, state_names=state_names)
    else:
        start = prior.replace(
            state_set=state_set,
            input_set=prior.input_set if input_set is None else input_set,
            state_names=state_names or prior.state_names,
        )
    schedule = Schedule.of(steps, start)
    with Simulator(
        env, start, state_fn, delay, state_error, _generator(seed), schedule.steps, progress
    ) as simulator:
        return Campaign("identify", simulator, schedule, start, has_model=prior is not None).run()


def _check_types(env: object, **plants: object) -> None:
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"env must be one Gymnasium environment, such as gym.make(id), not {type(env).__name__}."
        )
    for name, plant in plants.items():
        if not isinstance(plant, Plant):
            raise TypeError(
                f"{name} must be a Plant, such as Plant.continuous(...), not {type(plant).__name__}. "
                "With bounds alone, use identify(env, state_set)."
            )


def _generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return np.random.default_rng(seed)


def _action_box(env: gym.Env[Any, Any]) -> Polytope:
    space = check_action_space(env.action_space)
    if max(np.abs(space.low).max(), np.abs(space.high).max()) >= HUGE:
        raise ValueError(
            f"The action space {space} has no real limits. Give the actuators' own: "
            "identify(..., input_set=Polytope.box(low, high))."
        )
    return Polytope.box(space.low.ravel(), space.high.ravel())
