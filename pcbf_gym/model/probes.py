"""Points that are always the same, at which the functions of two plants can be compared."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.terminal import has_backup

_PROBES = 64
_PARAMETER_SPREAD = 0.25  # of each parameter's size, or of 1 if it is zero: a mass stays positive


def probed_values(arguments: Mapping[str, Any]) -> dict[str, Array]:
    """Of each function among the arguments of a `Plant`, one probe a row."""
    rng = np.random.default_rng(0)
    x, u = (_points_in(arguments[key].bounding_box, rng) for key in ("state_set", "input_set"))
    typical = np.zeros(0) if arguments["parameters"] is None else arguments["parameters"]
    spread = _PARAMETER_SPREAD * np.where(typical == 0, 1.0, np.abs(typical))
    p = _points_in((typical - spread, typical + spread), rng)
    calls: dict[str, tuple[ca.Function | None, tuple[Array, ...]]] = {
        "dynamics": (arguments["dynamics"], (x, u, p) if len(typical) else (x, u)),
        "constraints": (arguments.get("constraints"), (x, p)),
        "input_constraints": (arguments.get("input_constraints"), (x, u, p)),
        "backup": (terminal.backup if has_backup(terminal := arguments["terminal"]) else None, (x, p)),
    }
    return {
        name: function.map(_PROBES)(*(rows.T for rows in points)).full().T
        for name, (function, points) in calls.items()
        if function is not None
    }


def _points_in(box: tuple[Array, Array], rng: np.random.Generator) -> Array:
    """Rows over a box, and a unit or so along its open sides."""
    low, high = box
    start = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
    end = np.where(np.isfinite(high), high, start + 2)
    shares = rng.random((_PROBES, len(low)))
    return (1 - shares) * start + shares * end
