"""`calibrate` and `identify`: their arguments, checked."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.identification.campaign import Campaign
from pcbf_gym.identification.exploration import explore
from pcbf_gym.identification.rounds import Collector
from pcbf_gym.identification.schedule import Schedule
from pcbf_gym.identification.simulator import Simulator
from pcbf_gym.identification.start import implied_plant, starting_plant, unknown_actions
from pcbf_gym.identification.twin_margin import with_measured_margin
from pcbf_gym.model import Plant
from pcbf_gym.model.measurements import measured_once, measured_once_by
from pcbf_gym.model.plant import Equations
from pcbf_gym.model.terminal import TerminalChoice
from pcbf_gym.sets.convex import InputSet, StateSet
from pcbf_gym.shield.parameters import ParameterFn
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.simulated import refuse_options_for_equations
from pcbf_gym.simulated import SimulatedPlant


@measured_once
def calibrate(
    env: gym.Env[Any, Any],
    plant: Plant | SimulatedPlant,
    state_fn: StateFn | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    delay: int = 0,
    state_error: ArrayLike = 0.0,
    progress: bool | None = None,
    parameter_fn: ParameterFn | None = None,
) -> Plant:
    """The plant with its equations kept, and their error against `env` measured as its `disturbance_set`.

    Agents that seek the edge of the safe set run behind the shield, in rounds, until a fresh round stays
    within the error measured before it. The result's `calibration` says what that cost and what is claimed.
    Given a `SimulatedPlant`, it returns one whose `margin` is measured, by `steps` and `seed`.

    Args:
        env: The simulator, with no shield. Only `reset` and `step` are used.
        plant: The equations and all that it must keep. Any `disturbance_set` is replaced.
        state_fn: Gets the unwrapped environment and returns the plant's state. By default, its `state`.
        steps: The most simulator steps to spend; 20,000 by default.
        seed: The same seed gives the same plant, if the simulator obeys its own.
        delay, state_error: As for the shield. Filters and shields of the result default to them.
        progress: Whether to show a progress bar. By default, only on a terminal.
        parameter_fn: As for the shield. Each step's error is measured with the parameters of that step.

    Raises:
        ValueError: If the error is too large to withstand. The message has the likely cause.
    """
    if isinstance(plant, SimulatedPlant):
        _check_types(env)
        unused = {"delay": delay or None, "state_error": state_error if np.any(state_error) else None}
        refuse_options_for_equations(state_fn=state_fn, parameter_fn=parameter_fn, **unused)
        return cast(Any, with_measured_margin(env, plant, steps, _generator(seed), progress))
    _check_types(env, plant=plant)
    schedule = Schedule.of(steps, plant)
    with Simulator(
        env, plant, state_fn, parameter_fn, delay, state_error, _generator(seed), schedule.steps, progress
    ) as simulator:
        return Campaign("calibrate", Collector(simulator), schedule, None, None).run()


@measured_once_by(implied_plant)
def identify(
    env: gym.Env[Any, Any],
    state_set: StateSet,
    state_fn: StateFn | None = None,
    prior: Plant | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    input_set: InputSet | None = None,
    state_names: Sequence[str] | None = None,
    delay: int = 0,
    state_error: ArrayLike = 0.0,
    progress: bool | None = None,
    constraints: Equations | Sequence[Equations] | None = None,
    input_constraints: Equations | Sequence[Equations] | None = None,
    parameters: ArrayLike | None = None,
    parameter_fn: ParameterFn | None = None,
    terminal: TerminalChoice | None = None,
) -> Plant:
    """A plant that keeps `state_set`, whose model is learned from `env` and whose error is measured.

    It works as `calibrate` does, and fits the model again after each round. With no prior, the first round
    has no shield, and does leave the bounds.

    Args:
        prior: A plant with rough equations, to which a correction is learned.
        input_set: By default the prior's, or else the action space. Discrete actions get a `FiniteSet`,
            whose rows are learned from what each action does.
        state_names: For plots and messages.
        constraints, input_constraints, parameters, terminal: As for any plant; by default the prior's. The
            effect of a parameter on the steps is learned, unless only constraints read it.

    The other arguments are those of `calibrate`.
    """
    _check_types(env, **({} if prior is None else {"prior": prior}))
    rules = {
        "constraints": constraints,
        "input_constraints": input_constraints,
        "parameters": parameters,
        "terminal": terminal,
    }
    start = starting_plant(env, state_set, prior, input_set, state_names, **rules)
    sizes = unknown_actions(env) if prior is None and input_set is None else ()
    schedule = Schedule.of(steps, start, sizes)
    with Simulator(
        env, start, state_fn, parameter_fn, delay, state_error, _generator(seed), schedule.steps, progress
    ) as simulator:
        collector = Collector(simulator)
        explored = explore(collector, schedule.unshielded, bool(sizes)) if prior is None else None
        return Campaign("identify", collector, schedule, explored, terminal).run()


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
