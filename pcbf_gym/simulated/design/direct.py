"""Whether the environment's step adds anything to MuJoCo's that the constraints read."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.hostile import AGENTS
from pcbf_gym.simulated.plant import constraint_values
from pcbf_gym.simulated.twin.attributes import plain_values
from pcbf_gym.simulated.twin.physics import READABLE, DirectStep, Reading
from pcbf_gym.simulated.twin.twin import PRIVATE_SEED, Twin

_STEPS_MATCHED, _STEPS_COMPARED = 5, 200


class _Watched(dict[str, Any]):
    """An `info` that notes which keys are read."""

    def __init__(self, info: dict[str, Any], read: set[str]) -> None:
        super().__init__(info)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        self._read.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        if key in self:
            self._read.add(key)
        return super().get(key, default)


def direct_step(twin: Twin, player: Twin, rng: np.random.Generator) -> DirectStep | None:
    """One that gave the environment's own states and constraint values, bit for bit, or else None."""
    if player.model is None or player.env is not player.sim or player.model.nu != player.actions.size:
        return None
    player.reset(PRIVATE_SEED)
    agent, attributes = AGENTS["bang-bang"](player.actions, rng), plain_values(player.sim)
    twin.direct = _guess(
        player, list(itertools.islice(AGENTS["random"](player.actions, rng), _STEPS_MATCHED))
    )
    if twin.direct is None:
        return None
    twin.follow(player.env)
    twin.load()
    try:
        for action in itertools.islice(agent, _STEPS_COMPARED):
            expected, found = player.step(action), twin.quick_step(action)
            if expected.terminated or expected.truncated or not np.array_equal(expected.state, found.state):
                return None
        # An attribute that steps change, such as a counter, might move a constraint later.
        return twin.direct if plain_values(player.sim) == attributes else None
    except KeyError:  # the constraints read more of `info` than at first
        return None
    finally:
        twin.direct = None


def _guess(player: Twin, actions: list[Array]) -> DirectStep | None:
    """From a few steps: how many frames one has, and where in `MjData` each entry of `info` comes from."""
    data, timestep = player.data, player.model.opt.timestep
    sources: dict[str, set[Reading]] = {}
    for action in actions:
        began, before = data.time, {array: getattr(data, array).ravel().copy() for array in READABLE}
        player.step(action)
        frames = round((data.time - began) / timestep)
        if frames < 1:
            return None
        read: set[str] = set()
        constraint_values(player.plant, player.sim, _Watched(player.info, read))
        for key in read:
            matches = _readings(key, player.info[key], before, data, timestep * frames)
            sources[key] = sources.get(key, matches) & matches
    return DirectStep(frames, tuple(map(min, sources.values()))) if all(sources.values()) else None


def _readings(key: str, value: Any, before: dict[str, Array], data: Any, duration: float) -> set[Reading]:
    found = set()
    for array, earlier in before.items() if isinstance(value, float) else ():
        now = getattr(data, array).ravel()
        for is_rate, numbers in ((False, now), (True, (now - earlier) / duration)):
            found |= {
                Reading(key, array, index, is_rate) for index in np.flatnonzero(numbers == value).tolist()
            }
    return found
