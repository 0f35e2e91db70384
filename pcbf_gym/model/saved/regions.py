"""Sets and terminal conditions, each with a `type` that says how to read it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, as_flat
from pcbf_gym.model.saved.entries import Entry, plain_number
from pcbf_gym.model.saved.functions import plain_function, read_function
from pcbf_gym.model.terminal import Terminal, TerminalChoice
from pcbf_gym.sets.convex import Ellipsoid, Hull, InputSet, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

_POLYTOPES = {"box": ("low", "high"), "polytope": ("H", "h"), "hull": ("points",)}


def plain_set(region: InputSet) -> dict[str, Any]:
    if isinstance(region, FiniteSet):
        return {"type": "finite", "points": region.points.tolist()}
    if isinstance(region, Ellipsoid):
        shape = {"P": region.P.tolist(), "level": region.level, "center": region.center.tolist()}
        return {"type": "ellipsoid", **shape}
    if isinstance(region, Hull):  # inner points too: they decide how its rows are rounded
        return {"type": "hull", "points": region.geometry._samples.tolist()}
    if region.is_box and _has_same_rows(region, Polytope.box(*region.bounding_box)):
        low, high = region.bounding_box
        return {"type": "box", "low": _plain_vector(low), "high": _plain_vector(high)}
    return {"type": "polytope", "H": region.H.tolist(), "h": region.h.tolist()}


def read_polytope(entry: Entry) -> Polytope:
    kind = entry["type"].one_of(_POLYTOPES)
    entry.allow_only("type", *_POLYTOPES[kind])
    with entry.blamed():
        if kind == "box":
            return Polytope.box(entry["low"].vector(), entry["high"].vector())
        if kind == "hull":
            return Polytope.hull(entry["points"].matrix())
        return Polytope(entry["H"].matrix(), entry["h"].vector())


def read_input_set(entry: Entry) -> InputSet:
    if entry["type"].value != "finite":
        return read_set(entry)
    entry.allow_only("type", "points")
    with entry.blamed():
        return FiniteSet(entry["points"].matrix())


def plain_terminal(choice: TerminalChoice) -> dict[str, Any]:
    if isinstance(choice, str):
        return {"type": "named", "name": choice}
    if isinstance(choice, Polytope | Ellipsoid):
        return plain_set(choice)
    if not isinstance(choice, Terminal):
        return {"type": "point", "state": _plain_vector(as_flat(choice, "The terminal point"))}
    if choice.set is None:
        policy = plain_function(choice.backup, ["x", "p"])
        return {"type": "backup", "policy": policy, "steps": np.asarray(choice.steps).tolist()}
    controller: dict[str, Any] | None = None
    if isinstance(choice.controller, ca.Function):
        controller = plain_function(choice.controller, ["x"])
    elif choice.controller is not None:
        controller = {"type": "gain", "K": choice.controller.tolist()}
    return {"type": "controlled", "set": plain_set(choice.set), "controller": controller}


def read_terminal(entry: Entry, state_dim: int, input_dim: int, parameter_dim: int) -> TerminalChoice:
    kind = entry["type"].text()
    if kind == "named":
        entry.allow_only("type", "name")
        return entry["name"].text()
    if kind == "point":
        entry.allow_only("type", "state")
        return entry["state"].vector(state_dim)
    if kind == "backup":
        entry.allow_only("type", "policy", "steps")
        policy = read_function(entry["policy"], {"x": state_dim, "p": parameter_dim}, input_dim)
        with entry.blamed():
            return Terminal(backup=policy, steps=entry["steps"].or_none(lambda steps: steps.whole(1)))
    return _read_controlled(entry, state_dim, input_dim) if kind == "controlled" else read_set(entry)


def _read_controlled(entry: Entry, state_dim: int, input_dim: int) -> Terminal:
    entry.allow_only("type", "set", "controller")
    region, controller = read_set(entry["set"]), entry["controller"]
    if controller.value is not None and controller["type"].value == "gain":
        controller.allow_only("type", "K")
        with controller.blamed():
            return Terminal(region, controller["K"].matrix())
    terminal = Terminal(region)
    if controller.value is not None:  # it needs no tracing
        terminal.controller = read_function(controller, {"x": state_dim}, input_dim)
    return terminal


def read_set(entry: Entry) -> Polytope | Ellipsoid:
    if entry["type"].value != "ellipsoid":
        return read_polytope(entry)
    entry.allow_only("type", "P", "level", "center")
    with entry.blamed():
        return Ellipsoid(entry["P"].matrix(), entry["level"].number(), entry["center"].vector())


def _has_same_rows(first: Polytope, second: Polytope) -> bool:
    """Their order and scale matter: `hard_rows` counts them, and violations are in their units."""
    return np.array_equal(first.H, second.H) and np.array_equal(first.h, second.h)


def _plain_vector(values: Array) -> list[float | str]:
    return [plain_number(value) for value in values]
