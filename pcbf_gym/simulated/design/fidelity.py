"""Whether a twin that is given another's state, and its random numbers, then takes the very same steps."""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcbf_gym.simulated.hostile import AGENTS
from pcbf_gym.simulated.twin import physics
from pcbf_gym.simulated.twin.attributes import differing, generator_state, plain_values, set_generator_state
from pcbf_gym.simulated.twin.twin import PRIVATE_SEED, Twin

_ROUNDS, _STEPS_APART, _STEPS_COMPARED = 6, 7, 6
_MOST_NAMED = 4
_ADVICE = (
    "Pass snapshot=(save, restore) that copies all of the state, with whatever the environment keeps outside "
    "its attributes, and let it draw its random numbers from self.np_random."
)


def varying_model_arrays(twin: Twin, other: Twin) -> tuple[str, ...]:
    """Those of MuJoCo's model that an episode changes, as it does to place a goal. They are state."""
    if twin.model is None:
        return ()
    pairs = (
        (name, getattr(twin.model, name), getattr(other.model, name))
        for name in physics.array_names(twin.model)
    )
    return tuple(
        name for name, own, theirs in pairs if own.shape == theirs.shape and own.tobytes() != theirs.tobytes()
    )


def check_copy(twin: Twin, player: Twin, rng: np.random.Generator) -> bool:
    """Refuses a copy that misses something. Returns whether the steps draw random numbers."""
    is_noisy = False
    for round_number in range(_ROUNDS):
        agent = AGENTS["gentle" if round_number % 2 else "bang-bang"](twin.actions, rng)
        # Apart, so that whatever the copy misses is different in the two.
        for each, steps in ((twin, 1 + _STEPS_APART), (player, round_number * _STEPS_APART)):
            _wander(each, steps, rng)
        twin.follow(player.env)
        with _refusing_errors():
            twin.load()
        for action in itertools.islice(agent, _STEPS_COMPARED):
            draws, has_ended = _compare_step(twin, player, action)
            is_noisy |= draws
            if has_ended:
                break
    return is_noisy


def _wander(twin: Twin, steps: int, rng: np.random.Generator) -> None:
    twin.reset(PRIVATE_SEED + int(rng.integers(2**20)))
    for action in itertools.islice(AGENTS["gentle"](twin.actions, rng), steps):
        outcome = twin.step(action)
        if outcome.terminated or outcome.truncated:
            twin.reset(PRIVATE_SEED + int(rng.integers(2**20)))


def _compare_step(twin: Twin, player: Twin, action: np.ndarray) -> tuple[bool, bool]:
    """Whether it drew random numbers, and whether it ended the episode."""
    shared = [np.random, random]  # the modules' own generators
    before = [generator_state(each) for each in [*shared, *player.generators]]
    expected = player.step(action)
    draws = plain_values(before) != plain_values(
        [generator_state(each) for each in [*shared, *player.generators]]
    )
    for generator, state in zip([*shared, *twin.generators], before, strict=False):
        set_generator_state(generator, state)
    with _refusing_errors():
        found = twin.step(action)
    seen = [
        plain_values(each.observation, "the observation")
        | plain_values(outcome.values, "the constraints")
        | plain_values(outcome.state[: -len(outcome.values)] if each.data else (), "MuJoCo's state")
        | plain_values(outcome.terminated, "terminated")
        | plain_values(outcome.truncated, "truncated")
        for each, outcome in ((player, expected), (twin, found))
    ]
    if different := differing(*seen):
        attributes = differing(plain_values(player.sim), plain_values(twin.sim))
        raise ValueError(
            "The state does not copy from one twin to another. After the same step, they differed in "
            f"{', '.join(different[:_MOST_NAMED] + attributes[:_MOST_NAMED])}. {_ADVICE}"
        )
    return draws, expected.terminated or expected.truncated


@contextlib.contextmanager
def _refusing_errors() -> Iterator[Any]:
    try:
        yield
    except Exception as error:  # the same step worked on the other twin, so the copy is at fault
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"The state does not copy from one twin to another ({cause}). {_ADVICE}") from error
