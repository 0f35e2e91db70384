"""The plant that `identify` starts from: all that must be kept, and a prior's equations or none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.identification.action_codes import numbered_inputs
from pcbf_gym.learning.dynamics import standing_still
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.description import HUGE
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.sets.convex import InputSet, StateSet
from pcbf_gym.shield.actions import check_action_space
from pcbf_gym.shield.numbering import DiscreteSpace, Numbering


def starting_plant(
    env: gym.Env[Any, Any],
    state_set: StateSet,
    prior: Plant | None,
    input_set: InputSet | None,
    state_names: Sequence[str] | None,
    **rules: Any,
) -> Plant:
    """`rules` are further keywords of a plant, which are None where they were not given."""
    given = {key: value for key, value in rules.items() if value is not None}
    if prior is not None:
        inputs = prior.input_set if input_set is None else input_set
        return prior.replace(
            state_set=state_set, input_set=inputs, state_names=state_names or prior.state_names, **given
        )
    if (
        input_set is None
        and unknown_actions(env)
        and ("input_constraints" in given or has_backup(given.get("terminal")))
    ):
        raise ValueError(
            f"input_constraints and a backup speak of inputs, but those of {env.action_space} are yet to be "
            "learned. Give input_set=FiniteSet(points), where row i is the input that action i applies."
        )
    inputs = _inputs_of(env) if input_set is None else input_set
    dynamics = standing_still(*(getattr(each, "dim", 1) for each in (state_set, inputs)))
    name = env.spec.id if env.spec else type(env.unwrapped).__name__
    return Plant(dynamics, state_set, inputs, name=name, state_names=state_names, **given)


def implied_plant(arguments: Mapping[str, Any]) -> list[Plant]:
    """For a call of `identify` with functions to keep: a study must not take other ones for the same."""
    rules = {
        key: arguments.get(key) for key in ("constraints", "input_constraints", "parameters", "terminal")
    }
    env, prior = arguments["env"], arguments.get("prior")
    if all(value is None for value in rules.values()) or not (
        isinstance(env, gym.Env) and isinstance(prior, Plant | None)
    ):
        return []
    return [starting_plant(env, arguments["state_set"], prior, arguments.get("input_set"), None, **rules)]


def unknown_actions(env: gym.Env[Any, Any]) -> tuple[int, ...]:
    """The sizes of a discrete action's entries, unless their numbers will do as inputs, as any two do."""
    sizes = Numbering(env.action_space).sizes if isinstance(env.action_space, DiscreteSpace) else ()
    return sizes if max(sizes, default=0) > 2 else ()


def _inputs_of(env: gym.Env[Any, Any]) -> InputSet:
    if isinstance(env.action_space, DiscreteSpace):
        return numbered_inputs(Numbering(env.action_space).sizes)
    space = check_action_space(env.action_space)
    if max(np.abs(space.low).max(), np.abs(space.high).max()) >= HUGE:
        raise ValueError(
            f"The action space {space} has no real limits. Give the actuators' own: "
            "identify(..., input_set=Polytope.box(low, high))."
        )
    return Polytope.box(space.low.ravel(), space.high.ravel())
