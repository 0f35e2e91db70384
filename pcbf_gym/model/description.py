"""A plant as the filter sees it: `x+ = successor(z) + w` and `rows(z) <= 0`, at stages `z = (x, u, p)`."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.differentiable import has_jumps, tamed
from pcbf_gym.sets.convex import Polytope
from pcbf_gym.sets.disturbances import as_skewed_box, corner_points
from pcbf_gym.sets.error_set import ErrorSet
from pcbf_gym.sets.rules import Rules
from pcbf_gym.tracing.linearity import is_affine
from pcbf_gym.tracing.periods import periods_of

HUGE = 1e18  # nobody means such a bound: it stands for infinity, as 1e20 and the float32 maximum do


class Local(NamedTuple):
    """The model's values at a stage, and their Jacobians along `(x, u)`."""

    successor: Array
    successor_jacobian: Array
    rows: Array
    row_jacobians: Array


@dataclass(frozen=True, eq=False)
class Model:
    """The first `soft_count` rows are on the state and may get slack. The others are on the input, and hard.

    `low` and `high` enclose the allowed `(x, u)`. No plan changes the `parameters`.
    """

    state_dim: int
    input_dim: int
    successor: ca.Function
    rows: ca.Function
    soft_count: int
    low: Array
    high: Array
    disturbance: ErrorSet
    parameters: Array = field(default_factory=lambda: np.zeros(0))
    actions: Array | None = None  # the rows of a finite input set; `rows` then has the box around them
    backup: ca.Function | None = None  # from `(x, p)` to the input of the stages that a plan does not choose
    has_constraints: bool = False  # beside the sets, so that `low` and `high` may be far too wide
    constraint_rows: tuple[int, ...] = ()  # the rows of those constraints
    # Where valves shut, `successor` and `rows` ignore a stage's input, and take this function of the stage.
    applied: ca.Function | None = None  # so every action must go through it
    unswitched: Model | None = None  # the same plant as it was given, which `local` and `successors` describe
    bias: Array | float = 0.0  # the middle of the disturbance set, which `successor` adds
    has_clock: bool = False  # whether the last parameter counts steps, for a backup that manoeuvres

    @classmethod
    def of(cls, dynamics: ca.Function, rules: Rules, disturbances: Polytope | None) -> Model:
        """The middle of the disturbance set joins the dynamics, and what is left surrounds zero."""
        states, inputs = rules.state_set, rules.input_set
        n, size = states.dim, states.dim + inputs.dim
        z = ca.SX.sym("z", size + len(rules.parameters))
        x, u, p = ca.vertsplit(z, [0, n, size, z.numel()])
        bias, errors = _centred(disturbances, n)
        successor, state_rows = dynamics(*(x, u, p)[: dynamics.n_in()]), rules.state_rows(x, p)
        low, high = map(np.concatenate, zip(states.bounding_box, inputs.bounding_box, strict=True))
        return cls(
            state_dim=n,
            input_dim=inputs.dim,
            successor=ca.Function("successor", [z], [ca.densify(successor + bias)]),
            rows=ca.Function("rows", [z], [ca.vertcat(state_rows, rules.input_rows(x, u, p))]),
            soft_count=state_rows.numel(),
            low=low,
            high=high,
            disturbance=errors,
            parameters=rules.parameters,
            actions=rules.actions,
            has_constraints=rules.has_constraints,
            constraint_rows=rules.constraint_rows(),
            bias=bias,
        )

    @cached_property
    def size(self) -> int:
        """How many entries of a stage a plan chooses: `(x, u)`."""
        return self.state_dim + self.input_dim

    @cached_property
    def row_count(self) -> int:
        return int(self.rows.numel_out(0))

    @cached_property
    def has_linear_rows(self) -> bool:
        return is_affine(self.rows)

    @cached_property
    def is_linear(self) -> bool:
        is_fixed = not len(self.parameters) and self.backup is None
        return is_fixed and self.has_linear_rows and is_affine(self.successor)

    @cached_property
    def linear_rows(self) -> Mask:
        if self.has_linear_rows:
            return np.ones(self.row_count, bool)
        z = self.symbol()
        return np.array([is_affine(ca.Function("row", [z], [row])) for row in ca.vertsplit(self.rows(z))])

    @cached_property
    def row_pattern(self) -> Mask:
        """The entries of a stage that each row depends on."""
        return _dependence(self.rows)

    @cached_property
    def successor_pattern(self) -> Mask:
        """The same for each next state."""
        return _dependence(self.successor)

    @cached_property
    def is_driven(self) -> bool:
        """Whether the parameters act on the dynamics, and not only on the rows."""
        return bool(self.successor_pattern[:, self.size :].any())

    @cached_property
    def clipped_rows(self) -> Mask:
        """The hard rows that hold for every input within `low` and `high`."""
        n, size, pattern = self.state_dim, self.size, self.row_pattern
        is_simple = self.linear_rows & (pattern.sum(axis=1) == 1) & pattern[:, n:size].any(axis=1)
        corners = np.array([np.append(self.inner_point[:n], each) for each in self.input_bounds_float32])
        return is_simple & (self.rows(self.stage(corners).T).full() <= 0).all(axis=1)

    @cached_property
    def tail_rows(self) -> Mask:
        """Those that a backup does not keep by being clipped. A manoeuvre's feedback is not clipped."""
        return np.asarray(~self.clipped_rows | self.has_clock)

    @cached_property
    def rows_to_repair(self) -> Mask:
        """The other hard rows, apart from the slanted faces of a plain polytope."""
        is_hard = np.arange(self.row_count) >= self.soft_count
        return is_hard & ~self.clipped_rows & (self.has_constraints | ~self.linear_rows)

    def backed_up(self, x: ca.SX, p: ca.SX) -> ca.SX:
        """The stage at `x` under the backup."""
        assert self.backup is not None
        return ca.vertcat(x, self.backup(x, p), p)

    @cached_property
    def parameter_rates(self) -> Array:
        """What each parameter gains in a step, beyond the end of a forecast."""
        count = len(self.parameters)
        return 1.0 * (np.arange(count) == count - 1) * self.has_clock

    def with_clock(self, backup: ca.Function) -> Model:
        """With a `backup` that takes the count of steps as one more parameter."""
        z = ca.SX.sym("z", self.size + len(self.parameters) + 1)
        successor, rows = (ca.Function(f.name(), [z], [f(z[:-1])]) for f in (self.successor, self.rows))
        clocked = {"parameters": np.append(self.parameters, 0.0), "has_clock": True, "backup": backup}
        return replace(self, successor=successor, rows=rows, **clocked)

    @cached_property
    def unbiased(self) -> Model:
        """With the middle of the disturbances among the errors, so that the plant can stand still."""
        if not np.any(self.bias):
            return self
        z, segments = self.symbol(), np.column_stack([self.disturbance.segments, self.bias])
        successor = ca.Function("successor", [z], [self.successor(z) - self.bias])
        return replace(
            self, successor=successor, disturbance=replace(self.disturbance, segments=segments), bias=0.0
        )

    @cached_property
    def undisturbed(self) -> Model:
        """With the middle of the disturbances alone."""
        return (
            self if self.disturbance.is_zero else replace(self, disturbance=_centred(None, self.state_dim)[1])
        )

    @cached_property
    def periods(self) -> Array:
        """For each state zero, or the turn after which the model repeats, if it is an unbounded angle."""
        n = self.state_dim
        is_open = (self.high / 2 - self.low / 2)[:n] >= HUGE / 2
        if self.is_linear or not is_open.any():
            return np.zeros(n)
        candidates = is_open & self.states_that_affect(np.ones(self.row_count, bool))
        return periods_of(self.successor, self.rows, self.stage(self.inner_point), self.size, candidates)

    @cached_property
    def inner_point(self) -> Array:
        """The middle of the box around `(x, u)`; along an open side, its point nearest to zero."""
        is_closed = self.high / 2 - self.low / 2 < HUGE / 2
        with np.errstate(invalid="ignore"):
            return np.where(is_closed, self.low / 2 + self.high / 2, np.clip(0.0, self.low, self.high))

    def offset(self, state: ca.SX, reference: ca.SX) -> ca.SX:
        """`state - reference`, less any whole turns. Columns are states."""
        offset = state - reference
        for index in np.flatnonzero(self.periods).tolist():
            offset[index, :] -= self.periods[index] * ca.floor(offset[index, :] / self.periods[index] + 0.5)
        return offset

    @cached_property
    def has_jumps(self) -> bool:
        return has_jumps((self.unswitched or self).successor)

    @cached_property
    def smooth_successor(self) -> ca.Function:
        return tamed(self.successor)

    @cached_property
    def smooth_rows(self) -> ca.Function:
        return tamed(self.rows)

    @cached_property
    def local_function(self) -> ca.Function:
        """From a stage to the entries of `Local`."""
        z = self.symbol()
        successor, rows, chosen = self.smooth_successor(z), self.smooth_rows(z), z[: self.size]
        return ca.Function(
            "local", [z], [successor, ca.jacobian(successor, chosen), rows, ca.jacobian(rows, chosen)]
        )

    @cached_property
    def input_bounds_float32(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The box around the inputs, rounded inwards."""
        largest = float(np.finfo(np.float32).max)
        low, high = (bound[self.state_dim :].clip(-largest, largest) for bound in (self.low, self.high))
        low32, high32 = low.astype(np.float32), high.astype(np.float32)
        return (
            np.where(low32 < low, np.nextafter(low32, high32), low32),
            np.where(high32 > high, np.nextafter(high32, low32), high32),
        )

    def clip_input(self, u: ca.SX) -> ca.SX:
        """Into `input_bounds_float32`, so that rounding it cannot leave the box."""
        low, high = (bound.astype(float) for bound in self.input_bounds_float32)
        return ca.fmin(ca.fmax(u, low), high)

    def symbol(self, name: str = "z") -> ca.SX:
        return ca.SX.sym(name, self.size + len(self.parameters))

    def stage(self, chosen: Array) -> Array:
        """`(x, u)`, or rows of them, with the typical parameters appended."""
        parameters = np.broadcast_to(self.parameters, (*chosen.shape[:-1], len(self.parameters)))
        return np.concatenate([chosen, parameters], axis=-1)

    def local(self, chosen: Array) -> Local:
        successor, successor_jacobian, rows, row_jacobians = (
            part.full() for part in (self.unswitched or self).local_function(self.stage(chosen))
        )
        return Local(successor.ravel(), successor_jacobian, rows.ravel(), row_jacobians)

    def successors(self, chosen: Array) -> Array:
        """For rows of `(x, u)`."""
        return (self.unswitched or self).successor(self.stage(chosen).T).full().T

    @cached_property
    def counters(self) -> Mask:
        """The states that nothing else depends on, such as the distance travelled."""
        n = self.state_dim
        on_others = self.successor_pattern[:, :n] & ~np.eye(n, dtype=bool)
        return np.asarray(~on_others.any(axis=0) & ~self.states_that_affect(np.ones(self.row_count, bool)))

    def states_that_affect(self, rows: Mask) -> Mask:
        """The states that these rows depend on, now or at any later step."""
        n = self.state_dim
        on_successor = self.successor_pattern[:, :n]
        found = self.row_pattern[rows, :n].any(axis=0)
        if self.backup is not None:
            found |= _dependence(self.backup).any(axis=0)
        while (wider := found | on_successor[found].any(axis=0)).sum() > found.sum():
            found = wider
        return np.asarray(found)


def _dependence(function: ca.Function) -> Mask:
    """Which entries of its first argument each entry of the result depends on."""
    return np.asarray(ca.DM(function.jac_sparsity(0, 0), 1).full() > 0)


def _centred(disturbances: Polytope | None, state_dim: int) -> tuple[Array, ErrorSet]:
    if disturbances is None:
        return np.zeros(state_dim), ErrorSet.of_segments(np.zeros((state_dim, 0)))
    if not disturbances.is_box:
        if (skewed := as_skewed_box(disturbances)) is not None:
            return skewed[0], ErrorSet.of_segments(skewed[1])
        with contextlib.suppress(ValueError):  # with too many corners to list, the box around it will do
            corners = corner_points(disturbances)
            middle = corners.mean(axis=0)
            return middle, ErrorSet(np.zeros((state_dim, 0)), (corners - middle).T)
    low, high = disturbances.bounding_box
    return (low + high) / 2, ErrorSet.of_segments(np.diag(high - low) / 2)
