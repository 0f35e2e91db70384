"""Recorded steps of a plant, and the angles among its states that wrap around."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcbf_gym.arrays import Array, Mask, as_numbers, as_rows
from pcbf_gym.sets.rules import Rules

_FULL_TURNS = (2 * math.pi, 360.0, 1.0)  # radians, degrees and revolutions
_ROWS_PER_UNKNOWN = 20  # of a linear model, with some to hold out
_BLOCK = 25  # steps: neighbours are so alike that they are held out together
_FLOAT32_STEP = float(np.finfo(np.float32).eps)
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Transitions:
    """One step a row. `actions` are those that acted in that step, however long ago they were given.

    `parameters` held when the step began. They have no columns if the plant has none.
    """

    states: Array
    actions: Array
    next_states: Array
    parameters: Array
    turns: Array | float = 0.0  # the periods that the steps were unwrapped with

    @classmethod
    def checked(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        n: int,
        m: int,
        parameters: ArrayLike | None = None,
    ) -> Transitions:
        """`parameters` are one vector, or one for each step."""
        given = {"states": (states, n), "actions": (actions, m), "next_states": (next_states, n)}
        arrays = {name: as_rows(value, size, name) for name, (value, size) in given.items()}
        arrays |= _parameter_rows(parameters, len(arrays["states"]))
        if len({len(array) for array in arrays.values()}) > 1:
            counts = ", ".join(f"{len(array):,} {name}" for name, array in arrays.items())
            raise ValueError(f"There are {counts}. Give one row of each for every step.")
        for name, array in arrays.items():
            if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
                raise ValueError(
                    f"{name} holds NaN or infinity in {len(bad):,} of its rows, first in {bad[:5].tolist()}. "
                    "Find out why, and drop those rows from every array."
                )
        return cls(**({"parameters": np.zeros((len(arrays["states"]), 0))} | arrays))

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Mask | NDArray[np.intp] | slice) -> Transitions:
        columns: list[Any] = [column[rows] for column in self._columns]
        return replace(Transitions(*columns), turns=self.turns)

    def __add__(self, later: Transitions) -> Transitions:
        return Transitions(*map(np.vstack, zip(self._columns, later._columns, strict=True)))

    @property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        return self.states, self.actions, self.next_states, self.parameters

    @property
    def points(self) -> Array:
        """`(x, u, p)`, one a row."""
        return np.hstack([self.states, self.actions, self.parameters])

    @property
    def typical_parameters(self) -> Array:
        """Those that occurred nearest to the median, which may itself be a world that never occurs."""
        offsets = np.abs(self.parameters - np.median(self.parameters, axis=0))
        return self.parameters[np.argmin((offsets / np.maximum(offsets.max(axis=0), _TINY)).sum(axis=1))]

    def allowed(self, rules: Rules) -> tuple[Mask, Mask]:
        """Whether each step starts, and whether it ends, within the constraints that held when it began."""
        starts, ends = (
            rules.violation(each, self.parameters) == 0 for each in (self.states, self.next_states)
        )
        return starts, ends

    @property
    def resolution(self) -> Array:
        """How finely float32, in which many simulators keep or report their state, resolves each state."""
        return _FLOAT32_STEP * np.maximum(np.abs(self.next_states).max(axis=0), np.finfo(np.float32).tiny)

    def every(self, nth: int) -> Mask:
        """One in `nth` blocks of consecutive rows, to hold out."""
        block = int(np.clip(len(self) // (4 * nth), 1, _BLOCK))
        return np.arange(len(self)) // block % nth == nth - 1

    def errors(self, dynamics: ca.Function) -> Array:
        """What each step adds to the model's prediction, whether or not the model wraps its angles too."""
        errors = (
            self.next_states - successor(dynamics, self.states.T, self.actions.T, self.parameters.T).full().T
        )
        return errors - _whole_turns(errors, self.turns)

    def jacobians(self, dynamics: ca.Function) -> Array:
        """The model's `[A B]` at each step."""
        n, z = self.states.shape[1], ca.SX.sym("z", self.points.shape[1])
        size = n + self.actions.shape[1]
        jacobian = ca.jacobian(successor(dynamics, z[:n], z[n:size], z[size:]), z[:size])
        function = ca.Function("jacobian", [z], [ca.vec(ca.densify(jacobian).T)])
        return function(self.points.T).full().T.reshape(-1, n, size)

    def periods(self) -> Array:
        """For each state, the full turn at which it wraps, or 0.

        Such a state stays within one turn, leaps by nearly all of it, and never by about half.
        """
        moves = np.abs(self.next_states - self.states)
        span = np.ptp(np.vstack([self.states, self.next_states]), axis=0)
        periods = np.zeros(len(span))
        for turn in _FULL_TURNS:
            leaps, halfway = moves > 0.75 * turn, (moves > 0.25 * turn) & (moves <= 0.75 * turn)
            periods[leaps.any(axis=0) & ~halfway.any(axis=0) & (span <= 1.02 * turn)] = turn  # 2% for noise
        return periods

    def unwrapped(self, periods: Array) -> Transitions:
        """With each next state moved by whole turns to lie beside its state."""
        leaps = _whole_turns(self.next_states - self.states, periods)
        return replace(self, next_states=self.next_states - leaps, turns=periods)


def successor(dynamics: ca.Function, x: Any, u: Any, p: Any) -> Any:
    """A model takes `p` only if its plant has parameters."""
    return dynamics(*(x, u, p)[: dynamics.n_in()])


def _parameter_rows(parameters: ArrayLike | None, count: int) -> dict[str, Array]:
    if parameters is None:
        return {}
    rows = np.atleast_1d(as_numbers(parameters, "parameters"))
    if rows.ndim > 2 or rows.shape == (count,):
        raise ValueError(
            f"parameters has shape {rows.shape}. Give one vector that held throughout, or one row for each "
            "step. For a single parameter that is a column: values[:, None]."
        )
    return {"parameters": rows if rows.ndim == 2 else np.tile(rows, (count, 1))}


def _whole_turns(changes: Array, periods: Array | float) -> Array:
    return np.round(np.nan_to_num(changes) / np.where(periods > 0, periods, np.inf)) * periods


def fewest_steps(state_dim: int, input_dim: int) -> int:
    """That a model can be fitted to."""
    return _ROWS_PER_UNKNOWN * (state_dim + input_dim + 1)
