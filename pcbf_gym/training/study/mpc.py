"""The ceiling for return: a constrained MPC that knows the true state, the model and the task's reward."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np

from pcbf_gym.analysis.features import features_of
from pcbf_gym.environments import PlantEnv
from pcbf_gym.environments.window import steady_state
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.sets.convex import outer_polytope
from pcbf_gym.training.study.evaluation import Policy

HORIZON = 100
_STEPS_APPLIED = 50  # the rest of a plan shows that its first half leads nowhere bad
# In half-widths. The back-off leaves the tracking feedback room to absorb float32 rounding.
_BACK_OFF, _REPLAN_DISTANCE = 1e-4, 1e-3
_SLACK_PRICE = 1e3
_IPOPT = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 300, "tol": 1e-7}
# By default IPOPT first moves far inside the constraints, where the reward is flat and the guess is lost.
_STAY_NEAR_THE_GUESS = {"mu_init": 1e-6, "bound_push": 1e-8, "slack_bound_push": 1e-8}


def knows_the_task(env: gym.Env[Any, Any]) -> bool:
    return isinstance(env.unwrapped, PlantEnv) and env.unwrapped.task.target() is not None


def why_no_mpc(env: gym.Env[Any, Any], plant: object, filter_options: dict[str, Any]) -> str | None:
    """Where this reference does not apply, a study leaves it out, and its report gives the reason."""
    if not isinstance(plant, Plant):
        return "it needs a plant's equations"
    if reason := _beyond_the_mpc(plant):
        return reason
    if not knows_the_task(env):
        return "it needs the goal or regulation task of a PlantEnv"
    return "it cannot plan with a delay" if filter_options.get("delay") else None


def _beyond_the_mpc(plant: Plant) -> str | None:
    if features := features_of(plant):
        return f"it plans within fixed polytopes, and the plant has {' and '.join(features)}"
    return "it starts from a steady state, and the plant has none" if steady_state(plant) is None else None


class TaskMPC:
    """Maximises the sum of the task's own rewards over a long horizon, inside the state and input sets.

    The reward is flat far from the goal, so each episode's first solve starts from the plan that minimises
    the squared error. The optimum is local. Between solves, time-varying LQR feedback holds the plan.
    """

    def __init__(self, plant: Plant) -> None:
        if reason := _beyond_the_mpc(plant):
            raise ValueError(f"The MPC reference cannot control this plant: {reason}.")
        self._plant = plant
        self._state_scale, self._input_scale = plant.state_scale, plant.input_scale
        x, u = ca.SX.sym("x", plant.state_dim), ca.SX.sym("u", plant.input_dim)
        after = plant.dynamics(x * self._state_scale, u * self._input_scale) / self._state_scale
        self._step = ca.Function("step", [x, u], [after])
        self._jacobians = ca.Function("jacobians", [x, u], [ca.jacobian(after, x), ca.jacobian(after, u)])
        self._least_squares = _Problem(plant, self._step, lambda error: error, _IPOPT)
        self._true_task = _Problem(
            plant, self._step, lambda error: -ca.exp(-error), _IPOPT | _STAY_NEAR_THE_GUESS
        )
        self._used = 0  # steps of the current plan

    def __call__(self, env: gym.Env[Any, Any], seed: int) -> Policy:
        base: Any = env.unwrapped
        goal, weights = base.task.target()
        self._target = np.concatenate([goal / self._state_scale, weights * self._state_scale**2])
        rest_state, rest_input = self._plant.equilibrium
        rest = np.concatenate([rest_input / self._input_scale, rest_state / self._state_scale, [0.0]])
        start = base.state / self._state_scale
        self._plan(start, self._least_squares.solve(start, self._target, np.tile(rest, (HORIZON, 1))))
        low, high = self._plant.input_bounds_float32
        return lambda observation: self._act(base.state).clip(low, high).astype(np.float32)

    def _act(self, state: np.ndarray) -> np.ndarray:
        state = state / self._state_scale
        if self._used == _STEPS_APPLIED or np.abs(state - self._states[self._used]).max() > _REPLAN_DISTANCE:
            self._plan(state, np.pad(self._stages[self._used :], ((0, self._used), (0, 0)), mode="edge"))
        step, self._used = self._used, self._used + 1
        return (self._inputs[step] - self._gains[step] @ (state - self._states[step])) * self._input_scale

    def _plan(self, state: np.ndarray, guess: np.ndarray) -> None:
        inputs = self._plant.input_dim
        self._stages = self._true_task.solve(state, self._target, guess)
        self._inputs = self._stages[:, :inputs]
        self._states = np.vstack([state, self._stages[:, inputs:-1]])
        self._used = 0
        self._gains: list[np.ndarray] = []
        cost_to_go = identity = np.eye(len(state))
        for x, u in zip(self._states[-2::-1], self._inputs[::-1], strict=True):
            A, B = (matrix.full() for matrix in self._jacobians(x, u))
            gain = np.linalg.solve(np.eye(inputs) + B.T @ cost_to_go @ B, B.T @ cost_to_go @ A)
            cost_to_go = identity + gain.T @ gain + (A - B @ gain).T @ cost_to_go @ (A - B @ gain)
            self._gains.insert(0, gain)


class _Problem:
    """Minimises the sum of `loss(weighted squared error)` by multiple shooting, in scaled units."""

    def __init__(
        self, plant: Plant, step: ca.Function, loss: Callable[[ca.SX], ca.SX], ipopt: dict[str, Any]
    ) -> None:
        n, m = plant.state_dim, plant.input_dim
        state_H, state_h = _scaled_rows(outer_polytope(plant.state_set), plant.state_scale)
        input_H, input_h = _scaled_rows(outer_polytope(plant.input_set), plant.input_scale)
        before, stage, target = (
            ca.SX.sym("before", n),
            ca.SX.sym("stage", m + n + 1),
            ca.SX.sym("goal", 2 * n),
        )
        u, x, slack = stage[:m], stage[m:-1], stage[-1]
        # The slack only keeps the problem feasible when a start lies closer to a bound than the back-off.
        cost = loss(ca.dot(target[n:], (x - target[:n]) ** 2)) + _SLACK_PRICE * slack
        limits = ca.vertcat(state_H @ x - state_h - slack, input_H @ u - input_h)
        one_stage = ca.Function(
            "stage", [before, stage, target], [cost, ca.vertcat(step(before, u) - x, limits)]
        )

        stages, parameters = ca.MX.sym("stages", m + n + 1, HORIZON), ca.MX.sym("parameters", 3 * n)
        befores = ca.horzcat(parameters[:n], stages[m:-1, :-1])
        costs, rows = one_stage.map(HORIZON)(befores, stages, parameters[n:])
        problem = {"x": ca.vec(stages), "p": parameters, "f": ca.sum2(costs), "g": ca.vec(rows)}
        self._solver = ca.nlpsol(
            "mpc", "ipopt", problem, {"print_time": False, "expand": True, "ipopt": ipopt}
        )
        self._bounds = {
            "lbx": np.tile(np.r_[np.full(m + n, -np.inf), 0.0], HORIZON),
            "lbg": np.tile(np.r_[np.zeros(n), np.full(limits.numel(), -np.inf)], HORIZON),
            "ubg": np.zeros(rows.numel()),
        }

    def solve(self, state: np.ndarray, target: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """A row for each stage: the input, the state that it leads to, and that state's slack."""
        solution = self._solver(x0=guess.ravel(), p=np.concatenate([state, target]), **self._bounds)
        if self._solver.stats()["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # IPOPT swallows Ctrl-C
        stages = solution["x"].full().reshape(HORIZON, -1)
        return stages if np.isfinite(stages).all() else guess


def _scaled_rows(polytope: Polytope, scale: np.ndarray) -> tuple[ca.DM, np.ndarray]:
    H, h = polytope.H, polytope.h
    lengths = np.linalg.norm(H * scale, axis=1)
    return ca.sparsify(ca.DM(H * scale / lengths[:, None])), h / lengths - _BACK_OFF
