"""The problem linearised along one plan, with that plan's own feedback gains."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import Matrix, constant
from pcbf_gym.compile.differentiable import tamed
from pcbf_gym.compile.matrix_sweep import matrix_sweep
from pcbf_gym.compile.sweep import Run, Sweep, in_turn, repeated
from pcbf_gym.model.description import Model
from pcbf_gym.safety.design.lqr import Regulator
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.scaling import Scaling

_ROOM_FOR_FEEDBACK = 0.25  # of a half-width; with less, it fades, so that margins do not jump


class Linearisation:
    """Write into `plan`, call `update()`, and read the other arrays, which are in scaled units.

    `gaps[i]` is how far stage `i` leads from stage `i + 1`. The `gains` hold the plant near the plan or,
    given a `last_cost`, steer by that. A linear plant's slopes and gains never change. With a backup they are
    that policy's slopes at every stage, so that a stage keeps its feedback as the plan moves on. A manoeuvre
    has no such slopes: its gains, and the `tail_gains`, are the regulator's along the plan and its tail.
    """

    def __init__(self, problem: Problem, last_cost: Array | None = None, plan: Array | None = None) -> None:
        self.problem = problem
        scaling, model, horizon = problem.scaling, problem.model, problem.horizon
        self.plan = np.empty((horizon + 1, len(scaling.stage))) if plan is None else plan
        self.plan[:] = scaling.stage
        self.gaps, self.values = np.zeros((horizon, model.state_dim)), np.zeros(problem.row_count)
        self.gains = problem.holding_gains.copy() if last_cost is None else problem.gains_towards(last_cost)
        self.counters = np.zeros_like(self.gains)  # the inputs that answer a gap
        self.terminal_jacobian = problem.terminal_jacobian.copy()
        self.jacobians, self.row_jacobians = (
            repeated(jacobians, horizon) if is_constant else np.tile(jacobians, (horizon, 1, 1))
            for jacobians, is_constant in (
                (scaling.jacobians, model.is_linear),
                (scaling.row_jacobians, model.has_linear_rows),
            )
        )
        self.last_jacobians = scaling.jacobians.copy()  # at the last stage, where the plant then stays
        costs = np.tile(
            scaling.regulator.cost if last_cost is None else last_cost,
            (1 if model.is_linear else horizon + 1, 1, 1),
        )
        feedback = (
            []
            if model.is_linear or model.backup is not None
            else [riccati(scaling.regulator, self.jacobians, costs, self.gains, self.counters).run]
        )
        ending = [] if problem.terminal.steps else [self._end().run]  # a tail has its own
        if model.has_clock:
            feedback = self._feedback_along_tail()
        self.update_jacobians = in_turn([self._stages().run, *ending])
        self.update_gains = in_turn(feedback)
        self.update = in_turn([self.update_jacobians, self.update_gains])

    def changing_row_jacobians(self, columns: int | None = None) -> dict[str, Array]:
        """What a sweep has to read for `rows_of` to work. Linear rows are built into it instead."""
        if self.problem.model.has_linear_rows:
            return {}
        return {
            "row_jacobians": self.row_jacobians
            if columns is None
            else repeated(self.row_jacobians, columns, 1)
        }

    def rows_of(self, change: Matrix, row_jacobians: Matrix | None, which: Any = slice(None)) -> Matrix:
        """What a change in a stage's `(x, u)` does to its rows."""
        model, at_rest = self.problem.model, self.problem.scaling.row_jacobians
        if row_jacobians is None:
            return constant(at_rest[which], change) @ change
        if isinstance(row_jacobians, ca.SX):  # what never changes then costs nothing
            varies = model.row_pattern[:, : model.size] & ~model.linear_rows[:, None]
            row_jacobians = constant(varies.astype(float), change) * row_jacobians + constant(
                at_rest * ~varies, change
            )
            return row_jacobians[np.arange(model.row_count)[which].tolist(), :] @ change
        return row_jacobians[..., which, :] @ change

    def _feedback_along_tail(self) -> list[Run]:
        problem, scaling, model = self.problem, self.problem.scaling, self.problem.model
        check = problem.terminal.check
        assert check is not None
        n, horizon = model.state_dim, problem.horizon
        count = problem.terminal.steps + 1 + check.spare_steps + check.look_ahead
        jacobians = np.zeros((horizon + count, n, model.size))
        gains = np.zeros((horizon + count, model.input_dim, n))
        self.jacobians, self.gains, self.tail_gains = jacobians[:horizon], gains[:horizon], gains[horizon:]
        state, cost = np.zeros(n), np.tile(np.eye(n), (horizon + count + 1, 1, 1))

        def stage(x: ca.SX, last: ca.SX, age: ca.SX) -> dict[str, ca.SX]:
            x = ca.if_else(age == 0, last[:n], x)
            successor, slope, _, _ = model.local_function(backed_up_later(model, x, last, age))
            return {"x": successor, "jacobians": slope * (scaling.scale / scaling.state_scale[:, None])}

        carried = {"x": repeated(state, count)}
        reads = {**carried, "last": repeated(self.plan[-1], count), "age": ages(model, count)}
        along_tail = Sweep(stage, reads, {**carried, "jacobians": jacobians[horizon:]})
        return [
            along_tail.run,
            riccati(scaling.regulator.favouring(scaling.sliding), jacobians, cost, gains).run,
        ]

    def _stages(self) -> Sweep:
        scaling, model, n = self.problem.scaling, self.problem.model, self.problem.model.state_dim
        has_backups_gain = model.backup is not None and not model.has_clock

        def stage(z: ca.SX, following: ca.SX) -> dict[str, ca.SX]:
            successor, slope, rows, row_jacobians = model.local_function(z)
            return {
                **({"gain": _free_stage_gain(scaling, z)} if has_backups_gain else {}),
                "gaps": model.offset(successor, following) / scaling.state_scale,
                "values": rows / scaling.widths,
                "jacobians": slope * (scaling.scale / scaling.state_scale[:, None]),
                "row_jacobians": row_jacobians * (scaling.scale / scaling.widths[:, None]),
            }

        writes = {
            "gaps": self.gaps,
            "values": self.problem.stage_part(self.values),
            **self.changing_row_jacobians(),
        }
        writes |= {} if model.is_linear else {"jacobians": self.jacobians}
        reads = {"z": self.plan[:-1], "following": self.plan[1:, :n]}
        writes |= {"gain": self.gains} if has_backups_gain else {}
        return Sweep(stage, reads, writes)

    def _end(self) -> Sweep:
        problem, scaling = self.problem, self.problem.scaling

        def end(z: ca.SX) -> dict[str, ca.SX]:
            rows = problem.terminal_rows(z)
            jacobians = ca.jacobian(rows, z)[:, : problem.model.size] @ ca.diag(ca.DM(problem.scaling.scale))
            last = problem.model.local_function(z)[1] * (scaling.scale / scaling.state_scale[:, None])
            return {"values": rows, "jacobians": jacobians, "last": last}

        writes = {"values": problem.terminal_part(self.values)[None]}
        writes |= (
            {}
            if problem.model.is_linear
            else {"jacobians": self.terminal_jacobian[None], "last": self.last_jacobians[None]}
        )
        return Sweep(end, {"z": self.plan[-1:]}, writes)


def backed_up_later(model: Model, x: ca.SX, last: ca.SX, age: ca.SX) -> ca.SX:
    """The stage at `x` under the backup, `age` steps after the stage `last`."""
    return model.backed_up(x, last[model.size :, 0] + age * ca.DM(model.parameter_rates))


def ages(model: Model, count: int) -> Array:
    """For a sweep to read. Without a clock they do not matter, and take no memory."""
    return np.arange(float(count)) if model.has_clock else repeated(np.zeros(()), count)


def backup_gain(scaling: Scaling, z: ca.SX) -> ca.SX:
    model = scaling.model
    x, p = z[: model.state_dim], z[model.size :, 0]
    return ca.jacobian(tamed(model.backup)(x, p), x) * (scaling.state_scale / scaling.input_scale[:, None])


def _free_stage_gain(scaling: Scaling, z: ca.SX) -> ca.SX:
    """Where the backup ignores a state, as when it saturates, but the input has room: its gain at rest.

    Otherwise errors would pile up unanswered, and then ask more of the inputs than they have.
    """
    model, n = scaling.model, scaling.model.state_dim
    gain, stage = backup_gain(scaling, z), model.symbol()
    at_rest = ca.Function("gain", [stage], [backup_gain(scaling, stage)])(scaling.stage)
    room = (
        ca.fmin(z[n : model.size] - model.low[n:], model.high[n:] - z[n : model.size]) / scaling.input_scale
    )
    share = ca.fmin(ca.fmax(room / _ROOM_FOR_FEEDBACK, 0), 1)
    return gain + (ca.densify(gain) == 0) * (ca.diag(share) @ ca.sparsify(at_rest))


def riccati(
    regulator: Regulator, jacobians: Array, costs: Array, gains: Array, counters: Array | None = None
) -> Sweep:
    """Fills `gains` and `costs` backwards, from the last of the `costs`."""
    return matrix_sweep(len(regulator.cost))(
        regulator.step_back,
        {"cost": costs[:0:-1], "jacobians": jacobians[::-1]},
        {"gain": gains[::-1], "earlier": costs[-2::-1]}
        | ({} if counters is None else {"counter": counters[::-1]}),
    )
