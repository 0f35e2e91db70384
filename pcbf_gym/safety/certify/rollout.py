"""Running the true model through a plan, with feedback towards the planned states."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant, solve_definite
from pcbf_gym.compile.sweep import Sweep, in_turn
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.tolerances import FLOAT32_STEP, FLOAT64_NOISE, NO_ROOM

_MOST_TO_REPAIR = 1e-3  # a larger excess in a resting row is the plan's own, as in a recovery


class Rollout:
    """`load` and `run` give the `stages` that happened, their rows' `values`, and the next plan's `ending`.

    One that `slides` may end at another steady state than the planned one, if that takes the same input.
    """

    def __init__(self, problem: Problem, stages: Array, slides: bool) -> None:
        self._sliding = problem.sliding * (slides or problem.scaling.is_nonholonomic)
        fixed = np.eye(len(self._sliding)) - self._sliding
        last_cost = fixed @ problem.scaling.regulator.landing_cost @ fixed if problem.lands else None
        self._problem, self._planned, self.stages = problem, Linearisation(problem, last_cost), stages
        n, size, plan = problem.model.state_dim, problem.model.size, self._planned.plan
        self.values, self.ending = np.zeros(problem.row_count), np.zeros((2, stages.shape[1]))
        self.planned, self.forecast = plan, plan[:, size:]
        self._chosen = plan[:, :size] if self.forecast.size else None
        self._state, self._action = stages[0, :n], stages[0, n:size]
        self._steers, self.margins = np.ones(problem.horizon), np.zeros(problem.row_count)
        self._steers[0] = 0.0
        reads = {"z": stages[:-1], "planned": plan[:-1], "aim": plan[1:, :n], "steers": self._steers}
        reads |= {"gain": self._planned.gains, "margins": problem.stage_part(self.margins)}
        reads |= {"jacobians": self._planned.jacobians} if problem.model.has_jumps else {}
        reads |= {"is_backed_up": problem.is_backed_up.astype(float)} if problem.terminal.steps else {}
        writes = {"z": stages[:-1], "successor": stages[1:, :n], "values": problem.stage_part(self.values)}
        self._stages = Sweep(self._stage, reads, writes)
        self._end = Sweep(
            self._last_stage,
            {"x": stages[-1:, :n], "planned": plan[-1:]},
            {
                "z": stages[-1:],
                "values": problem.terminal_part(self.values)[None],
                "ending": self.ending[None],
            },
        )
        steps = [] if problem.model.is_linear else [self._planned.update]
        self._update = in_turn(steps)
        self.run = in_turn([*steps, self._stages.run, self._end.run])

    def load(self, state: Array, action: Array | None, plan: Array, margins: Array) -> Array:
        """Start with `action`, or with None the plan's own, and return it. Later inputs keep `margins`."""
        self._load(state, plan, margins)
        if action is None:
            self._update()
            action = self._own_action()
        if self._problem.model.applied is not None:
            action = self._problem.applied(np.concatenate([state, action, self.forecast[0]]), action)
        self._action[...] = action
        return action

    def run_with(self, gain: Array, state: Array, action: Array | None, plan: Array) -> None:
        """With one `gain` in place of the plan's own feedback."""
        planned = self._planned
        own_gains = planned.gains.copy()
        self._load(state, plan, 0.0)
        self._update()
        planned.gains[:] = gain
        self._action[:] = self._own_action() if action is None else action
        self._stages.run()
        self._end.run()
        planned.gains[:] = own_gains

    def _load(self, state: Array, plan: Array, margins: Array | float) -> None:
        self._state[...], self.margins[...] = state, margins
        if self._chosen is None:
            self._planned.plan[...] = plan
        else:
            self._chosen[...] = plan[:, : self._chosen.shape[1]]

    def _own_action(self) -> Array:
        self._steers[0] = 1.0
        self._stages.run_range(0, 1)
        self._steers[0] = 0.0
        return self._problem.rounded(self._action)

    def _stage(
        self,
        z: ca.SX,
        planned: ca.SX,
        aim: ca.SX,
        steers: ca.SX,
        gain: ca.SX,
        margins: ca.SX,
        jacobians: ca.SX = None,
        is_backed_up: ca.SX = None,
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
        if is_backed_up is not None:
            u = ca.if_else(is_backed_up, model.backed_up(x, planned[size:, 0])[n:size], u)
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
