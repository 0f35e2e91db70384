"""Checks that the action which a shield certifies reaches the plant, and that the true state comes back."""

import logging
import re
from collections.abc import Callable, Iterable

import gymnasium as gym

from pcbf_gym.environments.versions import DISRUPTIVE_WRAPPERS, LIBRARY_WRAPPER_NAMES

logger = logging.getLogger("pcbf_gym")

_LIBRARY_WRAPPERS = {*LIBRARY_WRAPPER_NAMES, "Monitor", "AsGymnasium"}


def wrong_order(wrapper: str, effect: str, shield: str = "PCBFShield") -> ValueError:
    return ValueError(
        f"{wrapper} {effect} inside the shield, which voids its guarantee. "
        f"Put it outside: {wrapper}({shield}(env)), not {shield}({wrapper}(env))."
    )


def already_shielded() -> ValueError:
    return ValueError(
        "The environment is already shielded. Use the id without 'Shielded', or drop one shield."
    )


def check_inner_wrappers(find: Callable[[type], str | None], shield_class: type, delay: int) -> None:
    """`find` gives the name of an inner wrapper of that class, or `None` if there is none.

    With a delay, an `ActionWrapper` of the user's own is taken for what causes it.
    """
    if find(shield_class):
        raise already_shielded()
    for wrapper_class, effect in DISRUPTIVE_WRAPPERS.items():
        if name := find(wrapper_class):
            raise wrong_order(name, effect)
    if not delay and (name := find(gym.ActionWrapper)):
        refusal = wrong_order(name, "changes actions")
        raise ValueError(f"{refusal} If it only delays them, keep it inside and give the shield that delay.")


def warn_if_nothing_delays(descriptions: Iterable[str], measured_delay: int) -> None:
    """A plant that was measured on a delayed rig may serve our own simulator, which has no delay."""
    if measured_delay and any(
        set(layer_names(each)) - _LIBRARY_WRAPPERS - {"WithPlant"} == {"PlantEnv"} for each in descriptions
    ):
        logger.warning(
            "The plant was measured with delay=%d, so the shield plans with that, but a PlantEnv applies "
            "each action at once. Give the shield delay=0, or put a wrapper that delays actions inside it.",
            measured_delay,
        )


def layer_names(description: str) -> list[str]:
    """The class names in `str(env)`, outermost first. That much can be asked of any worker process."""
    return re.findall(r"<(\w+)", description)


def passes_state_keys_on(description: str) -> bool:
    """Whether only library wrappers, which leave those keys alone, surround what reports the state."""
    others = (name for name in layer_names(description) if name not in _LIBRARY_WRAPPERS)
    return next(others, None) in ("PlantEnv", "WithPlant")


def is_from_a_library(wrapper: object) -> bool:
    return type(wrapper).__module__.partition(".")[0] in ("gymnasium", "stable_baselines3")
