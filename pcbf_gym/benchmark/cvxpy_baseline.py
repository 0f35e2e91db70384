"""The paper's recipe for a linear plant: CVXPY with Clarabel, both stages at every step.

It shares no code with the filter's solvers, so agreement between the two means something.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import SLACK_ROOM, Answer, Design
from pcbf_gym.model import Ellipsoid, Polytope
from pcbf_gym.sets.convex import outer_polytope


class CvxpyRecipe:
    """Two parametrised problems, compiled once."""

    def __init__(self, design: Design) -> None:
        plant, horizon = design.plant, design.horizon
        self._state = cp.Parameter(plant.state_dim)
        self._proposal = cp.Parameter(plant.input_dim)
        self._fixed_slacks = cp.Parameter((1, horizon))
        self._slacks = cp.Variable((1, horizon), nonneg=True)
        self._inputs = u = cp.Variable((plant.input_dim, horizon))
        x = cp.Variable((plant.state_dim, horizon + 1))

        shared = [
            x[:, 0] == self._state,
            x[:, 1:] == plant.A @ x[:, :-1] + plant.B @ u,
            _excess(outer_polytope(plant.input_set), u) <= 0,
            *_terminal_constraints(design, x[:, -1]),
        ]
        excess = _excess(outer_polytope(plant.state_set), x[:, :-1])
        every_row = np.ones((excess.shape[0], 1))
        self._barrier = cp.Problem(
            cp.Minimize(cp.sum(self._slacks)), [*shared, excess <= every_row @ self._slacks]
        )
        self._projection = cp.Problem(
            cp.Minimize(cp.sum_squares((u[:, 0] - self._proposal) / plant.input_scale)),
            [*shared, excess <= every_row @ self._fixed_slacks],
        )
        self.filter(*plant.equilibrium)  # CVXPY compiles on the first solve: that is construction

    def reset(self) -> None:
        """Clarabel cannot start from a guess, so there is nothing to forget."""

    def filter(self, state: Array, proposal: Array) -> Answer:
        self._state.value = state
        self._proposal.value = proposal
        if not _solve(self._barrier):
            return Answer(proposal, fallback=True)
        barrier_action = self._inputs.value[:, 0]
        self._fixed_slacks.value = self._slacks.value + SLACK_ROOM
        if not _solve(self._projection):
            return Answer(barrier_action, fallback=True)
        return Answer(self._inputs.value[:, 0], fallback=False)


def _excess(polytope: Polytope, columns: Any) -> Any:
    return polytope.H @ columns - np.tile(polytope.h[:, None], columns.shape[1])


def _terminal_constraints(design: Design, last: Any) -> list[Any]:
    plant, terminal_set = design.plant, design.terminal
    if terminal_set is None:
        hold = cp.Variable(plant.input_dim)
        states, inputs = outer_polytope(plant.state_set), outer_polytope(plant.input_set)
        return [
            plant.A @ last + plant.B @ hold == last,
            inputs.H @ hold <= inputs.h,
            states.H @ last <= states.h,
        ]
    if isinstance(terminal_set, Ellipsoid):
        root = np.linalg.cholesky(terminal_set.P).T
        return [cp.norm(root @ (last - terminal_set.center)) <= np.sqrt(terminal_set.level)]
    if isinstance(terminal_set, Polytope):
        return [terminal_set.H @ last <= terminal_set.h]
    return [last == terminal_set]


def _solve(problem: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "Solution may be inaccurate": the status says the same
        try:
            problem.solve(solver=cp.CLARABEL, warm_start=True)  # reuses Clarabel's workspace
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
