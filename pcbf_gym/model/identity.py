"""Knowing things by what they are, since equal ones are often built separately or unpickled."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from pcbf_gym.model.terminal import Terminal
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

T = TypeVar("T")


@dataclass(frozen=True)
class Keyed(Generic[T]):
    """Takes `value` through an `lru_cache`, which sees the `key` alone."""

    value: T = field(compare=False)
    key: Hashable


def by_value(value: T) -> Keyed[T]:
    return Keyed(value, plain(value))


def plain(value: Any) -> Hashable:
    """Equal for functions, sets, numbers and records of them that are written alike."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, ca.Function):
        return value.serialize()
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if (parts := _parts(value)) is not None:
        return plain(parts)
    array = np.asarray(value, dtype=float) + 0.0  # makes -0.0 into 0.0
    return array.shape, array.tobytes()


def _parts(value: Any) -> tuple[Any, ...] | None:
    if is_dataclass(value):
        return tuple(getattr(value, each.name) for each in fields(value))
    if isinstance(value, Polytope):
        return "polytope", value.H, value.h
    if isinstance(value, Ellipsoid):
        return "ellipsoid", value.P, value.level, value.center
    if isinstance(value, FiniteSet):
        return "finite", value.points
    if isinstance(value, Terminal):
        return "terminal", value.set, value.controller, value.backup, value.steps
    return None
