"""What a plant must keep: its sets and its constraints, as rows that are allowed where they are <= 0."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.compile.differentiable import tamed
from pcbf_gym.compile.evaluator import Evaluator
from pcbf_gym.sets.convex import Ellipsoid, InputSet, Polytope, StateSet, outer_polytope
from pcbf_gym.sets.finite_set import FiniteSet


class Rules:
    """The sets' rows come first. Each method takes one point or rows of them, and `p` is typical if None."""

    def __init__(
        self,
        state_set: StateSet,
        input_set: InputSet,
        constraints: ca.Function | None = None,
        input_constraints: ca.Function | None = None,
        parameters: Array | None = None,
    ) -> None:
        self.state_set, self.input_set = state_set, input_set
        self._constraints, self._input_constraints = constraints, input_constraints
        self.parameters = np.zeros(0) if parameters is None else parameters
        self.has_plain_states = isinstance(state_set, Polytope) and constraints is None
        self._H, self._h = outer_polytope(state_set).H, outer_polytope(state_set).h
        has_plain_inputs = isinstance(input_set, Polytope) and input_constraints is None
        self.is_plain = self.has_plain_states and has_plain_inputs and parameters is None
        self.has_constraints = constraints is not None or input_constraints is not None
        self.actions = input_set.points if isinstance(input_set, FiniteSet) else None

    def state_rows(self, x: ca.SX, p: ca.SX) -> ca.SX:
        own = [] if self._constraints is None else [self._constraints(x, p)]
        return ca.densify(ca.vertcat(_rows_of(self.state_set, x), *own))

    def input_rows(self, x: ca.SX, u: ca.SX, p: ca.SX) -> ca.SX:
        """A round or finite set has the box around it, which is what inputs are clipped to."""
        rows = [_rows_of(outer_polytope(self.input_set), u)]
        rows += [_rows_of(self.input_set, u)] if isinstance(self.input_set, Ellipsoid) else []
        rows += [] if self._input_constraints is None else [self._input_constraints(x, u, p)]
        return ca.densify(ca.vertcat(*rows))

    def constraint_rows(self) -> tuple[int, ...]:
        """Among the state rows and then the input rows, the numbers of those that are not a set's."""
        x, u, p = self.symbols()
        ends = np.cumsum([self.state_rows(x, p).numel(), self.input_rows(x, u, p).numel()]).tolist()
        functions = zip((self._constraints, self._input_constraints), ends, strict=True)
        return tuple(
            row for own, end in functions if own is not None for row in range(end - own.numel_out(0), end)
        )

    def state_values(self, x: Array, p: Array | None = None) -> Array:
        return self._state_values(x, self.parameters if p is None else p)

    def state_jacobians(self, x: Array, p: Array | None = None) -> Array:
        """For each point, a matrix with one row a constraint and one column a state."""
        jacobians = self._state_jacobians(x, self.parameters if p is None else p)
        return jacobians.reshape(*jacobians.shape[:-1], -1, self.state_set.dim)

    def input_values(self, x: Array, u: Array, p: Array | None = None) -> Array:
        return self._input_values(x, u, self.parameters if p is None else p)

    def violation(self, x: Array, p: Array | None = None) -> Any:
        """Infinite where the state or a constraint is not a number: nothing shows that it is kept."""
        if x.ndim == 1 and math.isfinite(sum(x.tolist())):
            values = self._H.dot(x) - self._h if self.has_plain_states else self.state_values(x, p)
            rows = values.tolist()
            return math.inf if math.isnan(sum(rows)) and np.isnan(rows).any() else max(0.0, *rows)
        with np.errstate(invalid="ignore"):
            worst = (
                self.state_set.violation(x)
                if self.has_plain_states
                else self.state_values(x, p).max(axis=-1, initial=0.0)
            )
        worst = np.where(np.isfinite(x).all(axis=-1) & ~np.isnan(worst), worst, np.inf)
        return worst if x.ndim > 1 else float(worst)

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        sizes = {"x": self.state_set.dim, "u": self.input_set.dim, "p": len(self.parameters)}
        x, u, p = (ca.SX.sym(name, size) for name, size in sizes.items())
        return x, u, p

    @cached_property
    def _state_values(self) -> Evaluator:
        x, _, p = self.symbols()
        return Evaluator(ca.Function("values", [x, p], [self.state_rows(x, p)]))

    @cached_property
    def _state_jacobians(self) -> Evaluator:
        x, _, p = self.symbols()
        smooth = tamed(ca.Function("values", [x, p], [self.state_rows(x, p)]))
        jacobians = ca.densify(ca.vec(ca.jacobian(smooth(x, p), x).T))
        return Evaluator(ca.Function("jacobians", [x, p], [jacobians]))

    @cached_property
    def _input_values(self) -> Evaluator:
        x, u, p = self.symbols()
        return Evaluator(ca.Function("values", [x, u, p], [self.input_rows(x, u, p)]))


def _rows_of(region: StateSet, z: ca.SX) -> ca.SX:
    if isinstance(region, Ellipsoid):
        offset = z - region.center
        return ca.dot(constant(region.P, z) @ offset, offset) - region.level
    return constant(region.H, z) @ z - region.h if len(region.h) else ca.SX(0, 1)


def check_sets(state_set: StateSet, input_set: InputSet) -> None:
    if not isinstance(state_set, Polytope | Ellipsoid):
        raise TypeError(
            "state_set must be a Polytope, such as Polytope.box(low, high), or an Ellipsoid; not "
            f"{type(state_set).__name__}."
        )
    if not isinstance(input_set, Polytope | Ellipsoid | FiniteSet):
        raise TypeError(
            "input_set must be a Polytope, such as Polytope.box(low, high), an Ellipsoid or a FiniteSet; not "
            f"{type(input_set).__name__}."
        )
    for name, region in (("state_set", state_set), ("input_set", input_set)):
        low, high = region.bounding_box
        if (low >= high).any():
            fix = (
                "Widen it"
                if name == "state_set"
                else "Leave that input out, and write its value into the model"
            )
            raise ValueError(f"{name} has no interior: entry {np.argmax(low >= high)} is fixed. {fix}.")
    if not np.isfinite(input_set.bounding_box).all():
        raise ValueError("input_set must be bounded. Give every input the limits of its actuator.")
