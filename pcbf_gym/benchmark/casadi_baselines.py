"""Baselines for a nonlinear plant: the paper's recipe on IPOPT, and a one-stage filter on fatrop.

They share no code with the filter's solvers, so agreement between the two means something.
"""

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import SLACK_ROOM, Answer, Design, at_typical, curved_rows, state_rows
from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.sets.convex import outer_polytope

# A small first barrier parameter keeps the warm start; the defaults are up to a third slower.
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 200, "mu_init": 1e-3}
_FATROP = {
    "print_level": 0,
    "max_iter": 100,
    "mu_init": 1e-3,
    "tolerance": 1e-7,
    # With its own settings for these two, fatrop never returns from the planar quadrotor's first step.
    "linsol_lu_fact_tol": 1e-2,
    "linsol_it_ref": False,
}
_AT_REST = 1e-9  # a change or a slope below this is rounding


def _steady_rows(plant: Plant, stage: ca.SX) -> ca.SX:
    """Zero at a steady state: `f(x, u) - x`, unless its rows are dependent, which makes solvers fail.

    They are for a vehicle that can rest at any heading. Then what all steady states share is pinned.
    """
    n, rest = plant.state_dim, np.concatenate(plant.equilibrium)
    change = at_typical(plant, plant.dynamics, stage[:n], stage[n:]) - stage[:n]
    at = ca.Function("at", [stage], [change, ca.jacobian(change, stage)])
    slopes = at(rest)[1].full()
    pinned = np.abs(slopes).max(axis=0) > _AT_REST
    elsewhere = rest + ~pinned * np.concatenate([plant.state_scale, plant.input_scale]) / 3
    if np.linalg.matrix_rank(slopes) == pinned.sum() < n and ca.norm_inf(at(elsewhere)[0]) < _AT_REST:
        return (stage - rest)[np.flatnonzero(pinned).tolist()]
    return change


class _Program:
    """Multiple shooting in SX, built once, with the variables in stage order: x_0, u_0, x_1, …

    With `soft`, each stage also has a slack and the cost is their sum. Otherwise the state constraints are
    hard, and the cost is the distance of the first input from the proposal, in half-widths.
    """

    def __init__(self, design: Design, solver: str, options: dict[str, Any], soft: bool) -> None:
        plant, horizon, terminal = design
        states = outer_polytope(plant.state_set)
        if not (states.is_box and outer_polytope(plant.input_set).is_box):
            raise ValueError("The CasADi baselines need boxes for the state and input sets.")
        n, m = plant.state_dim, plant.input_dim
        self._n, self._m = n, m
        stages = ca.SX.sym("stages", n + m + soft, horizon + 1)
        x, u, slacks = stages[:n, :], stages[n : n + m, :], stages[n + m :, :]
        proposal = ca.SX.sym("proposal", m)

        rows: list[tuple[Any, float]] = []  # lower <= expression <= 0
        for i in range(horizon):
            rows.append((x[:, i + 1] - at_typical(plant, plant.dynamics, x[:, i], u[:, i]), 0.0))
            excess = state_rows(plant, x[:, i]) - slacks[i] if soft else curved_rows(plant, x[:, i])
            rows.append((excess, -np.inf))
        self._per_stage = per_stage = excess.numel()
        rows.append((curved_rows(plant, x[:, -1]), -np.inf))
        # The last stage's input is the one that holds a steady state.
        self._low, self._high = (
            np.tile(np.concatenate([state, action, [slack] * soft]), (horizon + 1, 1))
            for state, action, slack in zip(
                plant.state_set.bounding_box, plant.input_set.bounding_box, (0.0, np.inf), strict=True
            )
        )
        if soft:
            self._low[:-1, :n], self._high[:-1, :n] = -np.inf, np.inf
            self._high[-1, -1] = 0.0
        if terminal is None:
            rows.append((_steady_rows(plant, stages[: n + m, -1]), 0.0))
        elif isinstance(terminal, Polytope):
            rows.append((ca.DM(terminal.H) @ x[:, -1] - terminal.h, -np.inf))
        elif isinstance(terminal, Ellipsoid):
            rows.append((ca.bilin(terminal.P / terminal.level, x[:, -1] - terminal.center) - 1, -np.inf))
        else:
            self._low[-1, :n] = self._high[-1, :n] = terminal

        row_low = np.concatenate([np.full(row.numel(), lower) for row, lower in rows])
        self._row_low = ca.DM(row_low)
        problem = {
            "x": ca.vec(stages),
            "p": proposal,
            "f": ca.sum2(slacks) if soft else ca.sumsqr((u[:, 0] - proposal) / plant.input_scale),
            "g": ca.vertcat(*(row for row, _ in rows)),
        }
        settings = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, solver: options}
        if solver == "fatrop":
            # Automatic detection mistakes the steady-state rows for one more stage.
            settings |= {
                "structure_detection": "manual",
                "equality": (row_low == 0).tolist(),
                "N": horizon,
                "nx": [n] * (horizon + 1),
                "nu": [m] * (horizon + 1),
                "ng": [per_stage] * horizon + [len(row_low) - (n + per_stage) * horizon],
            }
        self._solver = ca.nlpsol("baseline", solver, problem, settings)
        self._cold = np.tile(np.concatenate([*plant.equilibrium, [0.0] * soft]), (horizon + 1, 1))
        self.reset()

    def reset(self) -> None:
        self._guess = self._cold.copy()

    def solve(self, state: Array, proposal: Array, room: Array | None = None) -> Array | None:
        """The solution, a row a stage, or None. `room` widens each stage's state constraints."""
        n, low, high = self._n, self._low.copy(), self._high.copy()
        row_high: Any = 0.0
        if room is not None:
            low[:-1, :n] -= room[:, None]
            high[:-1, :n] += room[:, None]
            row_high = np.zeros(self._row_low.numel())
            by_stage = row_high[: len(room) * (n + self._per_stage)].reshape(len(room), -1)
            by_stage[:, n:] = room[:, None]
        low[0, :n] = high[0, :n] = self._guess[0, :n] = state
        found = self._solver(
            x0=self._guess.ravel(),
            p=proposal,
            lbx=low.ravel(),
            ubx=high.ravel(),
            lbg=self._row_low,
            ubg=row_high,
        )
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how IPOPT reports Ctrl-C
            raise KeyboardInterrupt
        if not stats["success"]:
            self.reset()
            return None
        solution = found["x"].full().reshape(self._guess.shape)
        self._guess = np.vstack([solution[1:], solution[-1:]])
        return solution

    def first_input(self, solution: Array) -> Array:
        return solution[0, self._n : self._n + self._m]


class IpoptRecipe:
    """Both stages at every step, each started from its own last solution, shifted."""

    def __init__(self, design: Design) -> None:
        self._barrier = _Program(design, "ipopt", _IPOPT, soft=True)
        self._projection = _Program(design, "ipopt", _IPOPT, soft=False)

    def reset(self) -> None:
        self._barrier.reset()
        self._projection.reset()

    def filter(self, state: Array, proposal: Array) -> Answer:
        barrier = self._barrier.solve(state, proposal)
        if barrier is None:
            return Answer(proposal, fallback=True)
        projection = self._projection.solve(state, proposal, np.maximum(barrier[:-1, -1], 0.0) + SLACK_ROOM)
        if projection is None:
            return Answer(self._barrier.first_input(barrier), fallback=True)
        return Answer(self._projection.first_input(projection), fallback=False)


class FatropFilter:
    """One stage with hard constraints, so no recovery, started from its last solution, shifted."""

    def __init__(self, design: Design) -> None:
        self._projection = _Program(design, "fatrop", _FATROP, soft=False)

    def reset(self) -> None:
        self._projection.reset()

    def filter(self, state: Array, proposal: Array) -> Answer:
        solution = self._projection.solve(state, proposal)
        if solution is None:
            return Answer(proposal, fallback=True)
        return Answer(self._projection.first_input(solution), fallback=False)
