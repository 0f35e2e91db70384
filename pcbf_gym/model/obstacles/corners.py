"""Refusing corners that form no convex polygon, where they are parameters."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.evaluator import Evaluator
from pcbf_gym.model.identity import points_in
from pcbf_gym.model.obstacles.calls import calls_in
from pcbf_gym.model.obstacles.geometry import is_convex, polygon_depth
from pcbf_gym.sets.convex import StateSet

NO_POLYGON = (
    "keep_out.polygon needs the corners of a convex polygon, in order around it. Sort them by their angle "
    "about their mean, and split any other shape into convex parts that overlap."
)
_STATES = 3  # corners that move with the state are refused only if they form a polygon at none of these


class CornerCheck:
    """Of the polygons in `constraints` whose corners are not constants."""

    def __init__(self, constraints: ca.Function, polygons: list[ca.SX], state_set: StateSet) -> None:
        x, p = constraints.sx_in()
        states = points_in(state_set.bounding_box, np.random.default_rng(0))[:_STATES]
        at_states = [
            ca.substitute(ca.vertcat(*map(is_convex, polygons)), x, ca.SX(state)) for state in states
        ]
        self.convexity = ca.Function("convex", [p], [ca.cse(ca.densify(sum(at_states)))])  # zero for none
        self._are_convex = Evaluator(self.convexity)
        self._corners = ca.Function("corners", [p], ca.substitute(polygons, [x], [ca.SX(states[0])]))

    @classmethod
    def of(cls, constraints: ca.Function | None, state_set: StateSet) -> CornerCheck | None:
        polygons = [call.instant for call in calls_in(constraints) if call.depth is polygon_depth]
        varying = [instant for instant in polygons if not instant[2:].is_constant()]
        return cls(constraints, varying, state_set) if varying else None

    def require_polygons(self, forecast: Array) -> None:
        are_convex = self._are_convex(forecast)
        if not are_convex.all():
            row, polygon = np.argwhere(are_convex == 0)[0]
            corners = self._corners.call([forecast[row]])[polygon].full()[2:].reshape(-1, 2)
            where = f" in row {row} of the forecast" * (len(forecast) > 1)
            raise ValueError(f"The corners {corners.tolist()}{where} are refused: {NO_POLYGON}")
