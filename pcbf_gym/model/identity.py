"""Knowing things by how they are written or by the values they give, not by which object they are.

Equal ones are often built separately, or unpickled.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.terminal import Terminal, has_backup
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

T = TypeVar("T")

_PROBES = 64
_PARAMETER_RANGE = 0.25  # of each parameter's size, or of 1 if it is zero: a mass stays positive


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


def probed_values(arguments: Mapping[str, Any]) -> dict[str, Array]:
    """`values_at` points that never change: stored studies name their measured plants by these."""
    rng = np.random.default_rng(0)
    x, u = (points_in(arguments[key].bounding_box, rng) for key in ("state_set", "input_set"))
    typical = np.zeros(0) if arguments["parameters"] is None else arguments["parameters"]
    reach = _PARAMETER_RANGE * np.where(typical == 0, 1.0, np.abs(typical))
    return values_at(arguments, x, u, points_in((typical - reach, typical + reach), rng))


def values_at(arguments: Mapping[str, Any], x: Array, u: Array, p: Array) -> dict[str, Array]:
    """Of each function among the arguments of a `Plant`, one point a row."""
    calls: dict[str, tuple[ca.Function | None, tuple[Array, ...]]] = {
        "dynamics": (arguments["dynamics"], (x, u, p) if p.size else (x, u)),
        "constraints": (arguments.get("constraints"), (x, p)),
        "input_constraints": (arguments.get("input_constraints"), (x, u, p)),
        "backup": (terminal.backup if has_backup(terminal := arguments["terminal"]) else None, (x, p)),
    }
    return {
        name: function.map(len(x))(*(rows.T for rows in points)).full().T
        for name, (function, points) in calls.items()
        if function is not None
    }


def points_in(box: tuple[Array, Array], rng: np.random.Generator) -> Array:
    """Rows over a box, and a unit or so along its open sides."""
    low, high = box
    start = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
    end = np.where(np.isfinite(high), high, start + 2)
    shares = rng.random((_PROBES, len(low)))
    return (1 - shares) * start + shares * end
