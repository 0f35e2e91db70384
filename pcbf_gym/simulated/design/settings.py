"""The attributes in which the user's environment was set up differently from its twin."""

from __future__ import annotations

import copy
from typing import Any

from pcbf_gym.simulated.twin.attributes import PRIVATE_NAMES, Kind, kind_of, leaves, plain_values
from pcbf_gym.simulated.twin.layers import Env
from pcbf_gym.simulated.twin.physics import owns


def plain_attributes(sim: Any) -> dict[str, Any]:
    """A copy of those that are numbers, text, arrays, or sequences and mappings of such."""

    def is_plain(value: Any) -> bool:
        parts = [part for _, part in leaves(value)]
        are_values = all(kind_of(part) in (Kind.CONSTANT, Kind.ARRAY) for part in parts)
        return kind_of(value) is not Kind.OBJECT and are_values and not any(map(owns, parts))

    own = vars(sim).items()
    return {
        name: copy.deepcopy(value) for name, value in own if name not in PRIVATE_NAMES and is_plain(value)
    }


def unchanged(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in before.items() if name in after and _are_equal(value, after[name])}


def settings_of(env: Env, constants: dict[str, Any]) -> dict[str, Any]:
    """The environment's own values, where they are not the twin's `constants`. They may say when it ends."""
    theirs = plain_attributes(env.unwrapped)
    shared = constants.keys() & theirs.keys()
    return {name: theirs[name] for name in sorted(shared) if not _are_equal(constants[name], theirs[name])}


def _are_equal(first: Any, second: Any) -> bool:
    return plain_values(first) == plain_values(second)
