"""Whether one step is long enough to cross a `keep_out` shape, with both of its ends allowed."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant
from pcbf_gym.model.obstacles.calls import Call, calls_in, with_calls_replaced
from pcbf_gym.model.obstacles.geometry import half_width, travel


def crossable_rows(plant: Plant, starts: Array, ends: Array) -> list[int]:
    """The constraints whose shape, with its clearance, is thinner than one of these steps is long.

    `starts` and `ends` have a row `(x, p)` for each step. Every shape can have a corner cut, so that alone
    does not count.
    """
    if plant.constraints is None or plant.between_steps or not calls_in(plant.constraints):
        return []
    now = ca.vertcat(*plant.constraints.sx_in())
    then = ca.SX.sym("then", now.numel())

    def half_a_step_away(call: Call) -> ca.SX:
        later = ca.substitute(call.instant, now, then)
        return half_width(*call) - travel(call.depth, call.instant, later) / 2

    in_the_middle = with_calls_replaced(plant.constraints, lambda call: half_width(*call))[0]
    at_the_ends = with_calls_replaced(plant.constraints, half_a_step_away)[0]
    crosses = ca.Function("crosses", [now, then], [(in_the_middle > 0) * (at_the_ends <= 0)])
    return np.flatnonzero(crosses(starts.T, ends.T).full().any(axis=1)).tolist()
