"""A plant's sets, cut down to what logs cover."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.compile.algebra import constant
from pcbf_gym.learning.coverage import Cuts
from pcbf_gym.sets.convex import InputSet, Polytope, outer_polytope


def confined(plant: Mapping[str, Any], key: str, cuts: Cuts) -> dict[str, Any]:
    """What changes among the arguments of a `Plant` when its set `key` is cut. Its own rows stay first.

    An ellipsoid has no rows to add to, so its cuts become constraints.
    """
    if not len(cuts.h):
        return {}
    if isinstance(plant[key], Polytope):
        return {key: _cut(plant[key], cuts)}
    name, sets = ("constraints", [key]) if key == "state_set" else ("input_constraints", ["state_set", key])
    vectors = [ca.SX.sym(label, plant[each].dim) for label, each in zip("xu", sets, strict=False)]
    p = ca.SX.sym("p", 0 if plant["parameters"] is None else len(plant["parameters"]))
    own = [] if plant[name] is None else [plant[name](*vectors, p)]
    rows = ca.vertcat(*own, constant(cuts.H, p) @ vectors[-1] - cuts.h)
    return {name: ca.Function("f", [*vectors, p], [ca.densify(rows)])}


def cut_note(given: InputSet, cuts: Cuts, name: str) -> str:
    box = _cut(outer_polytope(given), cuts).bounding_box
    low, high = (", ".join(f"{value:.3g}" for value in side) for side in box)
    return f"{name} is cut down to what the logs cover, within [{low}] to [{high}]."


def _cut(bounds: Polytope, cuts: Cuts) -> Polytope:
    return Polytope(np.vstack([bounds.H, cuts.H]), np.append(bounds.h, cuts.h))
