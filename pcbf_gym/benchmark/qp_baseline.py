"""What an expert would write for a linear plant: one stage, condensed once, and DAQP called directly.

It shares no code with the filter's solvers, so agreement between the two means something.
"""

from typing import NamedTuple

import daqp
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import Answer, Design
from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.riccati import lqr
from pcbf_gym.sets.convex import outer_polytope

_LATER_WEIGHT = 1e-7  # makes the cost definite, which DAQP needs to be quick, and barely moves the action
_UNBOUNDED = 1e30
_EQUALITY = 5  # DAQP's code


class _Rows(NamedTuple):
    """`low <= matrix @ (state, variables) <= high`."""

    matrix: Array
    low: Array
    high: Array


class DirectQp:
    """Hard constraints, so no recovery. A step updates three vectors and starts from the last active set."""

    def __init__(self, design: Design) -> None:
        plant, n, m = design.plant, design.plant.state_dim, design.plant.input_dim
        matrix, self._low, self._high = map(np.concatenate, zip(*_constraints(design), strict=True))
        self._of_state, rows = matrix[:, :n].copy(), matrix[:, n:].copy()
        self._scale, self._cost = plant.input_scale, np.zeros(rows.shape[1])
        self._first_cost, self._m = self._cost[:m], m
        self._cold = np.where(self._low == self._high, _EQUALITY, 0).astype(np.intc)
        hessian = np.diag(np.where(np.arange(len(self._cost)) < m, 1.0, _LATER_WEIGHT))
        self._model = daqp.Model()
        self._model.settings = {"eq_reduction": 1}  # a sixth quicker where plans end in a steady state
        self._model.setup(hessian, self._cost, rows, self._high.copy(), self._low.copy(), self._cold.copy())
        self.reset()

    def reset(self) -> None:
        self._start: np.ndarray | None = self._cold.copy()

    def filter(self, state: Array, proposal: Array) -> Answer:
        np.divide(proposal, -self._scale, out=self._first_cost)
        shift = self._of_state.dot(state)
        flag = self._model.update(None, self._cost, None, self._high - shift, self._low - shift, self._start)
        self._start = None
        if flag >= 0:
            solution, _, flag, _ = self._model.solve()
            if flag > 0:
                return Answer(solution[: self._m] * self._scale, False)
        self.reset()
        return Answer(proposal, True)


def _constraints(design: Design) -> list[_Rows]:
    """The variables are the first input and later departures from LQR feedback, all in half-widths.

    Without the feedback, an unstable plant's rows would grow exponentially with the horizon.
    """
    plant, horizon, terminal = design
    n, m, gain = plant.state_dim, plant.input_dim, _lqr_gain(plant)
    assert plant.A is not None and plant.B is not None
    stages = horizon + (terminal is None)  # one more input holds a steady state
    columns = np.eye(n + m * stages)
    x, rows = columns[:n], []
    for stage in range(stages):
        u = plant.input_scale[:, None] * columns[n + m * stage :][:m] + (stage > 0) * gain @ x
        rows.append(_within(outer_polytope(plant.input_set), u))
        if stage > 0:
            rows.append(_within(outer_polytope(plant.state_set), x))
        last, x = x, plant.A @ x + plant.B @ u
    if terminal is None:
        change = x - last
        return [*rows, _Rows(change, np.zeros(n), np.zeros(n))]
    if isinstance(terminal, Polytope):
        return [*rows, _within(terminal, x)]
    if isinstance(terminal, Ellipsoid):  # a QP has no cone, so this is the largest box in it
        root = np.linalg.cholesky(terminal.P * n / terminal.level).T
        return [*rows, _Rows(root @ x, root @ terminal.center - 1, root @ terminal.center + 1)]
    return [*rows, _Rows(x, terminal, terminal)]


def _within(polytope: Polytope, vector: Array) -> _Rows:
    """A box takes one row for both of its sides."""
    if not polytope.is_box:
        return _Rows(polytope.H @ vector, np.full(len(polytope.h), -_UNBOUNDED), polytope.h)
    low, high = polytope.bounding_box
    bounded = np.isfinite(low) | np.isfinite(high)
    return _Rows(vector[bounded], low[bounded].clip(min=-_UNBOUNDED), high[bounded].clip(max=_UNBOUNDED))


def _lqr_gain(plant: Plant) -> Array:
    weights = np.diag(plant.state_scale**-2), np.diag(plant.input_scale**-2)
    if (found := lqr(np.asarray(plant.A), np.asarray(plant.B), *weights)) is None:
        raise ValueError(f"This baseline needs an LQR gain, and {plant.name} has none.")
    return found.gain
