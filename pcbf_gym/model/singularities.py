"""Saying where a plant's equations are infinite at a state that its bounds allow."""

from __future__ import annotations

import logging

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import Polytope, outer_polytope, working_bounds
from pcbf_gym.sets.rules import Rules
from pcbf_gym.tracing.modes import working_box
from pcbf_gym.tracing.poles import Pole, divisors_of, poles_of

logger = logging.getLogger("pcbf_gym")

_FIX = (
    "Bound it away from there, or mend the equations: divide by np.maximum(speed, 1.0) in a tyre model, and "
    "keep Euler angles short of the vertical."
)
_DIGITS = 9  # of the box, to which a pole is placed: so zero is printed as 0


def check_singularities(rate: ca.Function, dt: float, rules: Rules, is_stiff: bool) -> None:
    """Warns of a pole of `rate` at the typical parameters. A stiff ODE with one is refused."""
    x, u, _ = rules.symbols()
    rate = ca.Function("rate", [x, u], [rate(*(x, u, rules.parameters)[: rate.n_in()])])
    if (divisors := divisors_of(rate)) is None:
        return
    states, inputs = outer_polytope(rules.state_set), outer_polytope(rules.input_set)
    low, high = working_box(rate, dt, states, inputs)
    angles = _open_angles(divisors, states, low / 3 + 2 * high / 3)
    low[angles], high[angles] = -np.pi, np.pi
    pole = next((pole for pole in poles_of(rate, divisors, low, high) if _is_allowed(pole, rules)), None)
    if pole is None:
        return
    n, width = rules.state_set.dim, (high - low)[pole.entry]
    entry = f"x[{pole.entry}]" if pole.entry < n else f"u[{pole.entry - n}]"
    place = np.round(pole.point[pole.entry] / width, _DIGITS) * width + 0.0
    finding = f"The model is singular within its bounds: it divides by zero at {entry} = {place:.4g}."
    if is_stiff:
        raise ValueError(
            f"{finding} No number of substeps can follow it there. {_FIX} substeps=... overrides this check."
        )
    logger.warning(f"{finding} Near there it says little of the plant, and neither does a status. {_FIX}")


def _open_angles(divisors: ca.Function, states: Polytope, point: Array) -> list[int]:
    """The states with no bound that a whole turn brings back to the same divisors."""
    turned = divisors(point[:, None] + 2 * np.pi * np.eye(len(point))).full()
    repeats = np.isclose(turned, divisors(point).full(), atol=0.0).all(axis=0)[: states.dim]
    is_used = np.isin(np.arange(states.dim), divisors.jac_sparsity(0, 0).get_col())
    return np.flatnonzero(is_used & repeats & np.isinf(working_bounds(states)).all(axis=0)).tolist()


def _is_allowed(pole: Pole, rules: Rules) -> bool:
    states, inputs = np.hsplit(pole.beside, [rules.state_set.dim])
    rows = np.hstack([rules.state_values(states), rules.input_values(states, inputs)])
    return bool((rows <= 0).all(axis=1).any())
