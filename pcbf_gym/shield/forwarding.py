"""Makes `correction_penalty` on any wrapper around a shield mean the shield's own.

Stable-Baselines3's `set_attr` is a plain `setattr` on the outermost wrapper, usually a `Monitor`. A shield
cannot see the wrappers around it, so only their base class can pass the value on.
"""

from typing import Any

import gymnasium as gym

from pcbf_gym.shield.bookkeeping import HasBookkeeper

PENALTY = "correction_penalty"


class _ForwardedPenalty:
    """An ordinary attribute, except on a wrapper that has a shield inside and no penalty of its own."""

    def __get__(self, wrapper: Any, owner: type) -> Any:
        if wrapper is not None and PENALTY in vars(wrapper):
            return vars(wrapper)[PENALTY]
        if wrapper is not None and _forwards(wrapper):
            return getattr(wrapper.env, PENALTY)
        raise AttributeError(f"{owner.__name__!r} object has no attribute {PENALTY!r}")

    def __set__(self, wrapper: Any, value: Any) -> None:
        if PENALTY not in vars(wrapper) and _forwards(wrapper):
            setattr(wrapper.env, PENALTY, value)
        else:
            vars(wrapper)[PENALTY] = value

    def __delete__(self, wrapper: Any) -> None:
        self.__get__(wrapper, type(wrapper))  # raises if there is none
        vars(wrapper).pop(PENALTY, None)


def forward_penalty_through_wrappers() -> None:
    setattr(gym.Wrapper, PENALTY, _ForwardedPenalty())


def _forwards(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    inner = vars(wrapper).get("env")
    while isinstance(inner, gym.Wrapper) and not isinstance(inner, HasBookkeeper):
        inner = inner.env
    return isinstance(inner, HasBookkeeper) and not _has_own_penalty(type(wrapper))


def _has_own_penalty(wrapper_class: type) -> bool:
    """Whether a constructor uses an attribute of this name, which must then not reach the shield."""
    codes = (getattr(vars(base).get("__init__"), "__code__", None) for base in wrapper_class.__mro__)
    return any(code is not None and PENALTY in code.co_names for code in codes)
