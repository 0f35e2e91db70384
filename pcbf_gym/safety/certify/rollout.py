"""Running the true model through a plan, with feedback towards the planned states."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant, solve_definite
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record
from pcbf_gym.compile.sweep import Sweep, in_turn
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import FLOAT32_STEP, FLOAT64_NOISE, NO_ROOM

_MOST_TO_REPAIR = 1e-3  # a larger excess in a resting row is the plan's own, as in a recovery


def round_action(action: Array, low: Array, high: Array) -> None:
    """In place, to what a float32 action space with these bounds will receive."""
    for i in range(len(action)):
        action[i] = np.float32(min(max(action[i], low[i]), high[i]))


class Rollout(Record):
    """`load` a plan, set the `result`'s action, and `run`. That gives its stages, values and ending.

    One that `slides` may end at another steady state than the planned one, if that takes the same input.
    """

    _has_other_gain: bool

    def __init__(self, problem: Problem, state: Array, result: CheckedPlan, slides: bool) -> None:
        self._problem, self._state, self._result, model = problem, state, result, problem.model
        self._sliding = problem.sliding * (slides or problem.scaling.is_nonholonomic)
        fixed = np.eye(len(self._sliding)) - self._sliding
        last_cost = fixed @ problem.scaling.regulator.landing_cost @ fixed if problem.lands else None
        planned, stages, n = Linearisation(problem, last_cost), result.stages, model.state_dim
        self._plan, self._gains = planned.plan, planned.gains.reshape(problem.horizon, -1)
        self._own_gains, self._update = (
            self._gains.copy(),
            in_turn([] if model.is_linear else [planned.update]),
        )
        self._steers, self._margins = np.ones(problem.horizon), np.zeros(problem.row_count)
        self._low, self._high = (bound.astype(float) for bound in model.input_bounds_float32)
        reads = {
            "z": stages[:-1],
            "planned": self._plan[:-1],
            "aim": self._plan[1:, :n],
            "steers": self._steers,
        }
        reads |= {"gain": planned.gains, "margins": problem.stage_part(self._margins)}
        reads |= {"jacobians": planned.jacobians} if model.has_jumps else {}
        writes = {"z": stages[:-1], "successor": stages[1:, :n], "values": problem.stage_part(result.values)}
        self._stages = Sweep(self._stage, reads, writes)
        writes = {
            "z": stages[-1:],
            "values": problem.terminal_part(result.values)[None],
            "ending": result.ending[None],
        }
        self._end = Sweep(self._last_stage, {"x": stages[-1:, :n], "planned": self._plan[-1:]}, writes)
        self.shut_valves = in_turn([])
        if (applied := model.applied) is not None:
            self.shut_valves = Sweep(
                lambda z: {"u": applied(z)}, {"z": stages[:1]}, {"u": result.action[None]}
            ).run

    def load(self, plan: Rows, margins: Array) -> None:
        """Inputs after the first will keep `margins`."""
        self._begin(plan)
        self._margins[:] = margins
        self._steers[1:] = 1.0
        if self._has_other_gain:
            self._gains[:] = self._own_gains
        self._has_other_gain = False
        self._update()

    def use_gain(self, gain: Array) -> None:
        """In place of the plan's own feedback, unless it is empty."""
        self._has_other_gain = len(gain) > 0
        for stage in range(len(self._gains) * self._has_other_gain):
            self._gains[stage, :] = gain

    def choose_action(self) -> None:
        """By feedback, as at a later stage."""
        self._steers[0] = 1.0
        self._stages.run_range(0, 1)
        self._steers[0] = 0.0
        self.round(self._result.action)

    def run(self) -> None:
        self.shut_valves()
        self._stages.run()
        self._end.run()

    def hold(self, action: Array, plan: Rows) -> None:
        """Runs `action` at every stage, unclipped."""
        self._begin(plan)
        self._steers[:] = 0.0
        n = len(self._state)
        for stage in range(len(plan)):
            self._result.stages[stage, n : n + len(action)] = action
            self._plan[stage, n : n + len(action)] = action
        self.run()

    def round(self, action: Array) -> None:
        round_action(action, self._low, self._high)

    def _begin(self, plan: Rows) -> None:
        self._plan[:] = plan
        self._result.stages[0, :] = plan[0]
        self._result.stages[0, : len(self._state)] = self._state
        self._steers[0] = 0.0

    def _stage(
        self,
        z: ca.SX,
        planned: ca.SX,
        aim: ca.SX,
        steers: ca.SX,
        gain: ca.SX,
        margins: ca.SX,
        jacobians: ca.SX = None,
    ) -> dict[str, ca.SX]:
        scaling, model = self._problem.scaling, self._problem.model
        n, size, x = model.state_dim, model.size, z[: model.state_dim]

        def with_input(u: ca.SX) -> ca.SX:
            return ca.vertcat(x, u, planned[size:, 0])

        u = planned[n:size] + scaling.input_scale * (
            gain @ (model.offset(x, planned[:n]) / scaling.state_scale)
        )
        u = self._clipped(u, margins)
        if model.has_jumps:
            u = self._clipped(u - self._against_jumps(with_input(u), planned, aim, jacobians), margins)
        for row in np.flatnonzero(scaling.resting_rows[: model.soft_count]):
            u = self._clipped(u - self._against_crossing(with_input(u), int(row)), margins)
        u = repaired_input(model, with_input(u), margins * scaling.widths)
        # The first input is the action itself: no feedback and no clipping.
        z = with_input(ca.if_else(steers, u, z[n:size]))
        values = model.rows(z) / scaling.widths
        if model.applied is not None:  # the rows overlook a shut valve's input, but an action is really sent
            is_ignored = (1 - steers) * ca.logic_any(model.applied(z) != z[n:size])
            values[model.soft_count :] = ca.if_else(is_ignored, 1.0, values[model.soft_count :])
        return {"z": z, "successor": model.successor(z), "values": values}

    def _clipped(self, u: ca.SX, margins: ca.SX) -> ca.SX:
        scaling, model, u = self._problem.scaling, self._problem.model, ca.SX(u)
        n, jacobians = model.state_dim, scaling.row_jacobians

        for index in range(model.input_dim):
            for side, bound, nearer in ((1, model.high, ca.fmin), (-1, model.low, ca.fmax)):
                rows = np.flatnonzero(model.clipped_rows & (side * jacobians[:, n + index] > 0))
                margin = margins[int(rows[scaling.room[rows].argmin()])] if len(rows) else 0.0
                u[index] = nearer(u[index], bound[n + index] - side * scaling.input_scale[index] * margin)
        return u

    def _against_jumps(self, z: ca.SX, planned: ca.SX, aim: ca.SX, jacobians: ca.SX) -> ca.SX:
        """The input that cancels what the slopes did not foresee, such as friction that changed its sign."""
        scaling, model, n = self._problem.scaling, self._problem.model, self._problem.model.state_dim
        foreseen = jacobians @ (
            ca.vertcat(model.offset(z[:n], planned[:n]), (z - planned)[n : model.size]) / scaling.scale
        )
        surprise, B = model.offset(model.successor(z), aim) / scaling.state_scale - foreseen, jacobians[:, n:]
        damping = ca.diag(ca.DM(NO_ROOM * (scaling.B**2).sum(axis=0) + NO_ROOM**3))
        return scaling.input_scale * solve_definite(B.T @ B + damping, B.T @ surprise)

    def _against_crossing(self, z: ca.SX, row: int) -> ca.SX:
        """The input that keeps the next state, rounding included, off the wrong side of a bound it rests on.

        Such a row can have no margin that grows: the plant would never be allowed to stop.
        """
        scaling, model, stage = self._problem.scaling, self._problem.model, self._problem.model.symbol()
        n, size = model.state_dim, model.size
        value = (
            model.smooth_rows(ca.vertcat(model.smooth_successor(stage), stage[n:]))[row] / scaling.widths[row]
        )
        slope = ca.gradient(value, stage)[:size]
        rounding = np.repeat([FLOAT64_NOISE, FLOAT32_STEP], [n, model.input_dim])
        excess = value + ca.dot(rounding * ca.fabs(slope), ca.fabs(stage[:size]))
        direction = slope[n:] * scaling.input_scale
        is_repairable = (excess > 0) * (excess < _MOST_TO_REPAIR) * (ca.sumsqr(direction) > 0)
        change = ca.if_else(is_repairable, scaling.input_scale * direction * excess / ca.sumsqr(direction), 0)
        return ca.substitute(change, stage, z)

    def _last_stage(self, x: ca.SX, planned: ca.SX) -> dict[str, ca.SX]:
        problem, terminal = self._problem, self._problem.terminal
        n, scale = problem.model.state_dim, problem.scaling.state_scale
        slide = constant(self._sliding * scale[:, None] / scale, x) @ (x - planned[:n])
        planned = ca.vertcat(planned[:n] + slide, planned[n:])
        z = terminal.finish(x, planned)
        values = problem.terminal_rows(z)
        if terminal.is_ball:
            values = ca.repmat(ca.norm_2(terminal.residual(z)) - 1, values.numel())
        return {"z": z, "values": values, "ending": ca.horzcat(*terminal.extend(z, planned)).T}
