"""A coarse search for a way out, where Jacobians can lead nowhere, as at an obstacle's centre."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record
from pcbf_gym.compile.sweep import Sweep, in_turn, repeated
from pcbf_gym.model.description import Model
from pcbf_gym.safety.design.problem import Problem

Policy = Callable[[ca.SX, ca.SX], ca.SX]  # from `(x, p)` to a whole stage

_MOST_HELD_INPUTS = 16
_END_WEIGHT = 100.0  # a guess that ends well is worth far more than one that begins well


class Escapes(Record):
    """Plans that hold an extreme input for one of these `shares` of the horizon, and then follow `policy`.

    The first of them follows it at once. With no shares there are none.
    """

    def __init__(
        self, problem: Problem, state: Array, forecast: Array, policy: Policy, shares: tuple[float, ...]
    ) -> None:
        self._problem, self._policy, self._state, self._forecast = problem, policy, state, forecast
        model, length, extremes = (
            problem.model,
            problem.horizon + problem.terminal.steps + 1,
            extreme_inputs(problem.model),
        )
        holds = [(0.0, extremes[0]), *itertools.product(shares, extremes)]
        count, stages = len(holds), np.arange(length)
        self._held = np.array([held for _, held in holds])
        self._holds = np.greater([share * problem.horizon for share, _ in holds], stages[:, None]).astype(
            float
        )
        self._states, self._costs = np.zeros((count, model.state_dim)), np.zeros(count)
        self._stages, self._parameters = (
            np.zeros((length * count, model.size)),
            np.zeros((length, forecast.shape[1])),
        )
        self._rates = model.parameter_rates
        self._roll_out_all = self._roll_out_first = in_turn([])
        if not shares:
            return
        margins = problem.stage_part(problem.margins.aimed)[
            stages.clip(max=problem.horizon - 1), : model.soft_count
        ]
        carried = {"x": repeated(self._states, length), "cost": repeated(self._costs, length)}
        by_stage = {
            "p": self._parameters,
            "weight": np.where(stages < problem.horizon, 1.0, _END_WEIGHT),
            "margins": margins,
        }
        reads = {"holds": self._holds, "held": repeated(self._held, length), **carried}
        reads |= {name: repeated(each, count, 1) for name, each in by_stage.items()}
        writes = {"z": self._stages.reshape(length, count, -1), **carried}
        self._roll_out_all = Sweep(self._stage, reads, writes, np.full(length, count)).run
        self._roll_out_first = Sweep(self._stage, reads, writes, np.ones(length)).run

    def write_best(self, plan: Rows, rank: int) -> None:
        """The plan that violates least, or with rank 1 the next best. On a tie, the one that holds least."""
        self._begin(0.0)
        self._roll_out_all()
        best = self._cheapest(-1)
        self._write(plan, self._cheapest(best) if rank else best)

    def write_if_clear(self, plan: Rows, action: Array) -> bool:
        """`action` and then the policy, if that seems to keep every margin."""
        self._begin(1.0)
        self._held[0, :] = action
        self._roll_out_first()
        self._write(plan, 0)
        return self._costs[0] == 0.0

    def _begin(self, first_holds: float) -> None:
        self._holds[0, 0], last = first_holds, len(self._forecast) - 1
        self._costs[:] = 0.0
        for index in range(len(self._states)):
            self._states[index, :] = self._state
        self._parameters[:last] = self._forecast[:last]
        for stage in range(last, len(self._parameters)):
            self._parameters[stage, :] = self._forecast[last] + (stage - last) * self._rates

    def _cheapest(self, left_out: int) -> int:
        best = 1 if left_out == 0 else 0
        for index in range(len(self._costs)):
            if index != left_out and self._costs[index] < self._costs[best]:
                best = index
        return best

    def _write(self, plan: Rows, index: int) -> None:
        size = len(self._stages[0])
        for stage in range(len(plan)):
            plan[stage, :size] = self._stages[stage * len(self._costs) + index]
            plan[stage, size:] = self._forecast[stage]

    def _stage(
        self, x: ca.SX, cost: ca.SX, holds: ca.SX, held: ca.SX, p: ca.SX, weight: ca.SX, margins: ca.SX
    ) -> dict[str, ca.SX]:
        model = self._problem.model
        z = ca.if_else(holds, ca.vertcat(x, held, p), self._policy(x, p))
        excess = ca.mmax(model.rows(z)[: model.soft_count] / self._problem.soft_widths + margins)
        return {"x": model.successor(z), "z": z[: model.size], "cost": cost + weight * ca.fmax(excess, 0)}


def extreme_inputs(model: Model) -> Array:
    """Each input alone at either bound, and then corners of their box."""
    low, high = (bound.astype(float) for bound in model.input_bounds_float32)
    middle, is_alone = (low + high) / 2, np.eye(len(low), dtype=bool)
    alone = np.stack([np.where(is_alone, high, middle), np.where(is_alone, low, middle)], axis=1)
    corners = itertools.product(*zip(high, low, strict=True)) if len(low) > 1 else ()
    return np.array(list(itertools.islice(itertools.chain(*alone, corners), _MOST_HELD_INPUTS)))
